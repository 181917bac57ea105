"""How well a time fits the pulse that a drum's clear hits keep."""

import torch
from torch import Tensor

LEAST_HITS = 8
_TOLERANCE, _SHORTEST, _LONGEST = 0.025, 0.12, 1.2


def period(hits: Tensor) -> Tensor:
    """The shortest gap between hits that is nearly as common as the commonest. NaN if none is in range."""
    gaps = (hits[:, None] - hits).flatten()
    gaps = gaps[(gaps > 0) & (gaps < _LONGEST + _TOLERANCE)]
    lags = torch.arange(_SHORTEST, _LONGEST, 0.005, device=hits.device, dtype=hits.dtype)
    counts = ((gaps[:, None] - lags).abs() < _TOLERANCE).sum(0)
    weights = counts * ((lags - lags[counts >= 0.8 * counts.max()][0]).abs() < 2 * _TOLERANCE)
    return (lags * weights).sum() / weights.sum()


def support(times: Tensor, hits: Tensor) -> Tensor:
    """For each of `times`, at how many of the two beats either side there is one of `hits`."""
    beats = hits.new_tensor([-2, -1, 1, 2]) * period(hits)
    return (((times[:, None] - hits)[..., None] - beats).abs() < _TOLERANCE).any(1).sum(1)
