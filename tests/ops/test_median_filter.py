from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torch_hpss import HPSSError
from torch_hpss.functional import median_filter


def chosen_by_sorting(x, size):
    """The index that a stable sort of each mirrored window puts in the middle, along the last axis."""
    sources = np.pad(np.arange(x.shape[-1]), (size // 2, (size - 1) // 2), mode="symmetric")
    windows = torch.as_tensor(sources).unfold(0, size, 1)
    middle = x[..., windows].sort(dim=-1, stable=True).indices[..., size // 2]
    return windows[torch.arange(x.shape[-1]), middle]


@given(st.integers(1, 70), st.integers(1, 90), st.sampled_from([torch.float32, torch.float64]), st.booleans())
def test_values_and_gradients_follow_a_stable_sort(size, length, dtype, tied):
    generator = torch.Generator().manual_seed(size * length)
    x = torch.randn(3, length, dtype=dtype, generator=generator)
    x = (x.round() + 0.5 if tied else x).requires_grad_()
    weights = torch.randint(1, 100, x.shape, generator=generator).to(dtype)
    expected, actual = x.gather(-1, chosen_by_sorting(x.detach(), size)), median_filter(x, size)
    assert torch.equal(median_filter(x.detach(), size), expected)
    assert torch.equal(actual, expected)
    assert torch.equal(*(torch.autograd.grad(y, x, weights)[0] for y in (actual, expected)))


@pytest.mark.parametrize(("shape", "dim"), [((700, 900), 0), ((700, 900), 1), ((40, 9, 800), 0), ((70001,), 0)])
@pytest.mark.parametrize("size", [8, 31])
def test_equals_scipy_across_blocks(shape, dim, size):
    x = torch.randn(shape)
    expected = ndimage.median_filter(x.numpy(), [size if axis == dim else 1 for axis in range(x.ndim)])
    assert np.array_equal(median_filter(x, size, dim), expected)
    assert np.array_equal(median_filter(x.requires_grad_(), size, dim).detach(), expected)


def test_the_largest_kernel_and_infinities():
    x = torch.randn(2, 300)
    x[0, :140], x[1, 200:] = torch.inf, -torch.inf
    for size in (5, 4095):
        assert torch.equal(median_filter(x, size), x.gather(-1, chosen_by_sorting(x, size)))


def test_what_backward_keeps_does_not_grow_with_the_kernel():
    def saved(size):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()), lambda t: t):
            median_filter(torch.randn(50, 400, requires_grad=True), size)
        return sum(kept)

    assert saved(101) == saved(3) <= 2 * 50 * 400


def test_threads_and_inference_mode_do_not_share_results():
    inputs = torch.randn(8, 200, 300)
    with torch.inference_mode():
        expected = [median_filter(x, 13) for x in inputs]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(lambda x: median_filter(x, 13), inputs), expected))
    assert torch.equal(median_filter(inputs[0].requires_grad_(), 13), expected[0])


def test_vmap_and_func_grad():
    x = torch.randn(3, 4, 30)
    per_item = torch.func.vmap(torch.func.grad(lambda item: median_filter(item, 5).square().sum()))(x)
    median_filter(x.requires_grad_(), 5).square().sum().backward()
    torch.testing.assert_close(per_item, x.grad)


@pytest.mark.parametrize(
    ("x", "size", "dim", "cause"),
    [(torch.ones(4), 0, 0, "size"), (torch.ones(4), 3, 1, "dim"), (torch.arange(4), 3, 0, "floating point")],
)
def test_bad_arguments(x, size, dim, cause):
    with pytest.raises(HPSSError, match=cause):
        median_filter(x, size, dim)
