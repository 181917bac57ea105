"""Every fast form in float32 against its plain form in float64, on each device, outputs and gradients apart.

The arguments are those that the layers give on music, so a new fast form or formula needs no test of its own.
"""

import copy
from functools import partial
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from helpers import two_microphones
from layers import NAMES, named
from torch import Tensor, nn

from torch_hpss import DrumDetector, FrontEnd, HPSSLoss, StreamingHPSS, create, functional, use_kernels
from torch_hpss.bss.recording import Recording
from torch_hpss.doctor.comparing import agreement_db, findings, reference, tf32
from torch_hpss.host.trees import leaves, replaced
from torch_hpss.hpss.neural.features import bands_for
from torch_hpss.hpss.streaming.neural.step import Step
from torch_hpss.hpss.streaming.neural.stream import NeuralStream
from torch_hpss.kernels import Banded, calls, formulas, fused, gate
from torch_hpss.kernels.chains import chain
from torch_hpss.registry import METHODS, parameters_of

RATE = 4000
every_device = pytest.mark.parametrize("device", ["cpu", *["cuda"] * torch.cuda.is_available()])
FORMS = {form.function.__name__: (plain, form) for plain, forms in gate.FAST_FORMS.items() for form in forms}


def music(seconds=2.0):
    x = two_microphones(seconds, RATE).sum(0)
    return torch.stack([x, x.flip(0).roll(777, -1)])


def run_everything():
    x, lengths = music(), [2 * RATE, 5500]
    others = [
        create("long-range", sample_rate=RATE, norm="absolute", power=0.6),
        create("iterative", sample_rate=RATE, power=1.0, n_iter=2),
        create("tfmbss", sample_rate=RATE, mask="exclusive-paper", mask_options={"hpss": "median"}, n_iter=3),
        create("array", sample_rate=RATE, guide="median"),
    ]
    quick = {
        "tfmbss-joint": {"n_iter": 3},
        "tfmbss-iva": {"n_iter": 3},
        "auxiva": {"n_iter": 2},
        "ilrma": {"n_iter": 2},
    }
    for layer in [*(named(name, sample_rate=RATE, **quick.get(name, {})) for name in NAMES), *others]:
        layer(x, lengths)
    for name, options in (("median", {}), ("filter", {}), ("auxiva", {"n_iter": 1}), ("neural", {})):
        create(name, sample_rate=RATE, **options)(x.clone().requires_grad_()).percussive.square().sum().backward()
    create("median", sample_rate=RATE).spectrograms(x.clone().requires_grad_()).harmonic.abs().sum().backward()
    create("tfmbss-iva", sample_rate=RATE, n_iter=2)(torch.cat([x, x.roll(3, -1)[:, :1]], 1))
    create("array", sample_rate=RATE, guide="median", n_iter=1)(torch.cat([x[0], x[1, :1]]))
    create("neural", sample_rate=RATE, stereo=True)(x, lengths)
    DrumDetector(sample_rate=RATE)(x[0, 0])
    FrontEnd(None, ["harmonic.estimate_tuning", "percussive.mfcc", "mixture.rms"], sample_rate=RATE)(x)
    HPSSLoss(sample_rate=RATE)(x, x.flip(0))
    functional.filter_hpss(torch.stft(x[0], 128, window=torch.hann_window(128), return_complex=True))
    for mode in ("iterative", "median", "neural"):
        stream = StreamingHPSS(sample_rate=RATE, mode=mode)
        for block in x[0, :, :600].split(100, -1):
            stream.process(block)


def kind_of(arguments):
    """What tells apart the calls to one fast form: its modules, its formulas and its switches."""
    values = leaves(arguments, (nn.Module, bool, type(music)))
    return tuple(x if isinstance(x, bool) else getattr(x, "__qualname__", repr(x)) for x in values)


