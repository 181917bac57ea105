"""What every layer shares: checks, precision, level, padding, and the result types."""

from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from ..host.torch_state import allow_in_saved_exports
from .checks import check_waveform, item_lengths
from .compiling import CompiledWhole
from .levels import drop_padding, full_precision, narrow, peak_scale, widen
from .parameters import reset_submodules


class Separation(NamedTuple):
    """What a layer returns: the two parts, or their masks.

    Examples:
        >>> import torch, torch_hpss
        >>> parts = torch_hpss.MedianHPSS()(waveform := torch.randn(8000))
        >>> torch.allclose(parts.harmonic + parts.percussive, waveform, atol=1e-5)
        True
    """

    harmonic: Tensor
    """What lasts and has a pitch: voices, bass, chords and melodies."""
    percussive: Tensor
    """What is short and broad: drums, and with most methods the attacks of other instruments."""


class SeparationWithResidual(NamedTuple):
    harmonic: Tensor
    percussive: Tensor
    residual: Tensor


class SeparationWithVocal(NamedTuple):
    harmonic: Tensor
    percussive: Tensor
    vocal: Tensor


for _result in (Separation, SeparationWithResidual, SeparationWithVocal):
    allow_in_saved_exports(_result)


class Separator(CompiledWhole):
    """A waveform in, a named tuple of waveforms of the same shape out."""

    axes: tuple[str, ...] = ("time",)
    """The trailing axes that make one item."""

    result: Any = Separation

    sample_rate: int | None = None
    """Of the audio that it was made for, if it was told."""

    takes_padding = True
    """Whether an item of a padded batch gets exactly the result that it would get alone."""

    def reset_parameters(self) -> None:
        """Restore the constructor's values of all weights and learnable settings. Call it after `to_empty`."""
        reset_submodules(self)

    @property
    def context(self) -> int | None:
        """How many samples either side an output sample can depend on; `None` if on the whole recording."""
        return None

    @property
    def stride(self) -> int:
        """A shift of the input by a multiple of this many samples shifts the output alike."""
        return 1

    if TYPE_CHECKING:  # `nn.Module` types the result of a call as `Any`

        def __call__(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation: ...

    def forward(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Any:
        """Separate a waveform. Call the layer itself, as with any module.

        Args:
            waveform: (..., time), or (..., channel, time) for a multichannel layer, of any floating-point type.
            lengths: For a padded batch, where each item ends, in samples. An item then gets the result that it would
                get alone, and zeros after its end.

        Returns:
            A named tuple of parts, `harmonic` first and `percussive` second, each of the waveform's shape and type.
        """
        if self._compiles_whole():
            check_waveform(waveform, self.axes)
            item_lengths(lengths, waveform, len(self.axes))
            return self.result(*self._call_whole(waveform, lengths, [waveform.shape] * len(self.result._fields)))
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
