"""Masks that share each bin between two estimates."""

import math

import torch
from torch import Tensor

from .checks import Scalar
from .levels import FLOOR, FREQ
from .median import median_over_time, sliding_median


def share(own: Tensor, other: Tensor) -> Tensor:
    """own / (own + other), and one half where both are silent."""
    lifted = own + FLOOR
    total = (lifted + other).add_(FLOOR)
    return lifted / total if total.requires_grad or total.shape != lifted.shape else lifted.div_(total)


def power_share(own: Tensor, other: Tensor, power: Scalar) -> Tensor:
    """`share` of both raised to `power`. It is twice as fast as `soft_mask`, and differs only near silence."""
    if isinstance(power, float) and power == 1:
        return share(own, other)
    return torch.sigmoid(((own + FLOOR).log() - (other + FLOOR).log()) * power)


def _safe_power(base: Tensor, power: Scalar) -> Tensor:
    """base ** power for base in [0, 1], with finite gradients at zero."""
    if isinstance(power, float) and power >= 1:
        return base**power
    return torch.where(base > FLOOR, base.clamp_min(FLOOR) ** power, 0)


def soft_mask(own: Tensor, other: Tensor, power: Scalar, *, split_zeros: bool = True) -> Tensor:
    """own^power / (own^power + other^power), as `librosa.util.softmask`.

    Where both are silent it is one half, or zero unless `split_zeros`. At infinite power a tie gives zero.
    """
    if isinstance(power, float) and power == math.inf:
        return (own > other).to(own.dtype)
    if isinstance(power, float) and power == 1 and split_zeros:
        return share(own, other)
    larger = torch.maximum(own, other).detach()  # it cancels, so it needs no gradient
    scale = larger.clamp_min(FLOOR)
    own, other = _safe_power(own / scale, power), _safe_power(other / scale, power)
    return torch.where(larger > FLOOR, own / (own + other).clamp_min(0.5), 0.5 if split_zeros else 0.0)


def steady_share(harmonic: Tensor, percussive: Tensor, kernel_size: tuple[int, int], frames: Tensor | None) -> Tensor:
    """The harmonic mask from two energies: what of one is steady in time, against what of the other is broad."""
    return share(median_over_time(harmonic, kernel_size[0], frames), sliding_median(percussive, kernel_size[1], FREQ))
