"""Mel filters, as `librosa.filters.mel`. torchaudio has them too, but the layers must work where it does not import."""

import math

import torch
from torch import Tensor

_STEP = math.log(6.4) / 27
"""Of Slaney's scale above 1 kHz, where it is logarithmic."""


def to_mel(hertz: float, htk: bool = False) -> float:
    if htk:
        return 2595 * math.log10(1 + hertz / 700)
    return 15 + math.log(hertz / 1000) / _STEP if hertz > 1000 else hertz * 0.015


def mel_triangles(
    like: Tensor, n_mels: int, n_fft: int, sample_rate: float, fmin: float, fmax: float, htk: bool = False
) -> tuple[Tensor, Tensor]:
    """(n_mels, freq) triangles with a peak of 1, and the width of each in Hz."""
    mels = torch.linspace(to_mel(fmin, htk), to_mel(fmax, htk), n_mels + 2, device=like.device, dtype=like.dtype)[
        :, None
    ]
    if htk:
        edges = 700 * (10 ** (mels / 2595) - 1)
    else:
        edges = torch.where(mels < 15, mels / 0.015, 1000 * torch.exp(_STEP * (mels - 15)))
    hertz = torch.arange(n_fft // 2 + 1, device=like.device, dtype=like.dtype) * (sample_rate / n_fft)
    low, centre, high = edges[:-2], edges[1:-1], edges[2:]
    return torch.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre)).clamp_min(0), high - low
