"""The refiner: stages that each weigh the two parts and their repeats anew, in a spectrogram of the low band."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_hpss.hpss.neural.features import ALONG_FREQ, ALONG_TIME, Complex, hop_rotation
from torch_hpss.networks.blocks import BandBlock, FullBlock, Linear, Stack, normalised, random_values
from torch_hpss.ops.levels import TIME, energy, sum_of_squares
from torch_hpss.ops.neighbours import moving_average
from torch_hpss.ops.parameters import NetworkPart, start_from
from torch_hpss.ops.stft import STFT, real_ends

from .low_band import ENVELOPES, HOP
from .repeats import RATE_DIVISOR, REPEATS

_LEVEL_SAMPLES, _PRESENCE_SAMPLES = 2048, 1024
_FLOOR = 1e-4
_PATCH = 4
"""How many bins make one position of the convolutions."""


class Design(NamedTuple):
    window: int
    """In samples of the low band. A stage hears the lower half of that band, up to 345 Hz."""
    width: int
    dilations: tuple[int, ...]
    full_width: int
    full_dilations: tuple[int, ...]


DESIGNS = (Design(256, 48, (1, 2), 96, (1, 2, 4, 8)), Design(128, 40, (2,), 64, (1, 4)))
"""A window of 186 ms, and then one of 93 ms."""


class Stage(NetworkPart):
    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, self.bins = design, design.window // 4
        self.stft, self.slow_stft = STFT(design.window), STFT(design.window // RATE_DIVISOR)
        width, full_width, patches = design.width, design.full_width, self.bins // _PATCH
        features, self.terms = 17 + 5 * REPEATS, 6 + REPEATS
        self.entry = Linear(_PATCH * features, width)
        self.envelopes = Linear(ENVELOPES * self.stft.hop_length // HOP, width)
        self.places = nn.Parameter(torch.empty(patches, width))
        self.down = Stack(BandBlock(width, d) for d in design.dilations)
        self.to_full = Linear(patches * width, full_width)
        self.full = Stack(FullBlock(full_width, d) for d in design.full_dilations)
        self.from_full = Linear(full_width, patches * width)
        self.up = Stack(BandBlock(width, d) for d in reversed(design.dilations))
        self.exit = Linear(width, _PATCH * self.terms * 2)

    def forward(self, parts: Tensor, repeats: Tensor, envelopes: Tensor) -> Tensor:
        """(item, time): what to move from the harmonic part to the percussive one."""
        both = self.stft.forward(parts), RATE_DIVISOR * self.slow_stft.forward(repeats)
        spectra = torch.cat([x.mT[..., : self.bins] for x in both], 1)
        upper = self._by_frame(envelopes * (3 * self.design.window / 8), spectra.shape[2])
        level = energy(spectra[:, 0] + spectra[:, 1]).mean(-1) + 0.1 * upper.mean(-1)
        level = moving_average(level[:, None], _LEVEL_SAMPLES // self.stft.hop_length + 1, TIME).mT + 1e-12
        scale = level.sqrt()
        signals = [Complex(x.real / scale, x.imag / scale) for x in spectra.unbind(1)]
        x = self.entry(_features(*signals).unflatten(2, (-1, _PATCH)).flatten(3)) + self.places
        x = self.down(x + self.envelopes(_log_level(upper / level))[:, :, None], None)
        full = self.full(self.to_full(normalised(x).flatten(2)[:, :, None]), None)
        x = self.up(x + self.from_full(normalised(full)).reshape(x.shape), None)
        weights = Complex(*self.exit(normalised(x)).reshape(*x.shape[:2], self.bins, 2, self.terms).unbind(-2))
        terms = [*signals, *signals[0].shifts(ALONG_FREQ, 1, -1), *signals[1].shifts(ALONG_FREQ, 1, -1)]
        moved = Complex(*(torch.stack(part, -1) for part in zip(*terms))).times(weights)
        gain = 0.25 * scale * self._both_sound(spectra)
        change = pad(torch.complex(*(gain * part.sum(-1) for part in moved)), (0, self.bins + 1))
        return self.stft.inverse(real_ends(change, self.design.window).mT, parts.shape[-1])

    def _both_sound(self, spectra: Tensor) -> Tensor:
        """(item, frames, 1): near 1, but for where one part is 20 dB under the other, and is best left alone."""
        energies = moving_average(energy(spectra[:, :2]).sum(-1), _PRESENCE_SAMPLES // self.stft.hop_length + 1, TIME)
        share = energies[:, 1] / (energies.sum(1) + 1e-12)
        doubt = share * (1 - share)
        return (doubt / (doubt + 0.01))[..., None]

    def _by_frame(self, envelopes: Tensor, frames: int) -> Tensor:
        """(item, frames, values): the envelopes around each of this stage's frames."""
        group = self.stft.hop_length // HOP
        padded = pad(envelopes, (group // 2, frames * group - envelopes.shape[-1] - group // 2))
        return padded.mT.reshape(len(envelopes), frames, -1)


def _log_level(energies: Tensor) -> Tensor:
    return (energies + _FLOOR).log() / 4 + 0.7


def _features(harmonic: Complex, percussive: Complex, *repeats: Complex) -> Tensor:
    """(item, frames, bins, features): levels, and phase differences as vectors no longer than 1."""

    def relation(one: Complex, other: Complex) -> Complex:
        return one.against(other).scaled(2 / (sum_of_squares(*one) + sum_of_squares(*other) + _FLOOR))

    mixture = Complex(harmonic.real + percussive.real, harmonic.imag + percussive.imag)
    features = [_log_level(sum_of_squares(*x)) for x in (mixture, harmonic, percussive, *repeats)]
    features += relation(percussive, harmonic)
    for x in (mixture, harmonic, percussive):
        features += relation(x, *x.shifts(ALONG_TIME, -1)).against(hop_rotation(x.real))
        features += relation(x, *x.shifts(ALONG_FREQ, 1))
    for x in repeats:
        features += [*relation(x, harmonic), *relation(x, percussive)]
    return torch.stack(features, -1)


class Refiner(nn.Module):
    def __init__(self, designs: Sequence[Design]) -> None:
        super().__init__()
        self.stages = nn.ModuleList(map(Stage, designs))
        values = random_values(self, seed=0)
        silent_exits = {
            name: 0 * x for name, x in values.items() if ".exit." in name
        }  # start at the first stage's score
        start_from(self, values | silent_exits, pretrained=False)

    def forward(self, parts: Tensor, repeats: Tensor, envelopes: Tensor) -> Tensor:
        """The percussive part's low band, (item, time), from the first stage's (item, 2, time) parts."""
        for stage in self.stages:
            change = stage(parts, repeats, envelopes)
            parts = parts + torch.stack([-change, change], 1)
        return parts[:, 1]
