"""Whatever a user does to a layer or to its settings, a fast path gives what the plain one would."""

import subprocess
import sys
from operator import attrgetter

import pytest
import torch
from helpers import RATE, assert_near, song
from layers import build, noise
from torch import nn
from torch.nn.utils import parametrize, prune

from torch_hpss import TFMBSS, HPSSError, MedianHPSS, StreamingHPSS, create, functional, kernels_in_use, use_kernels
from torch_hpss.host import torch_state
from torch_hpss.networks.blocks import BandBlock, FullBlock, random_values
from torch_hpss.ops.parameters import start_from


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("median", "power", 2.0),
        ("median", "margin", 1.0),
        ("iterative", "power", 1.0),
        ("long-range", "gamma", 0.5),
        ("filter", "gamma", 0.5),
        ("music", "weight", 1.0),
        ("neural", "weight", 1.0),
        ("neural", "power", 1.0),
        ("tfmbss", "smoothing", 0.0),
    ],
)
def test_a_tensor_that_holds_a_shortcuts_value_gets_its_gradient(name, setting, value):
    x = noise(length=1500)

    def slope(at):
        given = nn.Parameter(torch.tensor(at))
        return torch.autograd.grad(build(name, **{setting: given})(x).harmonic.square().sum(), given)[0]

    assert_near(slope(value), slope(value + 1e-4), 0.05)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("median", "power"),
        ("iterative", "power"),
        ("long-range", "mu"),
        ("filter", "gamma"),
        ("music", "weight"),
        ("neural", "weight"),
    ],
)
def test_a_setting_may_have_a_value_for_each_item(name, setting):
    x, values = noise(length=1500), [0.7, 1.9]
    layer = build(name, **{setting: torch.tensor(values)[:, None, None]})
    layer.piece_bins = 1000
    for found, item, value in zip(layer(x).harmonic.detach(), x, values):
        assert_near(found, build(name, **{setting: value})(item).harmonic.detach())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MedianHPSS(power=torch.tensor([1.0, 3.0])), r"power must be one number.*\(2, 1, 1\)"),
        (lambda: functional.filter_hpss(torch.ones(9, 9), gamma=torch.ones(3)), "gamma must be one number"),
        (lambda: MedianHPSS(power=torch.ones(3, 1, 1))(torch.ones(2, 99)), r"power of shape \(3, 1, 1\)"),
        (lambda: MedianHPSS(margin=torch.ones(2, 1, 1))(torch.ones(99)), "margin of shape .* does not broadcast"),
        (lambda: TFMBSS(alpha=torch.ones(2, 1, 1)), "alpha.* one number for the whole batch"),
        (lambda: StreamingHPSS(sample_rate=RATE, weights=torch.ones(2, 1, 1)), "weights must be one number"),
    ],
)
def test_any_other_tensor_is_refused_by_name(call, cause):
    with pytest.raises(HPSSError, match=cause):
        call()


@pytest.mark.parametrize("name", ["neural", "learned"])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_hook_on_any_layer_of_a_network_is_called_with_no_padding(name, with_gradient):
    layer, x, shapes = build(name), song(1.1, 2000), {}
    expected = layer(x).harmonic.detach()
    weighted = {key: module for key, module in layer.named_modules() if isinstance(module, nn.Conv2d | nn.Linear)}
    for key, module in weighted.items():
        module.register_forward_hook(lambda _, given, result, key=key: shapes.update({key: result.shape}))
    with torch.set_grad_enabled(with_gradient):
        assert_near(layer(x).harmonic.detach(), expected)
    assert shapes.keys() == weighted.keys()
    assert layer.stft.count(len(x)) in shapes["entry" if name == "learned" else "network.fine_down.0.convolution"]


@pytest.mark.parametrize("name", ["neural", "learned"])
def test_a_pruned_network_trains_and_keeps_its_zeros(name):
    layer, x = build(name), song(0.5, 2000)
    convolutions = [module for module in layer.modules() if isinstance(module, nn.Conv2d)]
    for module in convolutions:
        prune.l1_unstructured(module, "weight", 0.5)
    optimiser, before = torch.optim.SGD(layer.parameters(), 1e-3), layer(x).percussive.detach()
    for _ in range(2):
        optimiser.zero_grad()
        layer(x).percussive.square().sum().backward()
        optimiser.step()
    with torch.no_grad():
        after = layer(x).percussive
        for module in convolutions:
            prune.remove(module, "weight")
        assert_near(layer(x).percussive, after)
    assert not torch.equal(after, before)


