"""Gradients that are smaller than the exact ones where those would be huge and useless. Values stay as they are."""

import torch
from torch import Tensor

from ..host.torch_state import is_captured, is_for_onnx, needs_gradient
from ..kernels import fused
from .levels import FLOOR, FREQ, TIME
from .neighbours import shifted

_KNEE = 1e-4
"""Where a frame has less than this share of the loudest frame's energy, its gradient is damped in proportion."""


def may_get_gradient(x: Tensor) -> bool:
    """A captured graph may get one later, unless it is for ONNX."""
    return needs_gradient(x) or (is_captured() and not is_for_onnx())


@fused
def with_scaled_gradient(x: Tensor, gain: Tensor) -> Tensor:
    return x.detach() + (x - x.detach()) * gain


def with_full_last_frame(levels: Tensor, frames: Tensor | None) -> Tensor:
    """The last frame may hold only a window's tail of the audio, so the level of the one before is added to it."""
    count = levels.shape[TIME] if frames is None else frames
    is_last = torch.arange(levels.shape[TIME], device=levels.device) == count - 1
    return levels + is_last * shifted(levels, TIME, -1)


def damped_in_silence(energies: Tensor, frames: Tensor | None) -> Tensor:
    """For a method that takes a high root of (..., freq, frames), and so hangs on the silence beside a sound."""
    if not may_get_gradient(energies):
        return energies
    levels = energies.detach().mean(FREQ, keepdim=True)
    knee = _KNEE * levels.amax(TIME, keepdim=True) + FLOOR
    return with_scaled_gradient(energies, (with_full_last_frame(levels, frames) / knee).clamp_max(1))