def real_calls():
    """For each fast form, the last arguments of each kind that suited it; and the last of each formula."""
    of_forms, of_formulas = {name: {} for name in FORMS}, {}

    def note_forms(forms, *arguments):
        for form in forms:
            is_guided = any(getattr(x, "renew", None) for x in arguments)  # its guide is bound to one precision
            if not is_guided and (form.when is None or form.when(*arguments)):
                of_forms[form.function.__name__][kind_of(arguments)] = converted(arguments, "cpu", torch.float32)

    def note_formula(formula, arguments, constants):
        """And send it to its tensor form, so that the formulas within it come here too."""
        untied = [x * (1 + 1e-4 * torch.rand(x.shape)) if torch.is_tensor(x) else x for x in arguments]
        of_formulas[calls.formula_name(formula)] = converted(untied, "cpu", torch.float32), constants
        return SimpleNamespace(pays=False), None, None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(formulas, "planned", note_formula)
        patch.setattr(formulas, "admits", lambda arguments, _: any(map(torch.is_tensor, arguments)))
        patch.setattr(chain, "admits", lambda *_: False)
        patch.setattr("torch_hpss.kernels.banded.checked", lambda *_, **__: None)
        for forms in gate.FAST_FORMS.values():
            forms.insert(0, gate.FastForm(partial(note_forms, list(forms)), None, gate.Abilities(gradient=True)))
        try:
            run_everything()
        finally:
            for forms in gate.FAST_FORMS.values():
                forms.pop(0)
    return of_forms, of_formulas


def converted(arguments, device, real, with_gradient=False):
    """A copy that shares nothing, in that precision."""

    def convert(x):
        if isinstance(x, Recording):
            return Recording(convert(x.spectrogram), x.frames if x.frames is None else convert(x.frames))
        if isinstance(x, NeuralStream):
            like = convert(x.audio)
            stream = NeuralStream(x.network, Step(x.step.lookahead, x.step.hop, like), like)
            stream.remembered = converted(x.remembered, device, real)
            return stream
        if isinstance(x, Banded):
            bands = bands_for(torch.empty(0, device=device, dtype=real), len(x.matrix.T if is_spread(x) else x.matrix))
            return bands.spreading if is_spread(x) else bands.pooling
        if isinstance(x, nn.Module):
            return copy.deepcopy(x).to(device, real).requires_grad_(with_gradient)
        if not (x.is_floating_point() or x.is_complex()):
            return x.to(device)
        return (
            x.detach()
            .to(device, real.to_complex() if x.is_complex() else real, copy=True)
            .requires_grad_(with_gradient)
        )

    def is_spread(banded):
        return banded.apply.__name__ == "spread"

    kinds = Tensor, Recording, NeuralStream, Banded, nn.Module
    return replaced(arguments, kinds, map(convert, leaves(arguments, kinds)))


def outcome(function, arguments, device, real, with_gradient):
    """Its results; or else the gradient of a random weighting of them, for each tensor and weight."""
    arguments, generator = converted(arguments, device, real, with_gradient), torch.Generator().manual_seed(0)
    with tf32(False):
        result = function(*arguments)
        if hasattr(result, "advance"):  # a stream
            result = [result.advance(block) for block in music(0.3)[0].to(device, real).split(100, -1)]
        if not with_gradient:
            return leaves(result, Tensor)
        inputs = [x for x in leaves(arguments, Tensor) if x.requires_grad]
        inputs += [x.spectrogram for x in leaves(arguments, Recording)]
        inputs += [x for module in leaves(arguments, nn.Module) for x in module.parameters()]
        results = [y for y in leaves(result, Tensor) if y.requires_grad]
        kinds = [torch.complex64 if y.is_complex() else torch.float32 for y in results]
        weights = [torch.randn(y.shape, dtype=kind, generator=generator).to(y) for y, kind in zip(results, kinds)]
        return torch.autograd.grad(results, inputs, weights, materialize_grads=True)


