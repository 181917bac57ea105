"""SDR within bands of frequency, and what leaks into a part while it is silent."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.levels import energy
from ..ops.stft import window_size

EDGES = (0, 125, 350, 700, 2000, 5000, math.inf)
"""In Hz."""
BANDS = {
    (f"SDR_{low}-{high}Hz" if high < math.inf else f"SDR_over_{low}Hz"): (
        f"{low}-{high} Hz" if high < math.inf else f"over {low} Hz"
    )
    for low, high in pairwise(EDGES)
}
"""Each one's name in files, and in headings."""
LEAKAGE = "leakage"
_EMPTY, _SILENT, _FAINTEST_LEAK = 1e-8, 1e-6, 1e-10
"""Shares of energy: of a part in one band, of the song in one part, and of the song in a silent part's estimate."""


class BandEnergies:
    """Of references and of their errors, from Hann windows of 93 ms. The size of the blocks makes no difference."""

    def __init__(self, rate: int) -> None:
        self._size = window_size(0.093, rate)
        self._hop, hertz = self._size // 4, torch.fft.rfftfreq(self._size, 1 / rate, dtype=torch.float64)
        self._members = torch.stack([(low <= hertz) & (hertz < high) for low, high in pairwise(EDGES)], 1).double()
        self._members[[0, -1]] /= 2  # every other bin stands for its mirror image too
        self._left: Tensor | None = None
        self._energies = torch.zeros((), dtype=torch.float64)

    def add(self, references: Tensor, estimates: Tensor) -> None:
        """The next (source, channel, time) of each."""
        both = torch.stack([references, estimates - references])
        overlap = self._size - self._hop
        self._take(pad(both, (overlap, 0)) if self._left is None else torch.cat([self._left.to(both), both], -1))

    def sdr(self) -> Tensor:
        """(band, source) in dB, and NaN where a reference has nothing in a band. It ends the song."""
        assert self._left is not None
        self._take(pad(self._left, (0, self._size)))
        signal, error = self._energies
        return torch.where(signal > _EMPTY * signal.sum(-1, True), 10 * torch.log10(signal / error), math.nan).T

    def _take(self, signals: Tensor) -> None:
        count = max(0, 1 + (signals.shape[-1] - self._size) // self._hop)
        self._left = signals[..., count * self._hop :].cpu().clone()
        window = torch.hann_window(self._size, dtype=signals.dtype, device=signals.device)
        for frames in signals.unfold(-1, self._size, self._hop).split(32, -2) if count else ():
            by_bin = energy(torch.fft.rfft(frames * window)).sum((-3, -2), dtype=torch.float64)
            self._energies = self._energies + by_bin.cpu() @ self._members


def leakage(signal: Tensor, error: Tensor) -> Tensor:
    """Each estimate's level in dB, relative to the song's, in the windows where its reference is silent; or NaN.

    It takes the energies of references that make a whole song, and of their errors, each (source, windows).
    """
    song = signal.sum(0)
    is_silent = signal < _SILENT * song
    return 10 * ((error * is_silent).sum(-1) / (song * is_silent).sum(-1)).clamp_min(_FAINTEST_LEAK).log10()
