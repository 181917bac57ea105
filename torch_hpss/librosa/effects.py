"""`librosa.effects.hpss`, `harmonic` and `percussive`."""

from typing import Any

import numpy as np

from ..hpss.median import MedianHPSS
from ..ops.checks import HPSSError
from .arrays import as_tensor
from .errors import as_parameter_errors

__all__ = ["harmonic", "hpss", "percussive"]


@as_parameter_errors()
def hpss(
    y: np.ndarray,
    *,
    kernel_size: Any = 31,
    power: float = 2.0,
    mask: bool = False,
    margin: Any = 1.0,
    n_fft: int = 2048,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Any = "hann",
    center: bool = True,
    pad_mode: str = "constant",
) -> tuple[np.ndarray, np.ndarray]:
    """Split a waveform by median filtering.

    Args:
        y: (..., time).
        kernel_size: Frames of the harmonic median and bins of the percussive one: one number, or a pair.
        power: Exponent of the soft mask.
        mask: Must be false. librosa would turn the masks themselves into sound; `decompose.hpss` returns them.
        margin: How many times stronger a part must be to take a bin: one number of at least 1, or a pair.
        n_fft: Samples of each Fourier transform.
        hop_length: Samples between frames. By default a quarter of the window.
        win_length: Samples of the window. By default `n_fft`.
        window: A name, a (name, parameter) pair, samples or a function. librosa 0.11 ignores it; here it is applied.
        center: Must be true.
        pad_mode: Must be "constant".

    Returns:
        The harmonic and the percussive part, each of the shape and type of `y`.

    Examples:
        >>> import numpy
        >>> from torch_hpss.librosa import effects
        >>> harmonic, percussive = effects.hpss(numpy.zeros((2, 22050), "float32"))
        >>> harmonic.shape, harmonic.dtype
        ((2, 22050), dtype('float32'))
    """
    for name, given, supported in (
        ("mask", bool(mask), False),
        ("center", bool(center), True),
        ("pad_mode", pad_mode, "constant"),
    ):
        if given != supported:
            raise HPSSError(f"{name}={given!r} is not supported, only {supported!r}; use librosa itself for that")
    transform = {"n_fft": n_fft, "hop_length": hop_length, "win_length": win_length, "window": window}
    parts = MedianHPSS(kernel_size=kernel_size, power=power, margin=margin, **transform)(as_tensor("y", y))
    return parts.harmonic.numpy(), parts.percussive.numpy()


def harmonic(
    y: np.ndarray,
    *,
    kernel_size: Any = 31,
    power: float = 2.0,
    mask: bool = False,
    margin: Any = 1.0,
    n_fft: int = 2048,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Any = "hann",
    center: bool = True,
    pad_mode: str = "constant",
) -> np.ndarray:
    """The harmonic part alone.

    Args:
        y: (..., time). It and the other arguments are as in `hpss`.

    Returns:
        An array of the shape and type of `y`.

    Examples:
        >>> import numpy
        >>> from torch_hpss.librosa import effects
        >>> effects.harmonic(numpy.zeros(22050), margin=3).shape
        (22050,)
    """
    return hpss(**locals())[0]


def percussive(
    y: np.ndarray,
    *,
    kernel_size: Any = 31,
    power: float = 2.0,
    mask: bool = False,
    margin: Any = 1.0,
    n_fft: int = 2048,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Any = "hann",
    center: bool = True,
    pad_mode: str = "constant",
) -> np.ndarray:
    """The percussive part alone.

    Args:
        y: (..., time). It and the other arguments are as in `hpss`.

    Returns:
        An array of the shape and type of `y`.

    Examples:
        >>> import numpy
        >>> from torch_hpss.librosa import effects
        >>> effects.percussive(numpy.zeros(22050), margin=3).shape
        (22050,)
    """
    return hpss(**locals())[1]
