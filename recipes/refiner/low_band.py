"""What the refiner hears: the bottom of the first stage's spectrograms as slow waveforms, and envelopes of the rest."""

from itertools import pairwise

import torch
from torch import Tensor

from torch_hpss.ops.levels import energy
from torch_hpss.ops.stft import STFT, real_ends

FIRST_WINDOW = 2048
WINDOW = 64
"""The first stage's window, in samples of the low band. Those come at 1,378 Hz, whatever the audio's rate."""
HOP = WINDOW // 4
_ENVELOPE_EDGES = (16, 24, 40, 64, 104, 168, 280, 480, 1024)
ENVELOPES = 2 * (len(_ENVELOPE_EDGES) - 1)


def low_waveform(spectrogram: Tensor, window: int = WINDOW) -> Tensor:
    """(..., time) from the lowest bins of (..., freq, frames). Half the `window` gives half the rate."""
    lowest = real_ends(spectrogram[..., : window // 2 + 1, :].mT * (window / FIRST_WINDOW), window).mT
    return STFT(window).inverse(lowest, (spectrogram.shape[-1] - 1) * window // 4)


def mean_square(spectrogram: Tensor) -> Tensor:
    """(..., frames): the mean square of the waveform that these bins stand for."""
    return energy(spectrogram).sum(-2) * (16 / (3 * FIRST_WINDOW**2))


def envelopes(parts: Tensor) -> Tensor:
    """(..., ENVELOPES, frames): mean squares of the bands above 345 Hz, for (..., part, freq, frames)."""
    bands = [mean_square(parts[..., low:high, :]) for low, high in pairwise(_ENVELOPE_EDGES)]
    return torch.stack(bands, -2).flatten(-3, -2)
