"""Each check of `doctor` passes as things are, and fails with the cause once a fault is planted."""

import pytest
import torch

from torch_hpss import DrumDetector, FilterHPSS, LearnedHPSS, MedianHPSS, StreamingHPSS
from torch_hpss.doctor.stages import STAGES, endurance, large
from torch_hpss.doctor.subjects import NAMES
from torch_hpss.doctor.worker import result_of
from torch_hpss.evaluation import bss_eval
from torch_hpss.kernels import backends, plans
from torch_hpss.kernels.chains import chain
from torch_hpss.kernels.cpu import formula, median
from torch_hpss.ops import layer
from torch_hpss.runs import chunks
from torch_hpss.runs.chunks import Chunk


def spoilt(owner, name, change):
    """A fault that hands the result of `owner.name`, and its arguments, to `change`."""

    def plant(patch):
        right = getattr(owner, name)
        patch.setattr(owner, name, lambda *given, **options: change(right(*given, **options), *given))

    return plant


def in_parts(owner, change):
    """`change(part, layer, signal)`, for each part of a layer's result."""
    return spoilt(owner, "separate", lambda parts, own, signal, _: tuple(change(part, own, signal) for part in parts))


def in_float32(x, factor=1.01):
    return x * factor if x.dtype == torch.float32 else x


def with_gradient_in_float32(x):
    return x.detach() + in_float32(x - x.detach(), 1.2)


def no_compiler(patch):
    patch.setattr(backends, "_is_installed", lambda _: False)


def no_build(patch):
    patch.setattr(formula, "kernel_for", lambda _: 1 / 0)


def wrong_weights_gradient(patch):
    def hooked(parts, own, *_):
        if own.exit.weight.dtype == torch.float32:
            own.exit.weight.register_hook(lambda grad: 2 * grad)
        return parts

    spoilt(LearnedHPSS, "separate", hooked)(patch)


def wrapped_address(result, x, *_):
    return torch.cat([result[:-1], result[:1]]) if x.stride(0) * len(x) > 2**31 else result


def after_many_calls(patch):
    calls = []
    in_parts(MedianHPSS, lambda x, *_: calls.append(1) or x * (1 + (len(calls) > 300)))(patch)


FAULTS = [
    ("quick", "learned", spoilt(LearnedHPSS, "_correct", lambda x, *_: in_float32(x)), "output differs"),
    ("quick", "median", no_build, "The kernel levels.complex_energy failed with ZeroDivisionError"),
    ("build", "median, as made", no_compiler, "pip install llvmlite"),
    ("build", "filter, learning", no_build, "failed with ZeroDivisionError"),
    ("build", "median, padded", spoilt(median, "slide", lambda x, *_: x.flip(1)), "The kernel median of 31 failed"),
    ("accuracy", "filter, music", in_parts(FilterHPSS, lambda x, *_: in_float32(x, 1.001)), "output differs"),
    ("accuracy", "median, music", in_parts(MedianHPSS, lambda x, *_: with_gradient_in_float32(x)), "the gradient diff"),
    ("accuracy", "learned, music", wrong_weights_gradient, "weights' gradient differs"),
    ("accuracy", "filter, silence", in_parts(FilterHPSS, lambda x, _, y: x / y.amax(-1, True)), "output is not finite"),
    ("accuracy", "filter, padding", spoilt(layer, "drop_padding", lambda _, x, __: x), "output is not finite"),
    (
        "accuracy",
        "tfmbss, music",
        spoilt(layer, "narrow", lambda x, *_: x * (1 + 1e-3 * (torch.get_float32_matmul_precision() == "high"))),
        "with kernels, TF32 on",
    ),
    ("large", "the median along time", spoilt(large, "sliding_median", wrapped_address), "that of a small batch"),
    ("modes", "filter, no synchronising", in_parts(FilterHPSS, lambda x, *_: x + 0 * x.max().item()), "on the host"),
    ("modes", "filter, deterministic", in_parts(FilterHPSS, lambda x, *_: x + 1e-7 * torch.rand(())), "two runs give"),
    (
        "modes",
        "neural, bfloat16 autocast",
        spoilt(layer, "full_precision", lambda *_: torch.set_grad_enabled(torch.is_grad_enabled())),
        "the output",
    ),
    ("speed", "median, song", in_parts(MedianHPSS, lambda x, *_: 1.01 * x), "that of unfold().median()"),
    ("speed", "filter, training batch", in_parts(FilterHPSS, lambda x, *_: x * torch.inf), "gradient is not finite"),
    ("endurance", "200 lengths, median", after_many_calls, "that of the first call"),
    ("endurance", "lack of memory", spoilt(chunks, "is_out_of_memory", lambda *_: False), "allocate"),
    (
        "endurance",
        "lack of memory",
        spoilt(Chunk, "around", lambda x, own, core, *_: own.__class__(core, core, own.samples[..., core])),
        "that of the whole song",
    ),
    ("endurance", "live step, iterative", spoilt(StreamingHPSS, "flush", lambda x, _: x._make(x[::-1])), "whole clip"),
    (
        "endurance",
        "drum detector",
        spoilt(DrumDetector, "forward", lambda x, *_: x | {"kick": x["snare"]}),
        "kick hits",
    ),
    ("endurance", "bss_eval", spoilt(bss_eval, "_filtered", lambda x, *_: 0.9 * x), "where they are 20 and 40"),
    (
        "endurance",
        "bfloat16 training",
        spoilt(endurance.NeuralLoss, "forward", lambda x, *_: 2 * x.detach() - x),
        "fall",
    ),
]


def forget_kernels():
    for remembering in (chain._recorded, plans.plan_for_layouts):
        remembering.cache_clear()


@pytest.mark.parametrize(("stage", "name", "plant", "cause"), FAULTS, ids=[f"{x[0]}: {x[1]}" for x in FAULTS])
def test_a_planted_fault_is_found(stage, name, plant, cause, monkeypatch):
    def run():
        forget_kernels()
        monkeypatch.setattr(backends, "_checked", set())
        return result_of(stage, name, STAGES[stage].checks(NAMES)[name], torch.device("cpu"))

    monkeypatch.setattr(backends, "_failed", set())
    if stage == "build":
        monkeypatch.setitem(backends.BACKENDS, "cpu", backends.BACKENDS["cpu"]._replace(self_checking=True))
    assert run()[2:4] == ("ok", "")
    plant(monkeypatch)
    result = run()
    forget_kernels()
    assert result.status == "FAILED"
    assert cause in result.reason


def test_every_stage_has_a_planted_fault():
    assert {stage for stage, *_ in FAULTS} == set(STAGES)
