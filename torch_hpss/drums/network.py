"""The network that finds drum hits. Tensors here are (item, frames, bands, channels)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..hpss.neural.features import ALONG_TIME, BANDS
from ..networks.blocks import BandBlock, FullBlock, Linear, Stack, normalised, random_values
from ..ops.neighbours import shifts
from ..ops.parameters import NetworkPart, start_from
from .features import FEATURES, LEVEL_FEATURES
from .seeds import DRUMS

SOUNDS = 9
"""`DRUMS` come first. It is taught the others so that it tells them apart."""

_BAND_GROUP, _BAND_WIDTH, _WIDTH = 4, 24, 96
_COARSE_BANDS = BANDS // _BAND_GROUP
_EARLY_DILATIONS, _LATE_DILATIONS = (1, 2, 4, 8), (16, 1)


class Prediction(NamedTuple):
    odds: Tensor
    """(item, frames, SOUNDS): the log-odds that a sound starts in this frame."""
    levels: Tensor
    """(item, frames, DRUMS): the log of its amplitude if it does, against the mixture's around it."""


class _Attention(nn.Module):
    """Lets each frame look at the frames most like it, wherever they are: a song repeats its drums."""

    def __init__(self, width: int, heads: int = 2, head_width: int = 24) -> None:
        super().__init__()
        self.heads = heads
        self.roles, self.output = Linear(width, 3 * heads * head_width), Linear(heads * head_width, width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.roles(normalised(x[:, :, 0])).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        gathered = functional.scaled_dot_product_attention(query, key, value)
        return x + self.output(gathered.transpose(1, 2).flatten(2))[:, :, None]


class DrumNetwork(NetworkPart):
    """Convolutions over 16 groups of bands, and then over the whole spectrum as one vector."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = Linear(_BAND_GROUP * (FEATURES + 2 * LEVEL_FEATURES), _BAND_WIDTH)
        self.places = nn.Parameter(torch.empty(_COARSE_BANDS, _BAND_WIDTH))
        self.bands = Stack(BandBlock(_BAND_WIDTH, dilation) for dilation in (1, 2))
        self.to_full = Linear(_COARSE_BANDS * _BAND_WIDTH, _WIDTH)
        self.early = Stack(FullBlock(_WIDTH, dilation) for dilation in _EARLY_DILATIONS)
        self.attention = _Attention(_WIDTH)
        self.late = Stack(FullBlock(_WIDTH, dilation) for dilation in _LATE_DILATIONS)
        self.exit = Linear(_WIDTH, SOUNDS + len(DRUMS))
        values = random_values(self, seed=0)
        values["exit.bias"][:SOUNDS] = -3.0
        start_from(self, values, pretrained=False)

    def forward(self, features: Tensor) -> Prediction:
        levels = features[..., :LEVEL_FEATURES]
        # Along the frames, which here are one axis further out than in a spectrogram.
        earlier, later, latest = shifts(levels, ALONG_TIME - 1, -2, 1, 4)
        features = torch.cat([features, 2 * (later - earlier), 2 * (later - latest)], -1)
        x = self.bands(self.entry(features.unflatten(2, (_COARSE_BANDS, -1)).flatten(3)) + self.places, None)
        x = self.early(self.to_full(normalised(x).flatten(2)[:, :, None]), None)
        x = self.exit(normalised(self.late(self.attention(x), None)))[:, :, 0]
        return Prediction(x[..., :SOUNDS], x[..., SOUNDS:])
