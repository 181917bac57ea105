"""Analysis windows under SciPy's names, built on the input's device so that layers hold no buffers."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .checks import HPSSError, number, one_of
from .constants import made_once

Window = str | tuple[str, float] | Tensor | Callable[[int], Tensor]

_COSINE_SUMS = {
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
    "nuttall": (0.3635819, 0.4891775, 0.1365995, 0.0106411),
    "flattop": (0.21557895, 0.41663158, 0.277263158, 0.083578947, 0.006947368),
    "boxcar": (1.0,),
    "ones": (1.0,),
}


class Taper:
    """A window of `length` samples, centred in `n_fft`. Calling it gives the samples for a tensor's device and type.

    They are made once for each, which spares a GPU a few launches, or a copy from the host, on every call.
    """

    def __init__(self, window: Window, length: int, n_fft: int) -> None:
        self.window, self.length, self.n_fft = resolve_window(window, length), length, n_fft
        self._made: dict[Any, Tensor] = {}

    def __call__(self, like: Tensor) -> Tensor:
        return made_once(self._made, like, lambda: self._make(like))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_made": {}}

    def _make(self, like: Tensor) -> Tensor:
        samples, spare = make_window(self.window, self.length, like), self.n_fft - self.length
        return pad(samples, (spare // 2, spare - spare // 2)) if spare else samples


def resolve_window(window: Window, length: int) -> str | tuple[str, float] | Tensor:
    """Check a window once, and turn a function or an array into samples."""
    if isinstance(window, str):
        return one_of("window", window, [*_COSINE_SUMS, "bartlett", "cosine"])
    if isinstance(window, tuple | list) and len(window) == 2 and isinstance(window[0], str):
        name = one_of("window with a parameter", window[0], ["kaiser", "gaussian"])
        return name, float(number("the window's parameter", window[1]))
    try:
        with torch.device("cpu"):  # a layer that is built on the meta device still needs real samples
            samples = (
                window
                if isinstance(window, Tensor)
                else torch.as_tensor(window(length) if callable(window) else window)
            )
    except (TypeError, ValueError, RuntimeError) as error:
        raise HPSSError(f"window must be a name, a (name, parameter) pair, samples or a function: {error}") from error
    if samples.shape != (length,):
        raise HPSSError(f"window must have win_length = {length} samples, got shape {tuple(samples.shape)}")
    if samples.is_meta:
        raise HPSSError("window is on the meta device and so has no samples; give a name, a function or a real tensor")
    return samples.detach()


def make_window(window: str | tuple[str, float] | Tensor, length: int, like: Tensor) -> Tensor:
    """The periodic window of `length` samples, with `like`'s device and precision."""
    dtype = like.real.dtype
    if isinstance(window, Tensor):
        return window.to(like.device, dtype)
    steps = torch.arange(length, device=like.device, dtype=dtype)
    if isinstance(window, tuple):
        if window[0] == "kaiser":
            return torch.kaiser_window(length, True, window[1], device=like.device, dtype=dtype)
        return torch.exp(-0.5 * ((steps - length / 2) / window[1]) ** 2)
    if window == "hann":  # as a square, which keeps its precision near the ends
        return torch.sin(torch.minimum(steps, length - steps) * (math.pi / length)) ** 2
    if window == "bartlett":
        return 1 - (2 * steps / length - 1).abs()
    if window == "cosine":
        return torch.sin((steps + 0.5) * (math.pi / (length + 1)))
    terms = [(-1) ** k * a * torch.cos(steps * (2 * math.pi * k / length)) for k, a in enumerate(_COSINE_SUMS[window])]
    return torch.stack(terms).sum(0)
