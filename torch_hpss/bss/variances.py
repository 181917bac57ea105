"""The model of the two sources that `array` and TFMBSS share."""

import torch
from torch import Tensor

from ..ops.levels import FREQ, TIME, mean_over_time
from ..ops.neighbours import moving_average


def source_variances(harmonic: Tensor, percussive: Tensor, total: Tensor, frames: Tensor | None) -> Tensor:
    """Variances from two (..., 1, freq, frames) energies: each smoothed its own way, with a floor under both."""
    steady = moving_average(moving_average(harmonic, 3, FREQ), 5, TIME, frames)
    floor = 1e-4 * total + 1e-6 * mean_over_time(total, frames) + 1e-14
    return torch.cat([steady, moving_average(percussive, 17, FREQ)], -3) + floor
