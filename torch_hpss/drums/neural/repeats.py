"""A drummer repeats a pattern, so a hit is likelier where the same drum also sounds a beat or a bar away."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ...ops.levels import TIME
from ...ops.neighbours import moving_average

_SHORTEST_LAG, _LONGEST_LAG, _LAGS = 15, 260, 3
_PATTERN_FRAMES, _SLACK_FRAMES = 517, 2


def repeated(chances: Tensor) -> Tensor:
    """For (drum, frames) chances of a hit, each one's mean over the frames at which the pattern repeats, either way."""
    lags = _pattern_lags(chances)
    frames = torch.arange(chances.shape[1], device=chances.device)
    others = frames[:, None] + torch.cat([lags, -lags], 1)
    exists = (others >= 0) & (others < len(frames))
    nearby = max_pool1d(chances, 2 * _SLACK_FRAMES + 1, 1, _SLACK_FRAMES)
    return (nearby[:, others.clamp(0, len(frames) - 1)] * exists).sum(-1) / exists.sum(-1).clamp_min(1)


def _pattern_lags(chances: Tensor) -> Tensor:
    """(frames, _LAGS): the highest peaks of the autocorrelation over the surrounding 6 s, so the tempo may change."""
    centred = chances - moving_average(chances, _PATTERN_FRAMES, TIME)
    later = pad(centred, (0, _LONGEST_LAG)).unfold(1, chances.shape[1], 1)[:, _SHORTEST_LAG:]
    correlation = moving_average((later * centred[:, None]).sum(0), _PATTERN_FRAMES, TIME).T
    is_peak = correlation == max_pool1d(correlation, 9, 1, 4)
    return (correlation * is_peak).topk(_LAGS).indices + _SHORTEST_LAG
