"""What the drum network hears: the mixture and its percussive part, in the bands of `neural`."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..hpss.neural.features import ALONG_FREQ, BINS, Bands, Complex, against_higher
from ..hpss.neural.layer import WINDOW_SECONDS, shipped_layer
from ..ops.levels import TIME, energy
from ..ops.neighbours import moving_average
from ..ops.stft import STFT, window_size

SEPARATOR_VERSION = 1
"""The weights of `neural` that the drum network was trained behind."""
FEATURES, LEVEL_FEATURES = 7, 2
"""For each band. The first ones are levels, in steps of `NEPERS` of power."""
NEPERS = 4.0

_LEVEL_FRAMES = 259
_FLOOR = 1e-5


class Features(NamedTuple):
    features: Tensor
    """(item, frames, bands, FEATURES). Levels are against `reference`."""
    reference: Tensor
    """(item, frames): the log of the mixture's mean power in a bin, over the surrounding three seconds."""
    percussive: Tensor
    """(item, time)."""


def transform(sample_rate: int) -> STFT:
    return STFT(window_size(WINDOW_SECONDS, sample_rate))


def extract_features(waveform: Tensor, sample_rate: int) -> Features:
    """`waveform` is (item, time), with a peak near 1."""
    percussive = shipped_layer(sample_rate, SEPARATOR_VERSION).on_device_of(waveform)(waveform).percussive
    spectra = (transform(sample_rate).forward(x).mT for x in (waveform, percussive))
    mixed, struck = (pad(x, (0, BINS - x.shape[ALONG_FREQ])) for x in spectra)
    mixed_energy, bands = energy(mixed), Bands(mixed.real)
    reference = moving_average(mixed_energy.mean(ALONG_FREQ, keepdim=True).mT, _LEVEL_FRAMES, TIME).mT + 1e-14
    levels, flatness = [], []
    for energies in (mixed_energy / reference + _FLOOR, energy(struck) / reference + _FLOOR):
        levels.append(bands.pool(energies).log())
        flatness.append(bands.pool(energies.log()) - levels[-1] + 0.5)
    # The phase from one bin to the next tells where in the window a sound lies, and how brief it is.
    x, size = Complex(mixed.real.contiguous(), mixed.imag.contiguous()), levels[0].exp() * reference
    timing = [bands.pool(part) / size for part in against_higher(*x, step=1)]
    timing.append(bands.pool(against_higher(*x, step=3)[0]) / size)
    features = [*(level / NEPERS + 0.5 for level in levels), *flatness, *(2 * (part / 1.5).tanh() for part in timing)]
    return Features(torch.stack(features, -1), reference[..., 0].log(), percussive)
