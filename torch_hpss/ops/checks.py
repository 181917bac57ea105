"""The library's limits, and argument checks that read no tensor values."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from ..host.errors import HPSSError as HPSSError
from ..host.process import avoid_generated_convolutions, keep_freed_memory, survive_forks
from ..host.torch_state import is_jit_tracing
from ..host.trees import leaves
from ..host.warnings import warn
from .transfers import is_capturing, to_device

MAX_CHANNELS = 64
MAX_KERNEL = 4095
MAX_N_FFT = 2**18
MAX_ITERATIONS = 1_000_000
MIN_SAMPLE_RATE = 1000
MAX_SAMPLE_RATE = 768_000
_USUAL_CHANNELS = 8
_USUAL_RATES = (8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000)

T = TypeVar("T")
Pair: TypeAlias = T | tuple[T, T]
Scalar = float | Tensor


def check_int(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """`value`, which must be an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise HPSSError(f"{name} must be a whole number {span}, got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = 0.0, high: float = 1e30, *, closed: bool = False) -> Scalar:
    """`value`, which must be above `low` (or equal, if `closed`) and at most `high`. Tensors pass unread."""
    if isinstance(value, Tensor):
        if value.ndim == 1 and len(value) != 1:
            raise HPSSError(
                f"{name} must be one number, got a tensor of shape {tuple(value.shape)}. For a value for each item, "
                f"give it the shape ({len(value)}, 1, 1), which broadcasts against (item, freq, frames)"
            )
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise HPSSError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (result >= low if closed else result > low):
        raise HPSSError(f"{name} must be {'at least' if closed else 'above'} {low:g}, got {value!r}")
    if result > high:
        raise HPSSError(f"{name} must be at most {high:g}, got {value!r}")
    return result


def single(name: str, values: T) -> T:
    """One or several results of `number`, for a method that cannot take a value for each item."""
    for x in leaves(values, Tensor):
        if x.numel() != 1:
            raise HPSSError(f"{name} must be one number for the whole batch, got a tensor of shape {tuple(x.shape)}")
    return values


def is_exactly(value: Scalar, constant: float) -> bool:
    """For a shortcut, which no tensor may take: that would read its value on the host, and drop its gradient."""
    return not isinstance(value, Tensor) and value == constant


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """One value for both parts, or (harmonic, percussive)."""
    if isinstance(value, str) and "," in value:
        raise HPSSError(f"{name} got the text {value!r}; write a pair in brackets, as '{name}=[{value.strip('()')}]'")
    if isinstance(value, tuple | list) or (isinstance(value, Tensor) and value.ndim == 1):
        if len(value) != 2:
            raise HPSSError(f"{name} must be one value or a (harmonic, percussive) pair, got {len(value)} values")
        return value[0], value[1]
    return value, value


def check_int_pair(name: str, value: Any, high: int = MAX_KERNEL) -> tuple[int, int]:
    first, second = pair(name, value)
    return check_int(name, first, 1, high), check_int(name, second, 1, high)


def number_pair(name: str, value: Any, low: float = 0.0, *, closed: bool = False) -> tuple[Scalar, Scalar]:
    first, second = pair(name, value)
    return number(name, first, low, closed=closed), number(name, second, low, closed=closed)


def iterations(value: Any, name: str = "n_iter") -> int:
    return check_int(name, value, 0, MAX_ITERATIONS)


def rate(value: Any) -> int:
    """A sample rate in Hz. 44100.0 counts as 44100."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return check_int("sample_rate", value, MIN_SAMPLE_RATE, MAX_SAMPLE_RATE)


def rate_or_assumed(value: Any, assumed: int, user: str) -> int:
    """The sample rate that `user`, a layer or a function, was given; or with a warning, the one that it assumes."""
    if value is not None:
        return rate(value)
    warn(
        f"{user} was given no sample_rate, so {assumed / 1000:g} kHz is assumed. It separates audio of another rate "
        f"much less well; pass the audio's own, such as sample_rate={assumed}"
    )
    return assumed


def one_of(kind: str, value: Any, known: Iterable[str]) -> str:
    """`value`, which must be in `known`. The error offers the nearest name."""
    names = list(known)
    if value in names:
        return str(value)
    nearest = difflib.get_close_matches(str(value).lower(), names, n=1, cutoff=0.65)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise HPSSError(f"unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}")


def refuse_unused(options: dict[str, Any], where: str) -> None:
    """Refuse any of `options` that was given, rather than ignore it."""
    for name, value in options.items():
        if value is not None:
            raise HPSSError(f"{name} has no effect {where}")


def check_tensor(name: str, value: Any, axes: tuple[str, ...], *, allow_complex: bool = False) -> None:
    """Require a floating-point tensor that ends in the named, non-empty `axes`.

    All work on a user's tensors starts here, so this is also where the process is prepared for it.
    """
    if is_jit_tracing() and torch.onnx.is_in_onnx_export():
        raise HPSSError("torch.onnx.export with dynamo=False has no Fourier transforms, so it cannot export this")
    if not isinstance(value, Tensor):
        raise HPSSError(f"{name} must be a torch.Tensor, got {type(value).__name__}; use torch.as_tensor")
    if value.is_complex() and not allow_complex:
        raise HPSSError(f"{name} must be real, got {value.dtype}; spectrograms go to torch_hpss.functional")
    if not (value.is_floating_point() or value.is_complex()):
        full_scale = {torch.int16: 2**15, torch.int32: 2**31}.get(value.dtype)
        hint = f"use {name}.float() / {full_scale}" if full_scale else "use .float(), and scale samples to -1 to 1"
        raise HPSSError(f"{name} must be floating point, got {value.dtype}; {hint}")
    if value.ndim < len(axes) or 0 in value.shape[value.ndim - len(axes) :]:
        raise HPSSError(f"{name} must be (..., {', '.join(axes)}) with no empty axis, got {tuple(value.shape)}")
    if not torch.compiler.is_compiling():
        survive_forks()
        if value.is_cpu and type(value) is Tensor:
            keep_freed_memory()
            avoid_generated_convolutions()


def check_waveform(waveform: Any, axes: tuple[str, ...] = ("time",)) -> None:
    check_tensor("waveform", waveform, axes)
    check_axis_order("waveform", waveform, doubted=MAX_CHANNELS, refused=1000)


def check_axis_order(name: str, x: Tensor, *, doubted: int, refused: int) -> None:
    """Warn of `doubted` or more rows of a few samples each, and refuse `refused` or more."""
    if x.ndim > 1 and 0 < x.shape[-1] <= _USUAL_CHANNELS and x.shape[-2] >= doubted:
        message = f"{name} of shape {tuple(x.shape)} looks like (time, channel), but time must be the last axis"
        if x.shape[-2] >= refused:
            raise HPSSError(f"{message}; pass {name}.mT")
        warn(f"{message}; if so, pass {name}.mT")


def doubt_channels(x: Tensor, consequence: str) -> None:
    """Warn if (channel, time) is more likely (batch, time). A batch of 8 is far more common than 7.1 sound."""
    if x.ndim == 2 and len(x) >= _USUAL_CHANNELS - 1:
        warn(f"the shape {tuple(x.shape)} is read as one sound with {len(x)} channels, not as a batch, {consequence}")


def as_channels(name: str, waveform: Any) -> Tensor:
    """One sound, and not a batch, as (channel, time) with no gradient."""
    check_waveform(waveform)
    if waveform.ndim > 2 or not 0 < waveform.numel() // waveform.shape[-1] <= MAX_CHANNELS:
        raise HPSSError(f"{name} must be one sound, (time,) or (channel, time), got {tuple(waveform.shape)}")
    return waveform.detach().reshape(-1, waveform.shape[-1])


def check_whole_lengths(lengths: Tensor) -> None:
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise HPSSError(f"lengths must be whole numbers of samples, got {lengths.dtype}")


def item_lengths(lengths: Any, waveform: Tensor, item_axes: int = 1) -> Tensor | None:
    """`lengths` on the waveform's device, with axes added so that it broadcasts against the waveform."""
    if lengths is None:
        return None
    size, batch = waveform.shape[-1], waveform.shape[:-item_axes]
    if isinstance(lengths, int) and lengths in _USUAL_RATES and lengths != size:
        warn(f"the argument after the waveform is lengths, so {lengths} counts as samples and not as a sample rate")
    if isinstance(lengths, (list, tuple)) and all(isinstance(n, int) for n in lengths):
        lengths = torch.tensor([check_int("lengths", n, 0, size) for n in lengths], dtype=torch.int64, device="cpu")
    if not isinstance(lengths, Tensor):
        lengths = torch.as_tensor(lengths, device="cpu")
    check_whole_lengths(lengths)
    if lengths.shape != batch[: lengths.ndim]:
        raise HPSSError(f"lengths of shape {tuple(lengths.shape)} does not match the batch shape {tuple(batch)}")
    if lengths.is_cpu and is_capturing(waveform):
        raise HPSSError("a CUDA graph cannot copy lengths from the host; give them as a tensor on the GPU")
    lengths = to_device(lengths.to(torch.int64).clamp(0, size), waveform.device)
    return lengths.reshape(lengths.shape + (1,) * (waveform.ndim - lengths.ndim))
