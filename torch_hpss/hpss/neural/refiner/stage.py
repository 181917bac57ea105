"""One stage of the refiner. It weighs the two parts and their repeats anew, in a spectrogram of the low band.

Tensors of `Complex` here are (item, frames, bins).
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ....kernels import fused, stacked
from ....networks.blocks import BandBlock, FullBlock, Linear, Stack, normalised
from ....ops.levels import TIME, drop_padding, sum_of_squares
from ....ops.neighbours import moving_average
from ....ops.parameters import NetworkPart
from ....ops.stft import STFT, real_ends
from ..features import ALONG_FREQ, ALONG_TIME, Complex, hop_rotation, levelled, with_bins
from .low_band import BANDS, HOP, by_frame
from .repeats import RATE_DIVISOR, REPEATS

_LEVEL_SAMPLES, _PRESENCE_SAMPLES = 2048, 1024
_FLOOR, _LEAST_LEVEL = 1e-4, 1e-12
_PATCH = 4
"""How many bins make one position of the convolutions."""
_SIGNALS, _FEATURES, _TERMS = 2 + REPEATS, 17 + 5 * REPEATS, 6 + REPEATS


class Design(NamedTuple):
    window: int
    """In samples of the low band. A stage hears the lower half of that band, up to 345 Hz."""
    width: int
    dilations: tuple[int, ...]
    full_width: int
    full_dilations: tuple[int, ...]

    @property
    def reach(self) -> int:
        """How many samples either side an output can depend on the repeats, or on what an earlier stage has moved.

        The level reaches further, but not as far as the repeats, and no stage changes it.
        """
        hop, frames = self.window // 4, 1 + 2 * sum(self.dilations) + sum(self.full_dilations)
        return max(frames * hop, _PRESENCE_SAMPLES // 2) + self.window


class Stage(NetworkPart):
    def __init__(self, design: Design) -> None:
        super().__init__()
        self.bins = design.window // 4
        self.stft, self.slow_stft = STFT(design.window), STFT(design.window // RATE_DIVISOR)
        width, full_width, patches = design.width, design.full_width, self.bins // _PATCH
        self.entry = Linear(_PATCH * _FEATURES, width)
        self.envelopes = Linear(2 * (BANDS - 1) * self.stft.hop_length // HOP, width)
        self.places = nn.Parameter(torch.empty(patches, width))
        self.down = Stack(BandBlock(width, d) for d in design.dilations)
        self.to_full = Linear(patches * width, full_width)
        self.full = Stack(FullBlock(full_width, d) for d in design.full_dilations)
        self.from_full = Linear(full_width, patches * width)
        self.up = Stack(BandBlock(width, d) for d in reversed(design.dilations))
        self.exit = Linear(width, _PATCH * 2 * _TERMS)

    def forward(
        self, parts: Tensor, repeats: Tensor, envelopes: Tensor, lengths: Tensor | None, precision: torch.dtype
    ) -> Tensor:
        """(item, time): what to move from the harmonic part to the percussive one. `lengths` is (item, 1)."""
        frames = self.stft.frames(lengths)
        of_each = None if frames is None else frames[:, None]
        both = self.stft.forward(parts, of_each), self.slow_stft.forward(RATE_DIVISOR * repeats, of_each)
        spectra = torch.cat([x.mT[..., : self.bins] for x in both], 1)  # (item, signal, frames, bins)
        upper = envelopes[:, :, 1:].flatten(1, 2) * (3 * self.stft.n_fft / 8)
        upper = by_frame(upper, spectra.shape[2], self.stft.hop_length)
        # (item, 3, frames). ONNX can slice complex values, but not index them.
        sums = stacked(_frame_energies, spectra[:, :1], spectra[:, 1:2], dim=1)[:, :, 0, :, 0]
        level = torch.add(sums[:, 2:], upper.mean(-1)[:, None], alpha=0.1 * self.bins)
        level, share = self._smoothed(level, _LEVEL_SAMPLES, frames).mT, 1 / self.bins
        real, imag, _ = levelled(spectra, level[:, None], share, _LEAST_LEVEL)
        planes = [plane for signal in zip(real.unbind(1), imag.unbind(1)) for plane in signal]
        features = stacked(_features, *hop_rotation(real, self.bins), *planes).flatten(1).T.contiguous()
        features = features.to(precision).view(*planes[0].shape, _FEATURES)
        weights = self._weights(features, _relative_level(upper, level, share).to(precision), frames)
        harmonic, percussive = self._smoothed(sums[:, :2], _PRESENCE_SAMPLES, frames)[..., None].unbind(1)
        gain = _gain(harmonic, percussive, level, share)
        change = _weighted_sum(gain, *planes, *weights.to(gain.dtype).movedim(-1, 0).contiguous().unbind())
        change = real_ends(with_bins(change, 2 * self.bins + 1), self.stft.n_fft)
        return drop_padding(self.stft.inverse(change.mT, parts.shape[-1], frames), lengths)

    def _weights(self, features: Tensor, upper: Tensor, frames: Tensor | None) -> Tensor:
        """(item, frames, bins, 2 * _TERMS): the real parts of the terms' weights, and then the imaginary ones."""
        x = self.entry(features.unflatten(2, (-1, _PATCH)).flatten(3)) + self.places.to(features)
        x = self.down(x + self.envelopes(upper)[:, :, None], frames)
        full = self.full(self.to_full(normalised(x).flatten(2)[:, :, None]), frames)
        x = self.up(x + self.from_full(normalised(full)).reshape(x.shape), frames)
        return self.exit(normalised(x)).unflatten(3, (_PATCH, -1)).flatten(2, 3)

    def _smoothed(self, x: Tensor, samples: int, frames: Tensor | None) -> Tensor:
        return moving_average(x, samples // self.stft.hop_length + 1, TIME, frames)


def _log_level(energies: Tensor) -> Tensor:
    return (energies + _FLOOR).log() / 4 + 0.7


@fused
def _frame_energies(harmonic: Tensor, percussive: Tensor) -> tuple[Tensor, ...]:
    """Of each part, and of their mixture."""
    signals = (harmonic, percussive, harmonic + percussive)
    return tuple(sum_of_squares(z.real, z.imag).sum(ALONG_FREQ, keepdim=True) for z in signals)


@fused
def _relative_level(energies: Tensor, level: Tensor, share: float) -> Tensor:
    return _log_level(energies / (level * share + _LEAST_LEVEL))


@fused
def _gain(harmonic: Tensor, percussive: Tensor, level: Tensor, share: float) -> Tensor:
    """Of the change. It falls where one part's energy is 20 dB under the other's, as that is best left alone."""
    balance = percussive / (harmonic + percussive + 1e-12)
    doubt = balance * (1 - balance)
    return 0.25 * (level * share + _LEAST_LEVEL).sqrt() * (doubt / (doubt + 0.01))


def _signals(planes: tuple[Tensor, ...]) -> list[Complex]:
    """The harmonic part, the percussive part and the repeats, from the real and the imaginary part of each in turn."""
    return list(map(Complex, planes[::2], planes[1::2]))


@fused
def _features(cos: Tensor, sin: Tensor, *planes: Tensor) -> tuple[Tensor, ...]:
    """Levels, and phase differences as vectors no longer than 1. `cos` and `sin` are those of `hop_rotation`."""

    def with_mixture(harmonic: Complex, percussive: Complex) -> list[Complex]:
        return [Complex(harmonic.real + percussive.real, harmonic.imag + percussive.imag), harmonic, percussive]

    def relation(one: Complex, other: Complex) -> Complex:
        return one.against(other).scaled(2 / (sum_of_squares(*one) + sum_of_squares(*other) + _FLOOR))

    harmonic, percussive, *repeats = _signals(planes)
    here = with_mixture(harmonic, percussive)
    earlier = with_mixture(*harmonic.shifts(ALONG_TIME, -1), *percussive.shifts(ALONG_TIME, -1))
    higher = with_mixture(*harmonic.shifts(ALONG_FREQ, 1), *percussive.shifts(ALONG_FREQ, 1))
    features = [_log_level(sum_of_squares(*x)) for x in (*here, *repeats)]
    features += relation(percussive, harmonic)
    for x, before, above in zip(here, earlier, higher):
        features += [*relation(x, before).against(Complex(cos, sin)), *relation(x, above)]
    for x in repeats:
        features += [*relation(x, harmonic), *relation(x, percussive)]
    return tuple(features)


@fused
def _weighted_sum(gain: Tensor, *planes_then_weights: Tensor) -> Tensor:
    """Of the signals, and of the two parts' neighbouring bins."""
    signals, weights = _signals(planes_then_weights[: 2 * _SIGNALS]), planes_then_weights[2 * _SIGNALS :]
    terms = [*signals, *signals[0].shifts(ALONG_FREQ, 1, -1), *signals[1].shifts(ALONG_FREQ, 1, -1)]
    products = map(Complex.times, terms, map(Complex, weights[:_TERMS], weights[_TERMS:]))
    real, imag = (gain * reduce(add, parts) for parts in zip(*products))
    return torch.complex(real, imag)
