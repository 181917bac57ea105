"""A stereo pair in versions 1 and 2: separated as left and right, and again as mid and side, and averaged."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.checks import HPSSError


def check_pair(name: str, x: Tensor, axes: tuple[str, ...]) -> None:
    """`axes` names those after the channels."""
    if x.ndim <= len(axes) or x.shape[-1 - len(axes)] != 2:
        raise HPSSError(f"with stereo=True, {name} must be (..., 2, {', '.join(axes)}), got {tuple(x.shape)}")


def as_pair(separate: Callable[[Tensor], Tensor], pair: Tensor, dim: int) -> Tensor:
    """One part of `pair`, whose channels lie along `dim`. `separate` gives that part of each channel alone."""
    left, right = pair.unbind(dim)
    left, right, mid, side = separate(torch.stack([left, right, (left + right) / 2, (left - right) / 2], dim)).unbind(
        dim
    )
    return torch.stack([left + mid + side, right + mid - side], dim) / 2


def in_four_passes(pair: Tensor, percussive_of: Callable[[Tensor], Tensor]) -> Tensor:
    """`as_pair` for a (..., 2, freq, frames) spectrogram."""
    return as_pair(lambda x: percussive_of(x.mT).mT, pair.mT, -3).mT
