"""Median-filtering HPSS (FitzGerald 2010), with librosa's options and results."""

import math
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..kernels import fast_form, plain_form
from ..ops import checks
from ..ops.checks import HPSSError, Pair, Scalar, is_exactly
from ..ops.layer import Separation, SeparationWithResidual
from ..ops.levels import FREQ, energy, scaled
from ..ops.masks import soft_mask, steady_part
from ..ops.median import median_over_time, sliding_median
from ..ops.settings import MARGIN, POWER, Learnable, Settings
from ..ops.stft import STFT
from ..ops.windows import Window
from .masking import MaskingSeparator, apply_masks, level_spectrogram


def median_masks(
    level: Tensor,
    kernel_size: tuple[int, int],
    power: Scalar,
    margin: tuple[Scalar, Scalar] = (1.0, 1.0),
    frames: Tensor | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Masks from a non-negative `level`. The second is `None` when it is the rest of each bin."""
    harmonic = median_over_time(level, kernel_size[0], frames)
    percussive = sliding_median(level, kernel_size[1], FREQ)
    if all(is_exactly(m, 1) for m in margin) and not is_exactly(power, math.inf):
        return soft_mask(harmonic, percussive, power), None
    return (
        soft_mask(harmonic, percussive * margin[0], power, split_zeros=False),
        soft_mask(percussive, harmonic * margin[1], power, split_zeros=False),
    )


def _masks_of_energies(
    energies: Tensor, kernel_size: tuple[int, int], power: Scalar, margin: tuple[Scalar, Scalar], frames: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The median of the squares is the square of the median, so no root need be taken."""
    return median_masks(energies, kernel_size, power / 2, (margin[0] ** 2, margin[1] ** 2), frames)


@plain_form
def _parts(spectrogram: Tensor, *options: Any) -> list[Tensor]:
    return [scaled(spectrogram, mask) for mask in _masks_of_energies(energy(spectrogram), *options) if mask is not None]


def _are_defaults(_: Tensor, __: object, power: Scalar, margin: tuple[Scalar, Scalar], ___: object) -> bool:
    return all(map(is_exactly, (power, *margin), (2, 1, 1)))


@fast_form(of=_parts, when=_are_defaults, gradient=True)
def _parts_as_one_chain(spectrogram: Tensor, kernel_size: tuple[int, int], *options: Any) -> list[Tensor]:
    return [steady_part(spectrogram, kernel_size, options[-1])]


def median_hpss(
    spectrogram: Tensor,
    *,
    kernel_size: Pair[int] = 31,
    power: Scalar = 2.0,
    mask: bool = False,
    margin: Pair[Scalar] = 1.0,
) -> Separation:
    """The functional form of `MedianHPSS`, which is `librosa.decompose.hpss` for tensors.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames).
        kernel_size, power, margin: As in `MedianHPSS`.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.median_hpss(spectrogram, kernel_size=17).harmonic.shape
        torch.Size([1025, 50])
    """
    masks = median_masks(
        level_spectrogram(spectrogram)[0].abs(),
        checks.check_int_pair("kernel_size", kernel_size),
        checks.number("power", power, high=math.inf),
        checks.number_pair("margin", margin, 1.0, closed=True),
    )
    return apply_masks(spectrogram, *masks, mask)


def odd_kernel(name: str, span: float, step: float) -> int:
    """The odd number of steps nearest to `span`."""
    size = 2 * int(float(checks.number(name, span)) / step / 2) + 1
    return checks.check_int(f"the kernel for {name} = {span}", size, 1, checks.MAX_KERNEL)


class MedianHPSS(MaskingSeparator):
    """`librosa.effects.hpss` as a layer: a median along time finds tones, a median along frequency finds hits.

    Args:
        kernel_size: Frames of the harmonic median and bins of the percussive one; 31 if not given.
        power: Exponent of the soft mask. At `inf` the masks are hard, and a tie goes to neither part.
        margin: How many times stronger a part must be to take a bin. Above 1, a residual is left over.
        n_fft, hop_length, win_length, window: The STFT, as in librosa.
        kernel_seconds, kernel_hertz: The two medians' lengths in physical units, in place of `kernel_size`.
        sample_rate: Needed for those two alone.
        residual: Return what neither part took as a third field.
        learnable: Which of "power" and "margin" to train.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape. With `residual`
        there is a third.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.MedianHPSS(margin=2.0)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    if TYPE_CHECKING:

        class _Parts(Separation):
            residual: Tensor
            """Only with `residual=True`."""

        def __call__(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> _Parts: ...

    def __init__(
        self,
        *,
        kernel_size: Pair[int] | None = None,
        power: float = 2.0,
        margin: Pair[float] = 1.0,
        n_fft: int = 2048,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Window = "hann",
        kernel_seconds: float | None = None,
        kernel_hertz: float | None = None,
        sample_rate: int | None = None,
        residual: bool = False,
        learnable: Learnable = False,
    ) -> None:
        super().__init__(STFT(n_fft, hop_length, win_length, window, cover_end=False))
        frames, bins = checks.check_int_pair("kernel_size", 31 if kernel_size is None else kernel_size)
        if kernel_seconds is not None or kernel_hertz is not None:
            if sample_rate is None:
                raise HPSSError("kernel_seconds and kernel_hertz need sample_rate")
            if kernel_size is not None:
                raise HPSSError("give kernel_size, or kernel_seconds and kernel_hertz, but not both")
            if kernel_seconds is not None:
                frames = odd_kernel("kernel_seconds", kernel_seconds, self.stride / checks.rate(sample_rate))
            if kernel_hertz is not None:
                bins = odd_kernel("kernel_hertz", kernel_hertz, checks.rate(sample_rate) / n_fft)
        self.kernel_size = (frames, bins)
        self.sample_rate = None if sample_rate is None else checks.rate(sample_rate)
        self.result = SeparationWithResidual if residual else Separation
        self.settings = Settings(
            learnable,
            power=(checks.number("power", power, high=math.inf), POWER),
            margin=(checks.number_pair("margin", margin, 1.0, closed=True), MARGIN),
        )

    @property
    def reach(self) -> int:
        return self.kernel_size[0] // 2

    def estimate(self, energies: Tensor, frames: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return _masks_of_energies(energies, self.kernel_size, **self.settings(), frames=frames)

    def parts_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> list[Tensor]:
        now = self.settings()
        return _parts(spectrogram, self.kernel_size, now["power"], now["margin"], self.stft.frames(lengths))

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size}, {self.stft}"
