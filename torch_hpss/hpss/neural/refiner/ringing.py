"""The stage that version 3 adds to the refiner. It tells a drum that rings at a pitch from a bass note.

Within a second the two look alike. But the drum has no harmonics, and keeps its pitch while a bass moves. So each bin
is shown the bins at multiples of its frequency, and a summary of the seconds around. All bins share the weights.

Tensors here are (item, frames, bins), of 46 ms and 5.4 Hz.
"""

import torch
from torch import Tensor, nn

from ....kernels import fused, stacked
from ....networks.blocks import BandBlock, Linear, Stack, normalised, random_values
from ....ops.constants import constant
from ....ops.levels import drop_padding, sum_of_squares
from ....ops.parameters import NetworkPart, start_from
from ....ops.stft import STFT, real_ends
from ..features import ALONG_FREQ, ALONG_TIME, Complex, over_frames, with_bins
from .low_band import HOP, by_frame

_WINDOW, _BINS = 256, 48
"""It moves sound up to 260 Hz, and hears the whole low band."""
_MULTIPLES = (1 / 2, 2 / 3, 3 / 2, 2, 3, 4)
_UPPER_BANDS = (slice(2, 5), slice(5, None))
_FEATURES, _REFINED_FEATURES = 12 + len(_MULTIPLES) + len(_UPPER_BANDS), 4
_WIDTH, _EARLY_DILATIONS, _LATE_DILATIONS = 16, (1, 2, 4), (1, 3)
_LEVEL_FRAMES, _SUMMARY_FRAMES = 65, 121
REACH = sum(_LATE_DILATIONS) * _WINDOW // 4 // HOP + _WINDOW // HOP
"""How many frames of `neural`, either side, it adds to the refiner's reach.

Its summary is of the first estimate, and reaches no further than the refiner does.
"""
_FLOOR, _LEAST_LEVEL = 1e-3, 1e-12
_SHUT = -4.0
"""The log-odds of moving a bin, before it has learnt anything."""


