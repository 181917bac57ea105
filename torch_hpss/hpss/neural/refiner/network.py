"""The refiner as a whole: from the first network's estimate to a better one."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ....kernels import fused, stacked
from ....networks.blocks import random_values
from ....ops.levels import FREQ
from ....ops.parameters import start_from
from ..features import with_bins
from . import repeats
from .gate import Gate
from .low_band import HOP, WINDOW, envelopes, low_waveform, membership
from .stage import Design, Stage

_DESIGNS = (Design(256, 48, (1, 2), 96, (1, 2, 4, 8)), Design(128, 40, (2,), 64, (1, 4)))
"""A window of 186 ms, and then one of 93 ms."""
_REPEATS_REACH = repeats.RATE_DIVISOR * (repeats.DISTANCE + repeats.SIZE)
REACH = (_REPEATS_REACH + sum(design.reach for design in _DESIGNS) + WINDOW) // HOP
"""How many frames of the first estimate, either side, a frame of the refined one can depend on."""
FRAME_GROUP = repeats.RATE_DIVISOR * repeats.HOP // HOP
"""A shift by this many frames shifts the result alike."""


class Heard(NamedTuple):
    """What the refiner takes of the first estimate."""

    parts: Tensor
    """(item, 2, time): the harmonic and the percussive low band."""
    repeats: Tensor
    """(item, REPEATS, time / 2)."""
    envelopes: Tensor
    """(item, 2, BANDS, frames)."""


class Refiner(nn.Module):
    def __init__(self, seed: int | None = 0) -> None:
        """With a `seed`, it starts as a refiner that changes next to nothing. With `None` it has no values."""
        super().__init__()
        self.stages, self.gate = nn.ModuleList(map(Stage, _DESIGNS)), Gate()
        if seed is not None:
            values = random_values(self, seed)
            start_from(self, values | {name: 0 * x for name, x in values.items() if ".exit." in name}, pretrained=False)

    def hidden_matrices(self) -> list[Tensor]:
        """The weights that lead to a hidden layer."""
        return [p for name, p in self.named_parameters() if name.endswith(".weight") and ".exit." not in name]

    def forward(
        self, heard: Heard, frames: Tensor | None = None, precision: torch.dtype | None = None
    ) -> tuple[Tensor, Tensor]:
        """What to add to the percussive low band, (item, time); and then the gate's gains, (item, BANDS, frames)."""
        parts, precision = heard.parts, precision or heard.parts.dtype
        lengths, moved = None if frames is None else frames[:, 0] * HOP, None
        for stage in self.stages:
            if moved is not None:
                parts = stacked(_after_moving, *heard.parts.unbind(1), moved, dim=1)
            change = stage(parts, heard.repeats, heard.envelopes, lengths, precision)
            moved = change if moved is None else moved + change
        assert moved is not None
        return moved, self.gate(heard.envelopes, frames, precision)


@fused
def _after_moving(harmonic: Tensor, percussive: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
    return harmonic - moved, percussive + moved


@fused
def _both_parts(z: Tensor, mask: Tensor, correction: Tensor) -> tuple[Tensor, Tensor]:
    percussive = z * mask + correction
    return z - percussive, percussive


def what_is_heard(spectrogram: Tensor, mask: Tensor, correction: Tensor, frames: Tensor | None = None) -> Heard:
    """Of (item, freq, frames) tensors, which must be zero past `frames`, (item, 1, 1), but for the mask."""
    low = with_bins(spectrogram.mT, correction.shape[FREQ]).mT
    lowest = stacked(_both_parts, low.mT, mask[:, : correction.shape[FREQ]].mT, correction.mT, dim=1).mT
    of_parts = None if frames is None else frames[:, None]
    slow = low_waveform(lowest, of_parts, WINDOW // repeats.RATE_DIVISOR)
    return Heard(
        low_waveform(lowest, of_parts),
        repeats.repeats(slow, None if frames is None else frames * (HOP // repeats.RATE_DIVISOR)),
        envelopes(spectrogram, mask, lowest, membership(spectrogram)),
    )
