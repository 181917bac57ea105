"""Time, memory and the costliest kernels, beside the tensor forms. Only a wrong result fails a check."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.profiler import ProfilerActivity, profile

from ...host.resources import is_out_of_memory
from ...kernels import use_kernels
from ..comparing import compare
from ..results import Check, Figures, Wrong
from ..subjects import clips, is_spatial, usual_layer
from ..timing import percussive_of, timed, training_step, wait_for

USUAL = ("neural", "median", "music", "iterative", "tfmbss", "array")
"""The methods that are timed unless others are named."""
_SIZES = {"training batch": (32, 10), "song": (2, 240)}
_CPU_SIZES = {"training batch": (2, 2), "song": (2, 6)}
"""Clips, and the seconds of each. A multichannel method's song is one pair."""
_TOP_KERNELS, _NAME_LENGTH = 5, 60


def checks(methods: Sequence[str]) -> dict[str, Check]:
    return {f"{name}, {work}": partial(_check, name, work) for name in methods for work in _SIZES}


def _check(name: str, work: str, device: torch.device, figures: Figures) -> None:
    count, seconds = (_CPU_SIZES if device.type == "cpu" else _SIZES)[work]
    x = clips(name, 1 if work == "song" and is_spatial(name) else count, seconds).to(device)
    separate, figures["shape"] = percussive_of(usual_layer(name).to(device)), list(x.shape)

    def run(function: Callable[[Tensor], Tensor] = separate) -> Tensor:
        return torch.no_grad()(function)(x) if work == "song" else training_step(function, x)

    if not _measure(run, device, figures.setdefault("kernels", {})):
        raise Wrong(f"the {'output' if work == 'song' else 'gradient'} is not finite")
    if "total ms" in figures["kernels"]:
        _profile(run, device, figures)
    with use_kernels(False):
        _measure(run, device, figures.setdefault("tensor forms", {}))
    if name == "median":
        _measure(partial(run, _unfolded_median), device, figures.setdefault("unfold().median()", {}))
        found, expected = ({"output": function(x[:1, : 2**16])} for function in (separate, _unfolded_median))
        compare(found, expected, {"output": 80}, figures, "that of unfold().median()")


def _measure(run: Callable[[], Tensor], device: torch.device, figures: Figures) -> bool:
    """Whether the result is finite, if there is the memory for one."""
    try:
        figures |= timed(run, device)
        return bool(run().isfinite().all())
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        figures["out of memory"] = True
        return True


def _profile(run: Callable[[], Tensor], device: torch.device, figures: Figures) -> None:
    """A GPU's own time, and where it goes. On a CPU it sees torch's operators, and not our kernels."""
    on_gpu = device.type == "cuda"
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA][: 1 + on_gpu]) as profiler:
        run()
        wait_for(device)
    microseconds, launches = Counter[str](), 0
    for event in profiler.key_averages():
        if (event.device_type == torch.autograd.DeviceType.CUDA) == on_gpu:
            microseconds[event.key[:_NAME_LENGTH]] += (
                event.self_device_time_total if on_gpu else event.self_cpu_time_total
            )
            launches += event.count
    if on_gpu and launches:  # there are none where the driver forbids profiling
        figures["kernels"] |= {"device ms": round(microseconds.total() / 1000, 2), "launches": launches}
    figures["top kernels, ms"] = {name: round(time / 1000, 2) for name, time in microseconds.most_common(_TOP_KERNELS)}


def _unfolded_median(x: Tensor) -> Tensor:
    """The percussive part by librosa's defaults, as it is usually written in torch."""

    def median(magnitudes: Tensor) -> Tensor:
        mirrored = torch.cat([magnitudes[..., :15].flip(-1), magnitudes, magnitudes[..., -15:].flip(-1)], -1)
        return mirrored.unfold(-1, 31, 1).median(-1).values

    window = torch.hann_window(2048, device=x.device)
    spectrogram = torch.stft(pad(x, (1024, 1024)), 2048, 512, window=window, center=False, return_complex=True)
    magnitudes = spectrogram.abs()
    steady, broad = median(magnitudes).square(), median(magnitudes.mT).mT.square()
    return torch.istft(spectrogram * (broad / (steady + broad + 1e-30)), 2048, 512, window=window, length=x.shape[-1])
