"""Masks that share each bin between two estimates."""

import math

import torch
from torch import Tensor

from ..host.torch_state import needs_gradient
from ..kernels import Symbol, chained, fused
from .checks import Scalar, is_exactly
from .levels import FLOOR, FREQ, energy, stop_faint_gradients
from .median import median_over_time, sliding_median
from .stages import Extent, medians


@fused
def share(own: Tensor, other: Tensor) -> Tensor:
    """own / (own + other), and one half where both are silent."""
    if isinstance(own, Symbol) or needs_gradient(own, other):
        total = own.detach() + other.detach()
        own, other = stop_faint_gradients(own, total), stop_faint_gradients(other, total)
    lifted = own + FLOOR
    return lifted / (lifted + other + FLOOR)


@fused
def _log_share(own: Tensor, other: Tensor, power: Scalar) -> Tensor:
    own, other = stop_faint_gradients(own), stop_faint_gradients(other)
    return torch.sigmoid(((own + FLOOR).log() - (other + FLOOR).log()) * power)


def power_share(own: Tensor, other: Tensor, power: Scalar) -> Tensor:
    """`share` of both raised to `power`. It is twice as fast as `soft_mask`, and differs only near silence."""
    return share(own, other) if is_exactly(power, 1) else _log_share(own, other, power)


@fused
def _share_of_squares(own: Tensor, other: Tensor) -> Tensor:
    return share(own * own, other * other)


@fused
def _log_share_of_squares(own: Tensor, other: Tensor, power: Scalar) -> Tensor:
    return _log_share(own * own, other * other, power)


def amplitude_share(own: Tensor, other: Tensor, power: Scalar) -> Tensor:
    """`power_share` of the squares of both."""
    return _share_of_squares(own, other) if is_exactly(power, 1) else _log_share_of_squares(own, other, power)


def _safe_power(base: Tensor, power: Scalar) -> Tensor:
    """base ** power for base in [0, 1], with finite gradients at zero."""
    if isinstance(power, float) and power >= 1:
        return base**power
    return torch.where(base > FLOOR, base.clamp_min(FLOOR) ** power, 0)


def soft_mask(own: Tensor, other: Tensor, power: Scalar, *, split_zeros: bool = True) -> Tensor:
    """own^power / (own^power + other^power), as `librosa.util.softmask`.

    Where both are silent it is one half, or zero unless `split_zeros`. At infinite power a tie gives zero.
    """
    if is_exactly(power, math.inf):
        return (own > other).to(own.dtype)
    if is_exactly(power, 1) and split_zeros:
        return share(own, other)
    larger = torch.maximum(own, other).detach()  # it cancels, so it needs no gradient
    scale = larger.clamp_min(FLOOR)
    own, other = _safe_power(own / scale, power), _safe_power(other / scale, power)
    return torch.where(larger > FLOOR, own / (own + other).clamp_min(0.5), 0.5 if split_zeros else 0.0)


def steady_share(harmonic: Tensor, percussive: Tensor, kernel_size: tuple[int, int], frames: Tensor | None) -> Tensor:
    """The harmonic mask from two energies: what of one is steady in time, against what of the other is broad."""
    return share(median_over_time(harmonic, kernel_size[0], frames), sliding_median(percussive, kernel_size[1], FREQ))


def steady_part(spectrogram: Tensor, kernel_size: tuple[int, int], frames: Tensor | None) -> Tensor:
    """A complex spectrogram under the `steady_share` of its own energies: median HPSS at its default settings."""
    return _steady_part(spectrogram, Extent.of(spectrogram.real, frames), tuple(kernel_size), keep=math.inf)


@chained
def _steady_part(spectrogram: Tensor, extent: Extent, kernel_size: tuple[int, int]) -> Tensor:
    energies = energy(spectrogram)
    return _shared(spectrogram, *medians(energies, energies, kernel_size, extent))


@fused
def _shared(z: Tensor, own: Tensor, other: Tensor) -> Tensor:
    return z * share(own, other)
