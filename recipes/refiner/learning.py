"""The refiner's loss and its score."""

from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_hpss.hpss.neural.refiner.low_band import HOP
from torch_hpss.hpss.neural.refiner.network import Heard, Refiner

from .clips import Clips

_WINDOW = 1024
"""Samples of the low band in a window of the loss: 0.74 s."""
_LEAST_RATIO = 1e-6
"""Under a closed gate the error is a difference of nearly equal sums, which may round to less than zero."""


def _windows(x: Tensor, size: int = _WINDOW) -> Tensor:
    return x[..., : x.shape[-1] // size * size].unflatten(-1, (-1, size)).mean(-1)


def errors(refiner: Refiner | None, clips: Clips) -> Tensor:
    """(item, window): the mean square of the error over the whole spectrum, with this refiner or with none."""
    percussive, upper = clips.parts[:, 1], clips.upper_error
    if refiner is not None:
        change, gains = refiner(Heard(*clips[:3]))
        percussive = (percussive + change) * interpolate(gains[:, :1], scale_factor=HOP, mode="linear")[:, 0]
        cut = 1 - gains
        upper = upper + (cut * (cut * clips.envelopes[:, 1] - 2 * clips.overlap))[:, 2:].sum(1)
    return _windows((percussive - clips.truth).square()) + _windows(upper, _WINDOW // HOP)


def loss(refiner: Refiner, clips: Clips) -> Tensor:
    """The error in decibels. It levels off 40 dB under the mixture, so it is finite where a part is silent."""
    heard = _windows(clips.parts.sum(1).square()) + _windows(clips.envelopes[:, :, 2:].sum((1, 2)), _WINDOW // HOP)
    heard = heard + 0.05 * heard.mean(-1, keepdim=True) + 1e-10
    return 10 * (errors(refiner, clips) / heard + 1e-4).log10().mean()


@torch.no_grad()
def gain(refiner: Refiner, songs: Sequence[Clips]) -> float:
    """Decibels of SDR over the first stage: the median over a song's windows, and then the mean over songs."""
    ratios = ((errors(refiner, song) / errors(None, song)).clamp_min(_LEAST_RATIO) for song in songs)
    return fmean(float(-10 * ratio.log10().nanquantile(0.5)) for ratio in ratios)