def agreement(actual, expected, spared):
    """In dB, less the share `spared` of the values, which are the worst."""
    actual, expected = (x.detach().cpu().to(torch.complex128).flatten() for x in (actual, expected))
    errors = (actual - expected).abs().sort().values[: len(actual) - int(spared * len(actual))]
    return float(20 * torch.log10(expected.norm().clamp_min(1e-290) / errors.norm().clamp_min(1e-300)))


def assert_as_good_as_float32_allows(fast, plain, arguments, device, with_gradient):
    """To 100 dB; or where the arithmetic itself loses that much, within 20 dB of what the plain form reaches.

    A gradient jumps where a clamp sets in or a median changes places, so one value in 200 may differ.
    """
    with use_kernels(False):
        expected, rounded = (outcome(plain, arguments, "cpu", x, with_gradient) for x in (torch.float64, torch.float32))
    found, spared = outcome(fast, arguments, device, torch.float32, with_gradient), 0.005 * with_gradient
    assert len(found) == len(expected) > 0
    for index, (actual, wanted, usual) in enumerate(zip(found, expected, rounded)):
        assert actual.shape == wanted.shape
        ours, least = agreement(actual, wanted, spared), min(100, agreement(usual, wanted, spared) - 20)
        assert ours >= least, f"{'gradient' if with_gradient else 'result'} {index}"


@every_device
def test_each_declared_fast_form_and_each_formula(device, subtests):
    """They are one test, as they share the calls."""
    of_forms, of_formulas = real_calls()
    for name, (plain, form) in FORMS.items():
        assert of_forms[name], f"run_everything does not reach {name}"
        for arguments, with_gradient in product(of_forms[name].values(), {False, form.can.gradient}):
            with subtests.test(name):
                where = device if form.can.gpu else "cpu"
                assert_as_good_as_float32_allows(form.function, plain, arguments, where, with_gradient)
    of_methods = {name for name in calls.FORMULAS if name.startswith("torch_hpss.") and ".kernels." not in name}
    assert not of_methods - set(of_formulas)
    for (name, (arguments, constants)), with_gradient in product(of_formulas.items(), (False, True)):
        with subtests.test(name):
            forms = (partial(form, **constants) for form in (fused(calls.FORMULAS[name]), calls.FORMULAS[name]))
            assert_as_good_as_float32_allows(*forms, arguments, device, with_gradient)


SMOOTH = {"output": 110, "gradient": 75, "weights' gradient": 90}
WITH_MEDIANS = SMOOTH | {"gradient": 45, "weights' gradient": 60}
"""Rounding can move a median's gradient to another bin."""
LEAST_DB = dict.fromkeys(("iterative", "long-range", "filter", "streaming", "auxiva"), SMOOTH) | {
    "neural": SMOOTH | {"output": 105},
    "live": SMOOTH | {"output": 100},
    "tfmbss-neural": {"output": 95, "gradient": 60, "weights' gradient": 75},
    "tfmbss-iva": {"output": 110, "gradient": 80},  # it has converged, so its step sizes have no gradient left
    # These load their covariances by the precision's own epsilon, or feed back on themselves, in either form.
    "array": {"output": 85, "gradient": 25},
    "ilrma": {"output": 25},
    "tfmbss-joint": {"output": 35},
}


@every_device
@pytest.mark.parametrize("name", NAMES)
def test_each_layer_at_its_default_iterations(name, device):
    options = {"learnable": True} if name in METHODS and "learnable" in parameters_of(name) else {}
    layer, x, lengths = named(name, sample_rate=RATE, **options), music(), [2 * RATE, 5500]
    expected = reference(layer, x, lengths)
    with tf32(False):
        found = findings(layer.to(device), x.to(device), lengths)
    for key, least in LEAST_DB.get(name, WITH_MEDIANS).items():
        assert key not in found or agreement_db(found[key], expected[key]) > least, key
