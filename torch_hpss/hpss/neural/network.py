"""The first network of `neural`: a small U-Net. Tensors here are (item, frames, bands, channels)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...host.torch_state import is_captured
from ...networks.blocks import BandBlock, FullBlock, Linear, Stack, normalised, random_values, within
from ...ops.parameters import NetworkPart, start_from
from .features import BANDS, CUES, FEATURES, SINGLE_BINS

TAPS = 9
"""The filter on each single bin: a complex weight for each of its four neighbours, and an imaginary one for itself."""

FRAME_GROUP, _BAND_GROUP = 2, 4
_COARSE_BANDS = BANDS // _BAND_GROUP
_FINE_WIDTH, _COARSE_WIDTH, _FULL_WIDTH = 24, 64, 128
_FINE_DILATIONS, _COARSE_DILATIONS, _FULL_DILATIONS = (1,), (1, 2), (1, 2, 4, 8, 16)
REACH = 2 * sum(_FINE_DILATIONS) + FRAME_GROUP * (1 + 2 * sum(_COARSE_DILATIONS) + sum(_FULL_DILATIONS))
"""How many frames of features either side an output can depend on."""


class Prediction(NamedTuple):
    odds: Tensor
    """(item, frames, bands, 1 + CUES): the log-odds that a band is percussive, then the weight of each cue."""
    taps: Tensor
    """(item, frames, SINGLE_BINS, TAPS)."""


class MaskNetwork(NetworkPart):
    """From features, through a layer `entry`, to a `Prediction` by the layers `odds` and `taps`."""

    def _start_at_random(self, seed: int | None) -> None:
        if seed is not None:
            values = random_values(self, seed)
            for name in ("odds.weight", "odds.bias", "taps.weight", "taps.bias"):
                values[name] *= 0.05  # start near an even split with no filter
            start_from(self, values, pretrained=False)

    def hidden_matrices(self) -> list[Tensor]:
        """The weights between two hidden layers."""
        outer = ("entry.", "odds.", "taps.")
        return [p for name, p in self.named_parameters() if name.endswith(".weight") and not name.startswith(outer)]


class Network(MaskNetwork):
    """It works at three scales: 64 bands; 16 bands at half the frame rate; and the whole spectrum as one vector."""

    def __init__(self, seed: int | None = 0) -> None:
        """`seed` sets the starting values, leaving torch's global generator alone. With `None` there are none."""
        super().__init__()
        patch = FRAME_GROUP * _BAND_GROUP * _FINE_WIDTH
        self.entry = Linear(FEATURES, _FINE_WIDTH)
        self.fine_places = nn.Parameter(torch.empty(BANDS, _FINE_WIDTH))
        self.fine_down = Stack(BandBlock(_FINE_WIDTH, d) for d in _FINE_DILATIONS)
        self.to_coarse = Linear(patch, _COARSE_WIDTH)
        self.coarse_places = nn.Parameter(torch.empty(_COARSE_BANDS, _COARSE_WIDTH))
        self.coarse_down = Stack(BandBlock(_COARSE_WIDTH, d) for d in _COARSE_DILATIONS)
        self.to_full = Linear(_COARSE_BANDS * _COARSE_WIDTH, _FULL_WIDTH)
        self.full = Stack(FullBlock(_FULL_WIDTH, d) for d in _FULL_DILATIONS)
        self.from_full = Linear(_FULL_WIDTH, _COARSE_BANDS * _COARSE_WIDTH)
        self.coarse_up = Stack(BandBlock(_COARSE_WIDTH, d) for d in reversed(_COARSE_DILATIONS))
        self.from_coarse = Linear(_COARSE_WIDTH, patch)
        self.fine_up = Stack(BandBlock(_FINE_WIDTH, d) for d in reversed(_FINE_DILATIONS))
        self.odds, self.taps = Linear(_FINE_WIDTH, 1 + CUES), Linear(_FINE_WIDTH, TAPS)
        self._start_at_random(seed)

    def forward(self, features: Tensor, frames: Tensor | None) -> Prediction:
        """`frames`, (item, 1, 1), is how many each item has."""
        count = features.shape[1]
        groups = None if frames is None else (frames + FRAME_GROUP - 1) // FRAME_GROUP
        fine = self.fine_down(self.entry(features) + self.fine_places.to(features), frames)
        fine = _in_patches(within(fine, frames))
        coarse = self.to_coarse(fine.transpose(2, 3).flatten(3)) + self.coarse_places.to(features)
        coarse = self.coarse_down(coarse, groups)
        full = self.full(self.to_full(normalised(coarse).flatten(2)[:, :, None]), groups)
        coarse = self.coarse_up(coarse + self.from_full(normalised(full)).reshape(coarse.shape), groups)
        fine = fine + self.from_coarse(normalised(coarse)).unflatten(3, (FRAME_GROUP, -1)).transpose(2, 3)
        fine = self.fine_up(fine.flatten(1, 2).unflatten(3, (-1, _FINE_WIDTH)).flatten(2, 3)[:, :count], frames)
        return Prediction(self.odds(fine), self.taps(fine[:, :, :SINGLE_BINS]))


def _in_patches(x: Tensor) -> Tensor:
    """(item, group of frames, frame, group of bands, the channels of those bands)."""
    if is_captured() or x.shape[1] % FRAME_GROUP:  # a graph must serve any length
        x = functional.pad(x, (0, 0, 0, 0, 0, -x.shape[1] % FRAME_GROUP))
    return x.unflatten(2, (_COARSE_BANDS, _BAND_GROUP)).flatten(3).unflatten(1, (-1, FRAME_GROUP))
