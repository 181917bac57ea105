"""What every layer shares: checks, precision, level, padding, and the result types."""

from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils import _pytree

from .checks import check_waveform, item_lengths
from .levels import drop_padding, full_precision, narrow, peak_scale, widen


class Separation(NamedTuple):
    """Two parts, or their masks."""

    harmonic: Tensor
    percussive: Tensor


class SeparationWithResidual(NamedTuple):
    harmonic: Tensor
    percussive: Tensor
    residual: Tensor


class SeparationWithVocal(NamedTuple):
    harmonic: Tensor
    percussive: Tensor
    vocal: Tensor


for _result in (Separation, SeparationWithResidual, SeparationWithVocal):  # or `torch.export.save` refuses them
    _pytree._register_namedtuple(_result, serialized_type_name=f"torch_hpss.{_result.__name__}")


class Separator(nn.Module):
    """A waveform in, a named tuple of waveforms of the same shape out."""

    axes: tuple[str, ...] = ("time",)
    """The trailing axes that make one item."""

    result: Any = Separation

    @property
    def context(self) -> int | None:
        """How many samples either side an output sample can depend on; `None` if on the whole recording."""
        return None

    @property
    def stride(self) -> int:
        """A shift of the input by a multiple of this many samples shifts the output alike."""
        return 1

    def forward(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Any:
        """Separate `waveform`. With `lengths`, each item ends there: it equals its result alone, then zeros."""
        signal, scale, ends = self.prepare(waveform, lengths)
        with full_precision(signal):
            parts = self.separate(signal, ends)
        return self.result(*(narrow(drop_padding(part, ends) * scale, waveform.dtype) for part in parts))

    def prepare(self, waveform: Tensor, lengths: Tensor | list[int] | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """The checked waveform at a peak near 1, the scale that restores it, and broadcastable lengths."""
        check_waveform(waveform, self.axes)
        ends = item_lengths(lengths, waveform, len(self.axes))
        signal = drop_padding(widen(waveform), ends)
        scale = peak_scale(signal, len(self.axes))
        return signal / scale, scale, ends

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        """The parts of a prepared signal."""
        raise NotImplementedError