class _Halved(nn.Module):
    def forward(self, x):
        return x / 2


def _as_attribute(layer):
    """As `DataParallel` and FSDP hold weights."""
    weight = layer.weight.detach().requires_grad_()
    del layer.weight
    layer.weight = weight


ALTERATIONS = {
    "hook": lambda layer: layer.register_forward_hook(lambda *given: given[-1] / 2),
    "early hook": lambda layer: layer.register_forward_pre_hook(lambda _, given: given[0] / 2),
    "parametrisation": lambda layer: parametrize.register_parametrization(layer, "weight", _Halved()),
    "patched forward": lambda layer: setattr(layer, "forward", lambda x, usual=layer.forward: usual(x) / 2),
    "global hook": lambda layer: nn.modules.module.register_module_forward_hook(
        lambda module, _, result: result / 2 if module is layer else None
    ),
    "weight as an attribute": _as_attribute,
}


@pytest.mark.parametrize("alteration", ALTERATIONS)
@pytest.mark.parametrize("part", ["convolution", "output"])
@pytest.mark.parametrize("kind", [BandBlock, FullBlock])
def test_an_altered_block_takes_its_plain_form(kind, part, alteration):
    start_from(block := kind(24, 1), random_values(block, 0), pretrained=False)
    x, altered = torch.randn(2, 5, 8 if kind is BandBlock else 1, 24), getattr(block.requires_grad_(False), part)
    handle = ALTERATIONS[alteration](altered)
    try:
        with use_kernels(False):
            expected = block(x, None)
        found = block(x, None)
    finally:
        if alteration == "global hook":
            handle.remove()
    assert_near(found.detach(), expected.detach(), 1e-5)
    if altered.weight.requires_grad:
        assert_near(*(torch.autograd.grad(y.square().sum(), altered.weight)[0] for y in (found, expected)))


def test_in_forward_mode_a_tensor_with_no_tangent_keeps_its_gradient():
    layer, x = build("median"), song(0.3).requires_grad_()
    expected = torch.autograd.grad(layer(x).harmonic.square().sum(), x)[0]
    with torch.autograd.forward_ad.dual_level():
        assert_near(torch.autograd.grad(layer(x).harmonic.square().sum(), x)[0], expected)


ASKED_ON_EVERY_CALL = [
    "_C._is_tracing",
    "_C._are_functorch_transforms_active",
    "_C._has_storage",
    "_C._len_torch_dispatch_stack",
    "autograd.forward_ad._current_level",
]


@pytest.mark.parametrize("name", ASKED_ON_EVERY_CALL)
def test_a_private_name_that_goes_missing_gives_one_warning_and_the_tensor_forms(name, monkeypatch):
    def outcomes():
        x, found = song(0.4, 2000).repeat(2, 1).requires_grad_(), []
        for layer in layers:
            harmonic = layer(x + spread).harmonic
            found += [harmonic.detach(), torch.autograd.grad(harmonic.square().sum(), x)[0]]
        return found

    layers, spread = [build(method) for method in ("median", "iterative", "neural", "tfmbss")], noise(length=800) / 9
    with use_kernels(False):
        expected = outcomes()
    owner, _, own_name = name.rpartition(".")
    monkeypatch.setattr(torch_state, "_missing", [])
    monkeypatch.setattr(torch_state, "_has_warned", False)
    monkeypatch.delattr(attrgetter(owner)(torch), own_name)
    with pytest.warns(UserWarning, match=f"no fused kernels with torch.*{own_name}") as caught:
        found = outcomes()
    assert (len(caught), kernels_in_use()) == (1, "tensor")
    for actual, wanted in zip(found, expected):
        assert_near(actual, wanted, 1e-3)


def test_the_package_imports_and_separates_with_all_of_them_missing():
    removable = [name for name in torch_state.PRIVATE_NAMES if not name.startswith("Tensor.")]
    script = f"""
import torch, torch._dynamo, warnings
{"; ".join(f"del torch.{name}" for name in removable)}
import torch_hpss
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    layers = [torch_hpss.create(name, sample_rate=8000) for name in ("median", "neural")]
    total = sum(layer(torch.ones(900)).harmonic.sum() for layer in layers)
print(len(caught), torch_hpss.kernels_in_use(), float(total))
"""
    count, form, total = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    expected = sum(create(name, sample_rate=RATE)(torch.ones(900)).harmonic.sum() for name in ("median", "neural"))
    assert (count, form, float(total)) == ("1", "tensor", pytest.approx(float(expected), rel=1e-4))
