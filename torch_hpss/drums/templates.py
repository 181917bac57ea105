"""A drum's template: its levels in quarter-octave bands over a few frames, adapted from a seed to a song."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.levels import energy
from ..ops.stft import STFT, window_size
from .candidates import FRAME_SECONDS, kth_smallest, median_piece, rises, segments

SILENCE_DB = -100.0
_BANDS, _LOWEST_HERTZ, _BANDS_AN_OCTAVE = 35, 40.0, 4
_ROUNDS = 4


class Shape(NamedTuple):
    hertz: tuple[float, float]
    frames: int
    share: float  # of the candidates, which make the template


SHAPES = {
    "kick": Shape((40, 150), 7, 0.12),
    "snare": Shape((150, 1000), 3, 0.2),
    "hihat": Shape((6000, 16000), 4, 0.3),
    "cymbal": Shape((3000, 16000), 4, 0.3),
    "tom": Shape((70, 400), 7, 0.3),
}
_METAL = ("hihat", "cymbal")


class Spectra(NamedTuple):
    """A song in quarter-octave bands, (bands, frames), in dB over its mean power."""

    hertz: Tensor
    mixture: Tensor
    percussive: Tensor
    step: float

    def of(self, drum: str) -> Tensor:
        """Little but drums lies in the treble, and there a separator would only cut their decay."""
        return self.mixture if drum in _METAL else self.percussive


class Adapted(NamedTuple):
    template: Tensor
    bands: Tensor
    """Which of the song's bands it covers."""
    levels: Tensor
    """At which each candidate contains it, in dB."""
    sources: Tensor
    """The indices of the candidates that it is made of."""


def transform(sample_rate: int) -> STFT:
    return STFT(window_size(2048 / 44100, sample_rate), round(FRAME_SECONDS * sample_rate), sample_rate * 1024 // 44100)


def bin_power(waveform: Tensor, sample_rate: int) -> Tensor:
    """(bins, frames) from (channel, time). Channels are added as powers, so that opposite phases do not cancel."""
    return energy(transform(sample_rate).forward(waveform)).mean(0)


def _in_bands(power: Tensor, sample_rate: int) -> tuple[Tensor, Tensor]:
    """The power in bands, and their centres."""
    centres = _LOWEST_HERTZ * 2 ** (torch.arange(_BANDS).to(power) / _BANDS_AN_OCTAVE)
    centres = centres[centres < 0.47 * sample_rate, None]
    hertz = torch.arange(len(power)).to(power) * (sample_rate / transform(sample_rate).n_fft)
    return (1 - (hertz - centres).abs() / (0.19 * centres).clamp_min(22)).clamp_min(0) @ power, centres[:, 0]


def decibels(power: Tensor, reference: Tensor) -> Tensor:
    return 10 * torch.log10(power / (reference + 1e-20) + 10 ** (SILENCE_DB / 10))


def between(hertz: Tensor, low: float, high: float) -> Tensor:
    """The bands in a range. Where the sample rate cuts the range off, the highest two stand in."""
    return (hertz >= torch.clamp_max(hertz[-2], low)) & (hertz <= high)


def analyse(mixture: Tensor, percussive: Tensor, sample_rate: int) -> tuple[Spectra, Tensor]:
    """From the `bin_power` of both. It also gives the mean power, which is 0 dB."""
    (mixture, hertz), (percussive, _) = _in_bands(mixture, sample_rate), _in_bands(percussive, sample_rate)
    reference, step = mixture.sum(0).mean(), transform(sample_rate).hop_length / sample_rate
    return Spectra(hertz, decibels(mixture, reference), decibels(percussive, reference), step), reference


def seed_template(sound: Tensor, sample_rate: int, frames: int) -> Tensor:
    """A one-shot's bands in dB from its attack on."""
    power = _in_bands(bin_power(sound[None], sample_rate), sample_rate)[0]
    attack = rises(power.sum(0).sqrt(), 2, 0.0).argmax()
    return segments(decibels(power, power.max()).clamp_min(-70), attack[None], frames, -70.0)[0]


def contained_level(pieces: Tensor, template: Tensor) -> Tensor:
    """The level at which each piece holds the template: the first quartile of their difference (equation 13).

    Other instruments only add to a piece, so they move the upper quartiles and not this one.
    """
    excess = (pieces - template).flatten(1)
    return kth_smallest(excess, excess.shape[1] // 4 + 1, 1)[0]


def adapt(spectra: Spectra, drum: str, seed: Tensor, starts: Tensor, slack: int = 0) -> Adapted:
    """Replace `seed` again and again by the median of the candidates, at the frames `starts`, that most contain it.

    A candidate's level is its highest within `slack` frames either way, as a drum decays much within one frame.
    """
    shape, levels = SHAPES[drum], spectra.of(drum)
    bands = between(spectra.hertz, *shape.hertz)
    if drum in _METAL:  # bands that a lossy codec or resampling emptied say nothing about it
        typical = levels.quantile(0.9, dim=1)
        bands &= typical >= typical[bands].max() - 15
    pieces, template, chosen = segments(levels[bands], starts, shape.frames, SILENCE_DB), seed[bands], starts[:0]
    for _ in range(_ROUNDS if len(starts) else 0):
        chosen = contained_level(pieces, template).topk(max(1, round(shape.share * len(starts)))).indices
        template = median_piece(pieces[chosen])
    moved = ((starts + shift).clamp(0, levels.shape[1] - 1) for shift in range(-slack, slack + 1))
    tried = [contained_level(segments(levels[bands], x, shape.frames, SILENCE_DB), template) for x in moved]
    return Adapted(template, bands, torch.stack(tried).amax(0), chosen)