class RingingNetwork(NetworkPart):
    def __init__(self, seed: int | None = 0) -> None:
        """With a `seed`, it starts as a stage that changes next to nothing. With `None` it has no values."""
        super().__init__()
        self.stft = STFT(_WINDOW)
        self.entry = Linear(_FEATURES, _WIDTH)
        self.places = nn.Parameter(torch.empty(_BINS, _WIDTH))
        self.early = Stack(BandBlock(_WIDTH, d) for d in _EARLY_DILATIONS)
        self.from_bin, self.from_all = Linear(2 * _WIDTH + _REFINED_FEATURES, _WIDTH), Linear(2 * _WIDTH, _WIDTH)
        self.late = Stack(BandBlock(_WIDTH, d) for d in _LATE_DILATIONS)
        self.exit = Linear(_WIDTH, 2)
        if seed is not None:
            values = random_values(self, seed)
            small = {name: 0.1 * values[name] for name in ("exit.weight", "exit.bias")}
            start_from(self, values | small, pretrained=False)

    def hidden_matrices(self) -> list[Tensor]:
        outer = ("entry.", "exit.")
        return [p for name, p in self.named_parameters() if name.endswith(".weight") and not name.startswith(outer)]

    def forward(
        self,
        parts: Tensor,
        envelopes: Tensor,
        moved: Tensor,
        frames: Tensor | None = None,
        precision: torch.dtype | None = None,
    ) -> Tensor:
        """(item, time): what to move from the harmonic low band to the percussive one, besides what was `moved`.

        `parts` and `envelopes` are those of `Heard`, and `frames` is as the refiner takes it.
        """
        lengths = None if frames is None else frames[:, 0] * HOP
        frames, precision = self.stft.frames(lengths), precision or parts.dtype
        signals = torch.cat([parts, moved[:, None]], 1)
        spectra = self.stft.forward(signals, None if frames is None else frames[:, None]).mT
        real, imag = spectra.real.unbind(1), spectra.imag.unbind(1)
        mixture, percussive = Complex(real[0] + real[1], imag[0] + imag[1]), Complex(real[1], imag[1])
        features, loudness, level = _describe(mixture, percussive, envelopes, frames)
        planes = [plane[..., :_BINS] for signal in zip(real, imag) for plane in signal]
        refined = stacked(_refined_features, level, *planes).movedim(0, -1)
        odds = self._odds(features.to(precision), refined.to(precision), loudness[..., None].to(precision), frames)
        change = _change(*odds.to(parts.dtype).movedim(-1, 0).contiguous(), *planes)
        change = real_ends(with_bins(change, _WINDOW // 2 + 1), _WINDOW)
        return drop_padding(self.stft.inverse(change.mT, parts.shape[-1], frames), lengths)

    def _odds(self, features: Tensor, refined: Tensor, loudness: Tensor, frames: Tensor | None) -> Tensor:
        """(item, frames, bins, 2): of moving the harmonic part, and of moving the percussive part."""
        x = self.early(self.entry(features) + self.places.to(features), frames)
        heard = normalised(x)
        weighted = heard * loudness
        of_frame = weighted.sum(2, keepdim=True) / loudness.sum(2, keepdim=True)
        of_bin = _averaged(weighted, _SUMMARY_FRAMES, frames) / (_averaged(loudness, _SUMMARY_FRAMES, frames) + _FLOOR)
        x = x + self.from_bin(torch.cat([heard, of_bin, refined], -1))
        x = x + self.from_all(torch.cat([of_frame, _averaged(of_frame, _SUMMARY_FRAMES, frames)], -1))
        return self.exit(normalised(self.late(x, frames)))


def _averaged(x: Tensor, size: int, frames: Tensor | None) -> Tensor:
    """(item, frames, ...) over `size` frames."""
    return over_frames(x.flatten(2), size, frames).reshape(x.shape)


def _describe(mixture: Complex, percussive: Complex, envelopes: Tensor, frames: Tensor | None) -> tuple[Tensor, ...]:
    """The features, (item, frames, _BINS, _FEATURES); each bin's loudness; and the level that both are relative to."""
    energies, count = sum_of_squares(*mixture), mixture.real.shape[1]
    x, own = (Complex(*(plane[..., : _BINS + 1] for plane in z)) for z in (mixture, percussive))
    lasting = over_frames(torch.cat(_with_advance(*x), ALONG_FREQ), _LEVEL_FRAMES, frames).chunk(3, ALONG_FREQ)
    level = lasting[0].mean(ALONG_FREQ, keepdim=True) + _LEAST_LEVEL
    related = (energies @ _multiples(energies)).chunk(len(_MULTIPLES), ALONG_FREQ)
    upper = [envelopes[:, 1, bands].sum(1, keepdim=True) * _WINDOW for bands in _UPPER_BANDS]
    drums = [by_frame(band, count, _WINDOW // 4).sum(-1, keepdim=True) for band in upper]
    drums.append(sum_of_squares(*own).mean(ALONG_FREQ, keepdim=True))
    found = stacked(_features, level, *x, *own, *lasting, *related, *drums)[..., :_BINS]
    return found[1:].movedim(0, -1), found[0], level


@constant
def _multiples(like: Tensor) -> Tensor:
    """From all bins to, for each of `_MULTIPLES` in turn, the sum around that multiple of each low bin."""
    bins = torch.arange(_WINDOW // 2 + 1, device=like.device, dtype=like.dtype)
    distances = [(bins[:, None] - bins[: _BINS + 1] * multiple).abs() / max(1, multiple) for multiple in _MULTIPLES]
    return (1 - torch.cat(distances, 1)).clamp_min(0)


@fused
def _with_advance(real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
    """The energy, and the turn of phase since the last frame, which tells the exact frequency."""
    x = Complex(real, imag)
    return sum_of_squares(*x), *x.against(x.shifts(ALONG_TIME, -1)[0])


def _log_level(energy: Tensor, level: Tensor) -> Tensor:
    return (energy / level + _FLOOR).log() / 3


def _relation(one: Complex, other: Complex, level: Tensor) -> Complex:
    """Their difference in phase, as a vector no longer than 1."""
    return one.against(other).scaled(2 / (sum_of_squares(*one) + sum_of_squares(*other) + _FLOOR * level))


@fused
def _features(level: Tensor, *planes: Tensor) -> tuple[Tensor, ...]:
    """The loudness, and then the features. `planes` are as `_describe` lists them."""
    x, percussive = Complex(*planes[:2]), Complex(*planes[2:4])
    lasting, usual_advance = planes[4], Complex(*planes[5:7])
    (before, earlier), (above,) = x.shifts(ALONG_TIME, -1, -2), x.shifts(ALONG_FREQ, 1)
    harmonic, energy = Complex(x.real - percussive.real, x.imag - percussive.imag), sum_of_squares(*x)
    advance, usual = _relation(x, before, level), usual_advance.scaled(1 / (lasting + _FLOOR * level))
    levels = [_log_level(each, level) for each in (sum_of_squares(*harmonic), sum_of_squares(*percussive), lasting)]
    rise = 2 * (_log_level(energy, level) - _log_level(sum_of_squares(*before), level))
    pitches = [*advance.against(_relation(before, earlier, level)), *advance.against(usual), sum_of_squares(*usual)]
    others = [_log_level(each, level) + 0 * energy for each in planes[7:]]  # some are one number for a frame
    loudness, place_in_window = (energy / level + _FLOOR).sqrt(), _relation(x, above, level)
    return loudness, *levels, rise, *(2 * y for y in pitches), *place_in_window, *others


def _refined_parts(planes: tuple[Tensor, ...]) -> tuple[Complex, Complex]:
    """From the real and the imaginary parts of the first estimate's two parts, and of what has been moved."""
    real, imag = planes[4:]
    return Complex(planes[0] - real, planes[1] - imag), Complex(planes[2] + real, planes[3] + imag)


@fused
def _refined_features(level: Tensor, *planes: Tensor) -> tuple[Tensor, ...]:
    harmonic, percussive = _refined_parts(planes)
    levels = [_log_level(sum_of_squares(*x), level) for x in (harmonic, percussive)]
    return *levels, *_relation(percussive, harmonic, level)


@fused
def _change(of_harmonic: Tensor, of_percussive: Tensor, *planes: Tensor) -> Tensor:
    harmonic, percussive = _refined_parts(planes)
    taken, given = torch.sigmoid(_SHUT + 2 * of_harmonic), torch.sigmoid(_SHUT + 2 * of_percussive)
    return torch.complex(*(one * taken - other * given for one, other in zip(harmonic, percussive)))
