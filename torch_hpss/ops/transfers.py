"""Copies from the host that do not wait for the device."""

import torch
from torch import Tensor

from ..host.torch_state import has_values


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """A blocking copy would wait for all of a GPU's earlier work. One from pinned memory only joins its queue."""
    if device.type != "cuda" or not x.is_cpu:
        return x.to(device)
    can_pin = has_values(x) and torch.cuda.is_available()
    return (pinned_like(x).copy_(x) if can_pin else x).to(device, non_blocking=True)


def pinned_like(x: Tensor) -> Tensor:
    """Host memory that a GPU can reach by itself. torch reuses it once the copies that it takes part in are done."""
    return torch.empty(x.shape, dtype=x.dtype, device="cpu", pin_memory=True)


def is_capturing(x: Tensor) -> bool:
    """Whether work on `x` is being recorded in a CUDA graph, and not done."""
    return x.is_cuda and has_values(x) and torch.cuda.is_current_stream_capturing()
