"""The live network: the U-Net of `neural`, made causal. Tensors here are (item, frames, bands, channels)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ....networks.blocks import Conv2d, Linear, normalised
from ...neural.features import BANDS, CUES, SINGLE_BINS
from ...neural.network import MaskNetwork, Prediction
from .features import FEATURES
from .memory import Memory

LOOKAHEADS = (0, 2, 6)
"""Those that it was trained for."""
MOST_FUTURE = max(LOOKAHEADS) - 1
TAP_FRAMES = (1, -1, 2, -2, 4, -4)
TAPS = 2 * (2 + len(TAP_FRAMES)) + 1
"""The filter on each single bin: a complex weight for the bins above and below, and for the bin itself at each of
`TAP_FRAMES`; and last an imaginary one for the bin as it is."""

_BAND_GROUP = 4
_COARSE_BANDS = BANDS // _BAND_GROUP
_FINE_WIDTH, _COARSE_WIDTH, _FULL_WIDTH = 32, 64, 128
_COARSE_DILATIONS, _FULL_DILATIONS = (1, 3), (2, 4, 8, 16, 32)
REACH = 2 + MOST_FUTURE + 2 * sum(_COARSE_DILATIONS) + 2 * sum(_FULL_DILATIONS)
"""How many earlier frames of features an output can depend on."""


def future_frames(lookahead: int) -> int:
    """How many later frames the network hears before it answers for one. The rest of `lookahead` is in the window."""
    return max(lookahead - 1, 0)


def _convolve(layer: Conv2d, x: Tensor, *taps: int) -> Tensor:
    """There is no result for the frames that only lead in."""
    return layer(x.permute(0, 3, 1, 2), *taps).permute(0, 2, 3, 1)


class _BandBlock(nn.Module):
    """A gated residual convolution over three bands, of this frame and an earlier one."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.convolution = Conv2d(width, width, (2, 3), padding=(0, 1), dilation=(dilation, 1))
        self.output = Linear(width // 2, width)

    def forward(self, x: Tensor, memory: Memory, name: str) -> Tensor:
        frames = memory.with_past(name, normalised(x), self.convolution.dilation[0])
        return x + self.output(functional.glu(_convolve(self.convolution, frames)))


class _FullBlock(nn.Module):
    """A gated residual convolution over this frame and two earlier ones, of the whole spectrum."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.convolution, self.output = Linear(3 * width, 2 * width), Linear(width, width)

    def forward(self, x: Tensor, memory: Memory, name: str) -> Tensor:
        frames = memory.delayed(name, normalised(x), 2 * self.dilation, self.dilation, 0)
        return x + self.output(functional.glu(self.convolution(torch.cat(frames, -1))))


class _Stack(nn.ModuleList):
    def forward(self, x: Tensor, memory: Memory, name: str) -> Tensor:
        for number, block in enumerate(self):
            x = block(x, memory, f"{name}_{number}")
        return x


class LiveNetwork(MaskNetwork):
    """It works at three scales: 64 bands; 16 bands; and the whole spectrum as one vector.

    Later frames come in at one place, after the first block. All else looks back alone.
    """

    def __init__(self, seed: int | None = 0) -> None:
        """`seed` sets the starting values, leaving torch's global generator alone. With `None` there are none."""
        super().__init__()
        patch, frames = _BAND_GROUP * _FINE_WIDTH, 1 + MOST_FUTURE
        self.entry = Linear(FEATURES, _FINE_WIDTH)
        self.fine_places = nn.Parameter(torch.empty(len(LOOKAHEADS), BANDS, _FINE_WIDTH))
        self.fine_down = _Stack([_BandBlock(_FINE_WIDTH, 1)])
        self.from_future = Conv2d(_FINE_WIDTH, _FINE_WIDTH, (frames, 1))
        self.to_coarse = Conv2d(_FINE_WIDTH, _COARSE_WIDTH, (frames, _BAND_GROUP), stride=(1, _BAND_GROUP))
        self.coarse_places = nn.Parameter(torch.empty(len(LOOKAHEADS), _COARSE_BANDS, _COARSE_WIDTH))
        self.coarse_down = _Stack(_BandBlock(_COARSE_WIDTH, d) for d in _COARSE_DILATIONS)
        self.to_full = Linear(_COARSE_BANDS * _COARSE_WIDTH, _FULL_WIDTH)
        self.full = _Stack(_FullBlock(_FULL_WIDTH, d) for d in _FULL_DILATIONS)
        self.from_full = Linear(_FULL_WIDTH, _COARSE_BANDS * _COARSE_WIDTH)
        self.coarse_up = _Stack(_BandBlock(_COARSE_WIDTH, d) for d in reversed(_COARSE_DILATIONS))
        self.from_coarse = Linear(_COARSE_WIDTH, patch)
        self.fine_up = _Stack([_BandBlock(_FINE_WIDTH, 1)])
        self.odds, self.taps = Linear(_FINE_WIDTH, 1 + CUES), Linear(_FINE_WIDTH, TAPS)
        self._start_at_random(seed)

    def forward(self, features: Tensor, memory: Memory, lookahead: int) -> Prediction:
        """For the frames that came `future_frames(lookahead)` before those of `features`."""
        which, future = LOOKAHEADS.index(lookahead), future_frames(lookahead)
        fine = self.fine_down(self.entry(features) + self.fine_places[which].to(features), memory, "fine_down")
        heard = memory.with_past("fine", fine, future)
        coarse = _convolve(self.to_coarse, heard, 1 + future) + self.coarse_places[which].to(features)
        coarse = self.coarse_down(coarse, memory, "coarse_down")
        full = self.full(self.to_full(normalised(coarse).flatten(2)), memory, "full")
        coarse = self.coarse_up(coarse + self.from_full(normalised(full)).reshape(coarse.shape), memory, "coarse_up")
        fine = heard[:, : features.shape[1]] + _convolve(self.from_future, heard, 1 + future)
        fine = self.fine_up(fine + self.from_coarse(normalised(coarse)).reshape(fine.shape), memory, "fine_up")
        return Prediction(self.odds(fine), self.taps(fine[:, :, :SINGLE_BINS]))
