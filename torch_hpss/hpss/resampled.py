"""A layer that was made for one sample rate, on audio of another."""

import math
from typing import Any

from torch import Tensor

from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from ..ops.levels import drop_padding, full_precision, narrow, widen
from ..ops.resampling import periods, resample


def at_rate(layer: Separator, sample_rate: int) -> Separator:
    """`layer`, for audio of `sample_rate`. One that does not know its own rate is taken to suit any."""
    if isinstance(layer, Resampled):
        layer = layer.layer
    if layer.sample_rate in (None, sample_rate):
        return layer
    if layer.context is None:  # it keeps a state, or a demixing, that belongs to its own rate
        raise HPSSError(
            f"the {type(layer).__name__} was made for {layer.sample_rate} Hz, but the audio is at {sample_rate} Hz; "
            "make it for that rate, or resample the audio"
        )
    return Resampled(layer, sample_rate)


class Resampled(Separator):
    """Resamples the input for `layer`, and its parts back.

    What lies above the layer's band goes to the residual if there is one, and otherwise to the harmonic part.
    """

    sample_rate: int

    def __init__(self, layer: Separator, sample_rate: int) -> None:
        super().__init__()
        assert layer.sample_rate is not None
        self.layer, self.sample_rate, self.own_rate = layer, checks.rate(sample_rate), layer.sample_rate
        self.result, self.takes_padding = layer.result, layer.takes_padding

    @property
    def axes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.layer.axes

    @property
    def context(self) -> int:
        outer, inner, reach = periods(self.sample_rate, self.own_rate)
        return outer * (-(-(self.layer.context or 0) // inner) + 2 * reach)

    @property
    def stride(self) -> int:
        outer, inner, _ = periods(self.sample_rate, self.own_rate)
        return math.lcm(self.layer.stride, inner) // inner * outer

    def forward(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Any:
        checks.check_waveform(waveform)
        ends = checks.item_lengths(lengths, waveform, item_axes := len(self.axes))
        signal = drop_padding(widen(waveform), ends)
        own_ends = None if ends is None else -(-ends.flatten(-item_axes)[..., 0] * self.own_rate // self.sample_rate)
        with full_precision(signal):
            converted = resample(signal, self.sample_rate, self.own_rate)
        found = self.layer(converted, None if own_ends is None else own_ends.expand(signal.shape[:-item_axes]))
        rest = "residual" if "residual" in found._fields else "harmonic"
        with full_precision(signal):
            parts = {
                name: drop_padding(resample(part, self.own_rate, self.sample_rate)[..., : signal.shape[-1]], ends)
                for name, part in found._asdict().items()
                if name != rest
            }
        if rest in found._fields:
            parts[rest] = signal - sum(parts.values())
        return self.result(**{name: narrow(part, waveform.dtype) for name, part in parts.items()})
