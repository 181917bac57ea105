"""Two-stage HPSS (Tachibana, Ono and Sagayama): a voice is steady in a short window and unsteady in a long one."""

import math
from typing import TYPE_CHECKING

from torch import Tensor

from ..ops import checks
from ..ops.checks import HPSSError, Pair, Scalar
from ..ops.layer import SeparationWithVocal, Separator
from ..ops.levels import drop_padding, full_precision
from ..ops.settings import Learnable, learnable_names
from .median import MedianHPSS, median_hpss

KERNEL_SIZE, LONG_KERNEL_SIZE = (31, 31), (15, 15)


def two_stage_hpss(
    spectrogram: Tensor,
    long_spectrogram: Tensor,
    *,
    kernel_size: Pair[int] = KERNEL_SIZE,
    long_kernel_size: Pair[int] = LONG_KERNEL_SIZE,
    power: Scalar = 2.0,
    mask: bool = False,
) -> SeparationWithVocal:
    """The functional form of `TwoStageHPSS`.

    Args:
        spectrogram: The mixture through a short window: complex values or magnitudes, (..., freq, frames).
        long_spectrogram: Through a long window, the mixture less its percussive part, or else the mixture itself.
        kernel_size, long_kernel_size, power: As in `TwoStageHPSS`.
        mask: Return the three masks in place of the parts.

    Returns:
        The named tuple `(harmonic, percussive, vocal)`. `percussive` has the shape of `spectrogram`, and the others
        that of `long_spectrogram`.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.functional.two_stage_hpss(torch.rand(1025, 80), torch.rand(4097, 20)).vocal.shape
        torch.Size([4097, 20])
    """
    percussive = median_hpss(spectrogram, kernel_size=kernel_size, power=power, mask=mask).percussive
    harmonic, vocal = median_hpss(long_spectrogram, kernel_size=long_kernel_size, power=power, mask=mask)
    return SeparationWithVocal(harmonic, percussive, vocal)


class TwoStageHPSS(Separator):
    """Take the drums out through a short window, then split the rest into harmonic and vocal through a long one.

    Args:
        n_fft, long_n_fft: The two windows. The defaults suit 44.1 kHz. Each hop is a quarter of its window.
        kernel_size, long_kernel_size: Each stage's medians, (frames, bins).
        power: Exponent of both soft masks.
        learnable: "power" trains it, separately for each stage.

    Returns:
        When called on a (..., time) waveform, the named tuple `(harmonic, percussive, vocal)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.TwoStageHPSS()(torch.randn(2, 16000)).vocal.shape
        torch.Size([2, 16000])
    """

    result = SeparationWithVocal

    if TYPE_CHECKING:

        def __call__(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> SeparationWithVocal: ...  # type: ignore[override]

    def __init__(
        self,
        *,
        n_fft: int = 2048,
        long_n_fft: int = 8192,
        kernel_size: Pair[int] = KERNEL_SIZE,
        long_kernel_size: Pair[int] = LONG_KERNEL_SIZE,
        power: float = 2.0,
        learnable: Learnable = False,
    ) -> None:
        super().__init__()
        checks.number("power", power)
        names = learnable_names(learnable, ["power"])
        self.short = MedianHPSS(n_fft=n_fft, kernel_size=kernel_size, power=power, learnable=names)
        if checks.check_int("long_n_fft", long_n_fft, 4, checks.MAX_N_FFT) <= n_fft:
            raise HPSSError(f"long_n_fft must be above n_fft = {n_fft}, got {long_n_fft}")
        long_kernel_size = checks.check_int_pair("long_kernel_size", long_kernel_size)
        self.long = MedianHPSS(n_fft=long_n_fft, kernel_size=long_kernel_size, power=power, learnable=names)

    @property
    def context(self) -> int:
        return self.short.context + self.long.context

    @property
    def stride(self) -> int:
        return math.lcm(self.short.stride, self.long.stride)

    def masks(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> SeparationWithVocal:
        """`percussive` on the short window's grid; `harmonic` and `vocal`, shares of the rest, on the long one's."""
        masks, spectrogram, _ = self.short.analyse(waveform, lengths)
        frames = self.short.stft.frames(checks.item_lengths(lengths, waveform))
        with full_precision(waveform):
            pitched = self.short.stft.inverse(spectrogram * masks.harmonic, waveform.shape[-1], frames)
        harmonic, vocal = self.long.masks(pitched, lengths)
        return SeparationWithVocal(harmonic, masks.percussive, vocal)

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        pitched, percussive = self.short.separate(signal, lengths)
        harmonic, vocal = self.long.separate(drop_padding(pitched, lengths), lengths)
        return harmonic, percussive, vocal
