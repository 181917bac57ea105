"""The network that gives each of `array`'s outputs to a part, frequency by frequency."""

import math

import torch
from torch import Tensor, nn

from ...networks.blocks import FullBlock, Linear, Stack, normalised, random_values
from ...ops.parameters import start_from
from .label_features import FEATURES

VERSION = 1
_WIDTH, _DILATIONS = 40, (1, 2, 4, 8, 16, 1)


class LabelNetwork(nn.Module):
    """Gated convolutions along frequency."""

    version = VERSION

    def __init__(self) -> None:
        super().__init__()
        self.entry, self.exit = Linear(FEATURES, _WIDTH), Linear(_WIDTH, 2)
        self.blocks = Stack(FullBlock(_WIDTH, dilation) for dilation in _DILATIONS)
        own_order = {"exit.bias": torch.tensor([2.0, -2.0])}  # start from the outputs' own order
        start_from(self, random_values(self, seed=0) | own_order, pretrained=False)

    def forward(self, features: Tensor) -> Tensor:
        """From (..., freq, FEATURES) to each output's share in the harmonic part, (..., freq, 2)."""
        *batch, bins, _ = features.shape
        x = self.entry(features.reshape(math.prod(batch), bins, 1, FEATURES))
        return self.exit(normalised(self.blocks(x, None))).sigmoid().reshape(*batch, bins, 2)
