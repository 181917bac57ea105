"""An augmentation that makes the percussive part louder or quieter."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..ops import checks
from ..ops.checks import HPSSError, Pair
from ..ops.layer import Separator
from ..ops.levels import drop_padding, narrow, widen
from .clips import Lengths
from .hosting import given_layer, layer_and_rate

_MOST_DB = 120.0


class Remix(nn.Module):
    """In training mode, gives the percussive part of each item a random gain. In evaluation mode it changes nothing.

    The gains come from torch's generator for the waveform's device. The result is not clipped, so it can exceed 1.

    Args:
        layer: Any of our layers, or a model in `wrap`. `None` means `MedianHPSS()`. `neural` finds drums alone, so on
            speech or a solo instrument it leaves nothing to remix.
        percussive_db: The least and the greatest gain, between which it is uniform in dB; or one fixed gain.
        p: The chance that an item is changed.
        sample_rate: Of the audio, if the layer was made for another.

    Returns:
        When called on (time,), (batch, time) or (..., channel, time), a waveform of that shape. The channels of an
        item share its gain, so give one stereo clip to a single-channel layer as (1, 2, time).

    Examples:
        >>> import torch, torch_hpss
        >>> remix, clips = torch_hpss.Remix(torch_hpss.MedianHPSS(), p=1.0), torch.randn(4, 8000)
        >>> torch.equal(remix(clips), clips), torch.equal(remix.eval()(clips), clips)
        (False, True)
    """

    def __init__(
        self,
        layer: Separator | None = None,
        *,
        percussive_db: Pair[float] = (-12.0, 12.0),
        p: float = 0.5,
        sample_rate: int | None = None,
    ) -> None:
        super().__init__()
        self.layer, self.p = given_layer(layer), float(checks.number("p", p, 0.0, 1.0, closed=True))
        if sample_rate is not None:
            self.layer = layer_and_rate(self.layer, sample_rate, "Remix")[0]
        if isinstance(percussive_db, (tuple, list)) and len(percussive_db) != 2:
            raise HPSSError(f"percussive_db must be one gain, or the least and the greatest, got {percussive_db}")
        bounds = checks.pair("percussive_db", percussive_db)
        low, high = (float(checks.number("percussive_db", x, -_MOST_DB, _MOST_DB, closed=True)) for x in bounds)
        if low > high:
            raise HPSSError(f"percussive_db must give the least gain first, got {percussive_db}")
        self.percussive_db = low, high

    def reset_parameters(self) -> None:
        """Restore the layer's starting values. Call it after `to_empty`."""
        self.layer.reset_parameters()

    def extra_repr(self) -> str:
        return f"percussive_db={self.percussive_db}, p={self.p}"

    if TYPE_CHECKING:

        def __call__(self, waveform: Tensor, lengths: Lengths = None) -> Tensor: ...

    def forward(self, waveform: Tensor, lengths: Lengths = None) -> Tensor:
        """The layer runs on every item, chosen or not, so that under DDP each of its weights always gets a gradient."""
        checks.check_waveform(waveform, self.layer.axes)
        ends = checks.item_lengths(lengths, waveform, len(self.layer.axes))
        if not self.training:
            return waveform
        signal, item_axes = drop_padding(widen(waveform), ends), 2 if waveform.ndim > 2 else len(self.layer.axes)
        shape, (low, high) = (2, *waveform.shape[:-item_axes], *(1,) * item_axes), self.percussive_db
        luck, place = torch.rand(shape, device=signal.device, dtype=torch.float32).to(signal.dtype).unbind()
        more = torch.where(luck < self.p, torch.expm1((low + (high - low) * place) * (math.log(10) / 20)), 0)
        return narrow(signal + more * self.layer(signal, lengths).percussive, waveform.dtype)
