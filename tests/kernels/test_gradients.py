"""Derived gradient kernels, and chains of formulas, against autograd on their tensor forms."""

import pytest
import torch
from formulas import assert_gradients_agree, values_and_gradients
from helpers import RATE, two_microphones

from torch_hpss import create, use_kernels
from torch_hpss.kernels import backends
from torch_hpss.kernels.chains.chain import chained
from torch_hpss.kernels.cpu import runtime
from torch_hpss.kernels.formulas import fused
from torch_hpss.ops.neighbours import neighbour_sum, shifted
from torch_hpss.ops.stages import Extent, frame_totals, medians


def test_the_gradients_of_formulas_on_every_layout():
    assert_gradients_agree([(1, 1), (3, 7), (9, 33), (2, 1, 3, 17, 5), (2, 100, 130)])


@fused
def _mix(x, y, gain):
    return (neighbour_sum(x, -2, 2) * gain + y).sigmoid(), shifted(y, -2, 1) * x + shifted(x, -1, -1)


@chained
def _on_one_grid(x, y, gain):
    first = x
    for _ in range(3):
        x, y = _mix(x, y, gain)
    return x, *_mix(first, y, gain)


@chained
def _with_unfused_stages(x, y, gain):
    x, _ = _mix(x, y, gain)
    return _mix(*medians(x, y, (3, 4), Extent(1, 1.0)), frame_totals(_mix(y, y, gain)[0]))


def _assert_chain_agrees(function, arguments, **options):
    with use_kernels(False):
        expected = values_and_gradients(function, arguments)
    found = values_and_gradients(lambda *given: function(*given, **options), arguments)
    assert "Differentiated" in found[0].grad_fn.name() or found[0].ndim > 4
    for actual, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(actual, wanted, rtol=1e-4, atol=1e-5 * wanted.abs().max().item())


@pytest.mark.parametrize("function", [_on_one_grid, _with_unfused_stages])
@pytest.mark.parametrize("way", ["swept", "kept", "stage by stage"])
def test_a_chain_equals_its_tensor_form(function, way, monkeypatch):
    if way == "stage by stage":  # as on a GPU
        monkeypatch.setattr(backends, "writes_llvm", lambda _: False)
    for shape in [(2, 3), (3, 40, 37), (2, 1, 2, 9, 20)]:
        x, y = torch.rand(2, *shape)
        _assert_chain_agrees(function, (x, y.mT.contiguous().mT, torch.tensor(0.05)), keep=2**30 * (way == "kept"))


@pytest.mark.parametrize("shape", [(1, 200, 20), (5, 61, 20)])
def test_a_sweep_gives_the_same_bits_on_any_number_of_threads(shape, monkeypatch):
    arguments, threads = (*torch.rand(2, *shape), 0.3), torch.get_num_threads()
    expected = values_and_gradients(_on_one_grid, arguments)
    monkeypatch.setattr(runtime, "_LEAST_WORK", 1)
    try:
        for count in (2, 3):
            torch.set_num_threads(count)
            assert all(map(torch.equal, values_and_gradients(_on_one_grid, arguments), expected))
    finally:
        torch.set_num_threads(threads)


def test_saved_tensors_may_come_back_in_another_layout():
    x, y = torch.rand(2, 30, 20).mT
    arguments = x, y[:1].expand(20, 30), 0.3
    expected = values_and_gradients(_on_one_grid, arguments)
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.contiguous, lambda stored: stored):
        assert all(map(torch.equal, values_and_gradients(_on_one_grid, arguments), expected))


def test_changing_an_input_in_place_is_noticed():
    x = torch.rand(5, 9, requires_grad=True)
    result = _on_one_grid(changed := x * 2, x, 0.3)[0]
    changed.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.sum().backward()


def test_second_derivatives_of_a_chain():
    def second(x):
        (first,) = torch.autograd.grad(_on_one_grid(x.requires_grad_(), x * x, 0.3)[1].sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)[0].float()

    x = torch.rand(7, 9)
    torch.testing.assert_close(second(x.clone()), second(x.double()), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("iterative", {"n_iter": 23}),
        ("iterative", {"n_iter": 45, "checkpoint": True, "grad_steps": 41}),
        ("long-range", {"n_iter": 12, "mu_final": 0.5}),
        ("long-range", {"n_iter": 2, "norm": "absolute"}),
        ("long-range", {"n_iter": 2, "ranges": 25}),
        ("tfmbss", {"n_iter": 8, "grad_steps": 7}),
        ("tfmbss-joint", {"n_iter": 3}),
    ],
    ids=str,
)
def test_on_padded_music_with_learnable_settings(name, options):
    layer, x = create(name, sample_rate=RATE, learnable=True, **options), two_microphones(1.5).sum(0)
    x, outcomes = torch.stack([x, x.flip(0)]).requires_grad_(), []
    for enabled in (True, False):
        with use_kernels(enabled):
            loss = layer(x, [x.shape[-1], 9000]).percussive.square().sum()
            gradient, *of_settings = torch.autograd.grad(loss, [x, *layer.parameters()])
        outcomes.append((gradient, torch.cat(of_settings)))
    for actual, expected in zip(*outcomes):
        assert (actual - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("name", "planes_a_step"), [("iterative", 0.25), ("long-range", 0.25), ("tfmbss-iva", 0.6)])
def test_only_the_state_of_every_few_steps_is_stored(name, planes_a_step):
    x = two_microphones().sum(0).requires_grad_()

    def stored_bytes(n_iter):
        sizes = {}

        def pack(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            create(name, sample_rate=RATE, n_iter=n_iter)(x)
        return sum(sizes.values())

    plane = 4 * create(name, sample_rate=RATE).stft.forward(x).numel()
    assert 0 < stored_bytes(60) - stored_bytes(20) < 40 * planes_a_step * plane
