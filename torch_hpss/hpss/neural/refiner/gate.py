"""The gate: how much of the percussive part to keep in each band, judged by the envelopes of the seconds around."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ....kernels import fused
from ....networks.blocks import FullBlock, Linear, Stack, normalised
from ....ops.levels import TIME
from ....ops.neighbours import moving_average
from .low_band import BANDS

_GROUP, _WIDTH, _DILATIONS = 4, 64, (1, 2, 4, 8)
_AVERAGED_GROUPS = 87
"""Four seconds."""
_FLOOR = 1e-7
_OPEN = 5.0
"""The log-odds of a gate that has learnt nothing."""


class Gate(nn.Module):
    """Its reach is shorter than that of the stages beside it."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = Linear((_GROUP + 1) * 2 * BANDS, _WIDTH)
        self.blocks = Stack(FullBlock(_WIDTH, d) for d in _DILATIONS)
        self.exit = Linear(_WIDTH, _GROUP * (BANDS - 1))

    def forward(self, envelopes: Tensor, frames: Tensor | None, precision: torch.dtype) -> Tensor:
        """(item, BANDS, frames), from 0 to 1, for (item, part, BANDS, frames)."""
        count = envelopes.shape[-1]
        groups = None if frames is None else (frames + _GROUP - 1) // _GROUP
        grouped = pad(envelopes.flatten(1, 2), (0, -count % _GROUP)).unflatten(-1, (-1, _GROUP))
        lasting = moving_average(grouped.mean(-1), _AVERAGED_GROUPS, TIME, groups)[..., None]
        features = (
            _log_level(torch.cat([grouped, lasting], -1), lasting.sum(1, keepdim=True)).transpose(1, 2).flatten(2)
        )
        hidden = self.blocks(self.entry(features.to(precision))[:, :, None], groups)
        odds = self.exit(normalised(hidden))[:, :, 0].unflatten(2, (_GROUP, -1)).flatten(1, 2)[:, :count]
        odds = torch.cat([odds[..., :1], odds], -1)  # the low band has one gain
        return _gains(odds.to(envelopes.dtype)).mT


@fused
def _log_level(energies: Tensor, total: Tensor) -> Tensor:
    return (energies / (total + 1e-14) + _FLOOR).log() / 4 + 2


@fused
def _gains(odds: Tensor) -> Tensor:
    return torch.sigmoid(_OPEN + 3 * odds)
