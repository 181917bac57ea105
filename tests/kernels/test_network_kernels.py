"""The kernels that only the networks use, against their tensor forms in double precision."""

import pytest
import torch
from helpers import assert_near

from torch_hpss import kernels_in_use
from torch_hpss.hpss.streaming.neural import one_kernel
from torch_hpss.hpss.streaming.neural.features import FEATURES as LIVE_FEATURES
from torch_hpss.hpss.streaming.neural.memory import Memory
from torch_hpss.hpss.streaming.neural.network import LOOKAHEADS, LiveNetwork
from torch_hpss.kernels.banded import Banded, with_pooled_results, with_spread_arguments
from torch_hpss.kernels.cpu import band_block, banded, formula, frame_program, runtime
from torch_hpss.kernels.formulas import fused
from torch_hpss.networks import blocks
from torch_hpss.networks.blocks import BandBlock, FullBlock, random_values, within
from torch_hpss.ops.neighbours import shifted
from torch_hpss.ops.parameters import start_from


@pytest.fixture(params=[{}, {"lanes": 16}, {"name": "generic", "features": "", "lanes": 8}], ids=str)
def _each_processor(request, monkeypatch):
    other = runtime.processor()._replace(**request.param)
    for module in (runtime, formula, band_block, frame_program):
        monkeypatch.setattr(module, "processor", lambda: other)
    for module in (band_block, banded):
        monkeypatch.setattr(module, "_build", module._build.__wrapped__)
    yield
    assert kernels_in_use() == "llvm"


def block_of(width, dilation, kind=BandBlock):
    start_from(block := kind(width, dilation), random_values(block, 0), pretrained=False)
    return block.requires_grad_(False)


@pytest.mark.usefixtures("_each_processor")
@pytest.mark.parametrize(("bands", "width", "dilation"), [(64, 24, 1), (16, 64, 2), (4, 48, 4)])
def test_a_band_block(bands, width, dilation, monkeypatch):
    block, x = block_of(width, dilation), torch.randn(3, 26, width, bands).mT + 1
    cases = [(x, None), (x[:1, :1], None), (x, torch.tensor([26, 1, 13])[:, None, None])]
    expected = [block(x.double(), frames) for x, frames in cases]
    monkeypatch.setattr(blocks, "_band_entry", lambda *_: pytest.fail("no kernel"))
    for case, wanted in zip(cases, expected):
        assert_near(block(*case), wanted, 2e-6)


@pytest.mark.parametrize(("bands", "width"), [(6, 24), (8, 12), (8, 8), (128, 32)])
def test_other_shapes_go_in_steps(bands, width):
    block, x = block_of(width, 1), torch.randn(2, 5, bands, width)
    assert torch.equal(block(x, None), blocks._band_block_in_formulas(x, None, block.convolution, block.output))


@pytest.mark.parametrize("kind", [BandBlock, FullBlock])
@pytest.mark.parametrize("frames", [None, [9, 1, 4]])
def test_a_blocks_formulas_equal_its_tensor_form(kind, frames):
    """Far from zero, where a variance from the mean square would lose its digits; and with NaN in the padding."""
    block, x = block_of(12, 2, kind), torch.randn(3, 9, 6 if kind is BandBlock else 1, 12) + 30
    frames = frames and torch.tensor(frames)[:, None, None]
    spoilt = torch.where(within(x, frames) == 0, torch.nan, x)
    assert_near(within(block(spoilt, frames) - x, frames), within(block(x.double(), frames) - x, frames), 2e-5)
    weights, gradients = torch.randn_like(x), []
    for dtype in (torch.float32, torch.float64):
        leaves = [x.to(dtype).requires_grad_(), *block.to(dtype).requires_grad_().parameters()]
        gradients.append(torch.autograd.grad(block(leaves[0], frames), leaves, weights.to(dtype)))
    for actual, expected in zip(*gradients):
        assert_near(actual, expected, 2e-5)


@fused
def _three_results(x, y):
    return x * shifted(y, -2, 1), shifted(x, -1, -2) - y, x + y


@fused
def _one_result(first, second, x):
    return first * shifted(x, -1, 1) + second


@pytest.mark.usefixtures("_each_processor")
@pytest.mark.parametrize("frames", [1, 7])
def test_formulas_beside_a_banded_matrix(frames):
    matrix = torch.randn(72, 24) * ((torch.arange(72)[:, None] - 3 * torch.arange(24)).abs() < 5)
    matrix[:, 16:] = 0
    x, y, by_band = torch.randn(2, frames, 72), torch.randn(frames, 72), torch.randn(2, frames, 24, 2).unbind(-1)
    *pooled, kept = _three_results(x.double(), y.double())
    found = with_pooled_results(_three_results, 2, Banded(None, matrix), x, y)
    for actual, expected in zip(found, [*(result @ matrix.double() for result in pooled), kept], strict=True):
        assert_near(actual, expected, 1e-6)
    expected = _one_result(*((part @ matrix.T).double() for part in by_band), x.double())
    assert_near(with_spread_arguments(_one_result, by_band, Banded(None, matrix.T), x), expected, 1e-6)


@pytest.mark.usefixtures("_each_processor")
@pytest.mark.parametrize("lookahead", LOOKAHEADS)
def test_the_live_network_as_one_kernel_takes_turns_with_its_tensor_form(lookahead):
    network, features = LiveNetwork(seed=None), torch.randn(2, 100, 64, LIVE_FEATURES)
    start_from(network, random_values(network, 0), pretrained=False)
    expected = network.requires_grad_(False)(features, whole := Memory(), lookahead)
    found, lines, by_tensors = [], {}, []
    one_kernel.predict(network, features[:, :1], Memory({}), lookahead)  # on Arm, this runs the tensor form as a check
    network.entry.register_forward_hook(lambda _, inputs, __: by_tensors.append(inputs[0].shape[1]))
    for piece in features.split([1, 3, 70, 8, 1, 9, 8], 1):
        before = {name: line.clone() for name, line in lines.items()}
        found.append(one_kernel.predict(network, piece, memory := Memory(lines), lookahead))
        torch.testing.assert_close(lines, before, rtol=0, atol=0)
        lines = memory.after
    assert by_tensors == [70, 9]
    torch.testing.assert_close([torch.cat(x, 1) for x in zip(*found)], list(expected), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(lines, whole.after, rtol=1e-4, atol=1e-4)
