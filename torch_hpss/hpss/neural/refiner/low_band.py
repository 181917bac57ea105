"""What the refiner hears: the bottom of the first network's parts as slow waveforms, and envelopes of the rest."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....kernels import fused
from ....ops.constants import constant
from ....ops.levels import FREQ, drop_padding, energy, sum_of_squares
from ....ops.stft import STFT, real_ends
from ..features import BINS, with_bins

WINDOW = 64
"""The first network's window, in samples of the low band. Those come at about 1,378 Hz, whatever the audio's rate."""
HOP = WINDOW // 4
BAND_STARTS = (0, 16, 32, 48, 72, 108, 168, 280, 480)
"""The first bin of each envelope's band. The low band is the first two, and the first is parted anew."""
BANDS = len(BAND_STARTS)
MEAN_SQUARE = 16 / (3 * (2 * BINS) ** 2)
"""From the energy in a frame's bins to the mean square of the waveform, on the scale of `low_waveform`."""
_TRANSFORMS = {window: STFT(window) for window in (WINDOW, WINDOW // 2)}


def low_waveform(spectrogram: Tensor, frames: Tensor | None = None, window: int = WINDOW) -> Tensor:
    """(..., time) from the lowest bins of (..., freq, frames). Half the `window` gives half the rate."""
    stft, gain = _TRANSFORMS[window], window / (2 * BINS)
    lowest = real_ends(with_bins(spectrogram.mT, window // 2 + 1), window, (gain, gain)).mT
    waveform = stft.inverse(lowest, spectrogram.shape[-1] * stft.hop_length, frames)
    return drop_padding(waveform, None if frames is None else frames[..., 0] * stft.hop_length)


def low_spectrogram(waveform: Tensor) -> Tensor:
    """Undo `low_waveform`."""
    return _TRANSFORMS[WINDOW].forward(waveform * (2 * BINS / WINDOW))[..., :-1]


def membership(spectrogram: Tensor) -> Tensor:
    """(BANDS, freq): 1 where a bin lies in a band."""
    return _membership(spectrogram, spectrogram.shape[FREQ])


@constant
def _membership(like: Tensor, count: int) -> Tensor:
    bins = torch.arange(count, device=like.device)
    above = torch.stack([bins >= start for start in BAND_STARTS]).to(like.real.dtype)
    return above - pad(above[1:], (0, 0, 0, 1))


@fused
def _masked_energies(z: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    energies = sum_of_squares(z.real, z.imag)
    return energies * (1 - mask) * (1 - mask), energies * mask * mask


def envelopes(spectrogram: Tensor, mask: Tensor, lowest: Tensor, bands: Tensor) -> Tensor:
    """(item, part, BANDS, frames): the mean square of each part in each band, up to 22 kHz.

    `lowest`, (item, part, freq, frames), holds both parts' lowest bins. Above those, `mask` gives the percussive part.
    """
    split = lowest.shape[FREQ]
    upper = _masked_energies(spectrogram[:, split:BINS].mT, mask[:, split:BINS].mT)
    sums = torch.stack([x @ bands[:, split:BINS].T for x in upper], 1) + energy(lowest).mT @ bands[:, :split].T
    return sums.mT * MEAN_SQUARE


def by_frame(envelopes: Tensor, frames: int, hop: int) -> Tensor:
    """From (item, bands, frames) to (item, `frames`, values): the envelopes around each frame of a longer `hop`."""
    group = hop // HOP
    padded = pad(envelopes, (group // 2, frames * group - envelopes.shape[-1] - group // 2))
    return padded.mT.unflatten(1, (frames, group)).flatten(2)
