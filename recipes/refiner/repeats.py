"""What a sound looks like at its other occurrences: non-local means on the low band's waveform.

A kick repeats closely, while the bass under it has another phase each time. So the mean of the places that resemble a
stretch of the percussive part holds the kick with less of the first stage's error. A repeated bass note is the same.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .low_band import WINDOW, low_waveform

RATE_DIVISOR = 2
"""Repeats are sought at half the low band's rate."""
REPEATS = 4
_SIZE, _HOP = 128, 64
_REACH = 2048
"""Samples either way, which is 3 s."""
_SHARPNESS = 20.0


def repeats(parts: Tensor) -> Tensor:
    """(item, REPEATS, time) for the (item, part, freq, frames) spectrograms of the first stage.

    For each part in turn, they are the means of both parts over the places where that part repeats.
    """
    waves = low_waveform(parts, WINDOW // RATE_DIVISOR)
    length, window = waves.shape[-1], torch.hann_window(_SIZE, device=waves.device)
    stretches = pad(waves, (_HOP, _HOP + -length % _HOP)).unfold(-1, _SIZE, 1).contiguous()
    energies = stretches.square() @ window
    floor = 1e-3 * energies.sum(1, keepdim=True)[..., ::_HOP] + 1e-12
    products = (stretches[:, :, ::_HOP] * window) @ stretches.mT
    likeness = 2 * products / ((energies[..., ::_HOP] + floor)[..., None] + energies[..., None, :])
    places = torch.arange(stretches.shape[2], device=waves.device)
    distance = (places[::_HOP, None] - places).abs()
    weights = (_SHARPNESS * likeness).masked_fill((distance < _SIZE) | (distance > _REACH), -40.0).softmax(-1)
    means = (weights.flatten(1, 2)[:, None] @ stretches).unflatten(2, (2, -1)).transpose(1, 2).flatten(1, 2) * window
    return (means[..., :-1, _HOP:] + means[..., 1:, :_HOP]).flatten(2)[..., :length]
