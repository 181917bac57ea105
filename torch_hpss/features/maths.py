"""Roots, norms and reductions with finite gradients, which leave padding out."""

import math
from typing import Any

import torch
from torch import Tensor

from ..kernels import fused
from ..ops.checks import HPSSError
from ..ops.levels import FREQ, existing, stop_faint_gradients
from ..ops.precision import float64_device

_TINY = 2e-37
_REDUCTIONS = {"mean": "mean", "median": "median", "max": "max", "amax": "max", "min": "min", "amin": "min"}


@fused
def root(energies: Tensor) -> Tensor:
    """The square root, which is exactly zero at zero and passes no gradient near it."""
    return torch.where(energies < _TINY, 0.0, stop_faint_gradients(energies).clamp_min(_TINY).sqrt())


def raised(energies: Tensor, power: float) -> Tensor:
    """Magnitudes to that `power`, from their squares."""
    if power in (1, 2):
        return root(energies) if power == 1 else energies
    return torch.where(energies < _TINY, 0.0, stop_faint_gradients(energies).clamp_min(_TINY) ** (power / 2))


def normalised(x: Tensor, norm: float | None, dim: int = FREQ) -> Tensor:
    """`librosa.util.normalize`. A silent frame stays as it is."""
    if norm is None:
        return x
    length = x.abs().amax(dim, keepdim=True)
    x, length = stop_faint_gradients(x, length), stop_faint_gradients(length)
    is_silent = length < torch.finfo(x.dtype).tiny
    x = x / torch.where(is_silent, 1, length)
    if norm == math.inf:
        return x
    total = x.abs().sum(dim, keepdim=True) if norm == 1 else raised(x * x, norm).sum(dim, keepdim=True)
    return x / torch.where(is_silent, 1, total) ** (1 / norm)


def reduction_named(function: Any) -> str | None:
    """What NumPy's or torch's `mean`, `median`, `max` or `min` does, or a string that names one."""
    return _REDUCTIONS.get(function if isinstance(function, str) else getattr(function, "__name__", ""))


def reduced(x: Tensor, function: Any, counts: Tensor | None = None) -> Tensor:
    """The first `counts` values along the last axis as one. The median of an even number is NumPy's."""
    if (name := reduction_named(function)) is None:
        raise HPSSError(f"aggregate={function!r:.60} is not offered; it must be mean, median, max or min")
    if counts is not None:
        counts = counts.clamp_min(1)
        filler = {"mean": 0.0, "max": -math.inf}.get(name, math.inf)
        x = torch.where(existing(counts, x.shape[-1]), x, filler)
    if name == "mean":
        return x.sum(-1, keepdim=True) / (x.shape[-1] if counts is None else counts)
    if name != "median":
        return x.amax(-1, keepdim=True) if name == "max" else x.amin(-1, keepdim=True)
    counts = torch.full((1,), x.shape[-1], device=x.device) if counts is None else counts
    middle = torch.cat([(counts - 1) // 2, counts // 2], -1).expand(*x.shape[:-1], 2)
    return x.sort().values.gather(-1, middle).mean(-1, keepdim=True)


def exact_steps(like: Tensor, count: int) -> Tensor:
    """0, 1, 2 ... in float64, for a table that is then rounded to the type of `like`."""
    return torch.arange(count, dtype=torch.float64, device=float64_device(like.device))


def rounded_like(table: Tensor, like: Tensor) -> Tensor:
    return table.to(like.real.dtype).to(like.device)
