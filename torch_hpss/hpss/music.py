"""Our best with no weights: three cues, weighed as log-odds that a bin is percussive."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import fused
from ..ops import checks
from ..ops.checks import HPSSError, Scalar
from ..ops.layer import Separation
from ..ops.levels import FREQ, drop_padding, energy, stop_faint_gradients, widen
from ..ops.masks import share, steady_part, steady_share
from ..ops.median import median_over_time
from ..ops.neighbours import moving_average
from ..ops.settings import POWER, WEIGHT, Learnable, Settings
from ..ops.stft import STFT, window_size
from .masking import MaskingSeparator, apply_masks, level_spectrogram

WINDOW_SECONDS = 4096 / 44100
_KERNEL, _BAND = 15, 31
_SILENT = 1e-18


class Cues(NamedTuple):
    """The weight of each cue, in log-odds."""

    constant: float = -1.0
    rise: float = 2.0
    clean: float = 1.0
    guide: float = 1.5
    bass: float = 4.0
    bass_hertz: float = 250.0


CUES = Cues()


def percussive_odds(
    energies: Tensor, guides: Sequence[Tensor], sample_rate: int, frames: Tensor | None, cues: Cues = CUES
) -> Tensor:
    """Log-odds that each bin is percussive. `guides` are the energies of other estimates of the percussive part."""
    # A hit lifts a whole band above its recent level, which a wavering tone does not. `rise` is 1/2 when
    # steady, and nears 1 for a clean hit.
    rise = moving_average(share(energies, median_over_time(energies, _KERNEL, frames)), _BAND, FREQ)
    # A kick is too narrow for any median along frequency to find, so the bass needs less evidence.
    hertz = torch.linspace(0, sample_rate / 2, energies.shape[FREQ], device=energies.device, dtype=energies.dtype)
    prior = cues.constant + cues.bass / (1 + (hertz[:, None] / cues.bass_hertz) ** 2)
    return _weigh(rise, prior, energies, cues.rise, cues.clean, cues.guide / max(1, len(guides)), *guides)


@fused
def _weigh(
    rise: Tensor, prior: Tensor, energies: Tensor, of_rise: float, of_clean: float, of_guide: float, *guides: Tensor
) -> Tensor:
    odds = prior + of_rise * (rise + 1e-6).log() - of_clean * (1.001 - rise).log()
    lifted = stop_faint_gradients(energies) + _SILENT
    for guide in guides:
        odds = odds + of_guide * (stop_faint_gradients(guide, energies) / lifted).clamp_min(1e-6).clamp_max(1.0).log()
    return odds


def spectrogram_odds(spectrogram: Tensor, guides: Sequence[Tensor], sample_rate: int) -> tuple[Tensor, Tensor]:
    """`percussive_odds` for the functional forms, and the energies it came from."""
    levelled, scale = level_spectrogram(spectrogram)
    if any(guide.shape != spectrogram.shape for guide in guides):
        raise HPSSError(f"guides must have the spectrogram's shape {tuple(spectrogram.shape)}")
    energies = energy(levelled)
    others = [energy(widen(guide) / scale) for guide in guides]
    others = others or [energies * (1 - steady_share(energies, energies, (_KERNEL, _KERNEL), None)) ** 2]
    return percussive_odds(energies, others, checks.rate(sample_rate), None), energies


@fused
def _against(odds: Tensor, bias: Scalar, power: Scalar) -> Tensor:
    return torch.sigmoid((odds + bias) * -power)


def _harmonic_mask(odds: Tensor, *, weight: Scalar, power: Scalar) -> Tensor:
    return _against(odds, weight.log() if isinstance(weight, Tensor) else math.log(weight), power)


def music_hpss(
    spectrogram: Tensor,
    *,
    sample_rate: int,
    guides: Sequence[Tensor] = (),
    weight: Scalar = 1.0,
    power: Scalar = 1.0,
    mask: bool = False,
) -> Separation:
    """The functional form of `MusicHPSS`.

    Args:
        spectrogram: Complex values or magnitudes, (..., freq, frames), from a window of about 93 ms.
        sample_rate, weight, power: As in `MusicHPSS`.
        guides: Spectrograms of the same shape, of percussive parts that were found with other windows. The layer makes
            two. With none, this window's own median HPSS stands in, which separates less well.
        mask: Return the two masks, from 0 to 1, in place of the parts.

    Returns:
        `Separation(harmonic, percussive)`, each of the spectrogram's shape.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(1025, 50, dtype=torch.complex64)
        >>> torch_hpss.functional.music_hpss(spectrogram, sample_rate=22050).harmonic.shape
        torch.Size([1025, 50])
    """
    odds = spectrogram_odds(spectrogram, guides, sample_rate)[0]
    harmonic = _harmonic_mask(odds, weight=checks.number("weight", weight), power=checks.number("power", power))
    return apply_masks(spectrogram, harmonic, None, mask)


class MusicHPSS(MaskingSeparator):
    """Our best for produced music, with no weights to load. Its results may improve between releases.

    Median HPSS through windows of 46 and 186 ms guides a mask on a 93 ms window, together with how far each
    band stands above its recent level, and an allowance for the kick drum.

    Args:
        sample_rate: Sets the windows and the bass shelf. If it is not given, 44,100 Hz is assumed, with a warning.
        weight: Multiplies the odds that a bin is percussive.
        power: Exponent of the odds. Above 1 the mask is harder.
        learnable: Which of "weight" and "power" to train.

    Returns:
        When called on a (..., time) waveform, `Separation(harmonic, percussive)`, each of that shape.

    Examples:
        >>> import torch, torch_hpss
        >>> harmonic, percussive = torch_hpss.MusicHPSS(sample_rate=16000)(torch.randn(2, 16000))
        >>> harmonic.shape
        torch.Size([2, 16000])
    """

    sample_rate: int
    piece_bins = 2**21  # its context is long, and each piece repeats that

    def __init__(
        self, *, sample_rate: int | None = None, weight: float = 1.0, power: float = 1.0, learnable: Learnable = False
    ) -> None:
        rate = checks.rate_or_assumed(sample_rate, 44100, "MusicHPSS")
        n_fft = window_size(WINDOW_SECONDS, rate)
        super().__init__(STFT(n_fft))
        self.sample_rate = rate
        self.guides = ((STFT(n_fft // 2), (31, _KERNEL)), (STFT(2 * n_fft), (_KERNEL, _KERNEL)))
        self.settings = Settings(
            learnable, weight=(checks.number("weight", weight), WEIGHT), power=(checks.number("power", power), POWER)
        )

    @property
    def reach(self) -> int:
        samples = max(stft.n_fft + kernel[0] // 2 * stft.hop_length for stft, kernel in self.guides)
        return math.ceil(samples / self.stft.hop_length)

    @property
    def stride(self) -> int:
        return self.guides[1][0].hop_length

    def odds(self, signal: Tensor, energies: Tensor, lengths: Tensor | None) -> Tensor:
        """`percussive_odds` of a prepared signal with these energies."""
        guides = []
        for stft, kernel in self.guides:
            frames = stft.frames(lengths)
            steady = stft.inverse(steady_part(stft.forward(signal, frames), kernel, frames), signal.shape[-1], frames)
            guides.append(energy(self.stft.forward(drop_padding(signal - steady, lengths))))
        return percussive_odds(energies, guides, self.sample_rate, self.stft.frames(lengths))

    def masks_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> tuple[Tensor, None]:
        return _harmonic_mask(self.odds(signal, energy(spectrogram), lengths), **self.settings()), None
