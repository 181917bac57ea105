"""The three levels of a single-channel method (masks, spectrograms, waveforms), given its masks."""

from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import has_values, is_captured
from ..kernels import fused, is_unaltered
from ..ops.blocks import block_elements, in_blocks
from ..ops.checks import HPSSError, check_tensor
from ..ops.layer import Separation, Separator
from ..ops.levels import drop_padding, energy, full_precision, narrow, peak_scale, scaled, widen
from ..ops.settings import Settings
from ..ops.stft import STFT


def refuse_negative(spectrogram: Tensor) -> None:
    """Magnitudes are never negative, and decibels are. Only a CPU's values can be looked at without a stall."""
    can_look = spectrogram.is_cpu and not spectrogram.is_complex() and has_values(spectrogram) and spectrogram.numel()
    if can_look and not spectrogram.amin() >= 0 and (spectrogram < 0).any():  # `amin` is quick, but fails on a NaN
        raise HPSSError("spectrogram has negative values; give magnitudes or complex values, not decibels")


def level_spectrogram(spectrogram: Tensor) -> tuple[Tensor, Tensor]:
    """A checked spectrogram at a peak near 1, and the scale that restores it."""
    check_tensor("spectrogram", spectrogram, ("freq", "frames"), allow_complex=True)
    refuse_negative(spectrogram)
    wide = widen(spectrogram)
    scale = peak_scale(wide, 2)
    return wide / scale, scale


@fused
def _both_parts(spectrogram: Tensor, harmonic: Tensor) -> tuple[Tensor, Tensor]:
    return spectrogram * harmonic, spectrogram * (1 - harmonic)


def apply_masks(spectrogram: Tensor, harmonic: Tensor, percussive: Tensor | None, mask: bool) -> Separation:
    """What a functional form returns. `percussive` of `None` is the rest of each bin."""
    if percussive is None and not mask:
        return Separation(*(narrow(part, spectrogram.dtype) for part in _both_parts(spectrogram, harmonic)))
    masks = (harmonic, 1 - harmonic if percussive is None else percussive)
    if mask:
        return Separation(*(m.to(spectrogram.real.dtype) for m in masks))
    return Separation(*(narrow(scaled(spectrogram, m), spectrogram.dtype) for m in masks))


class MaskingSeparator(Separator):
    """A layer that masks one spectrogram. Subclasses give `reach`, and `estimate` or `masks_of`."""

    piece_bins = 2**20
    """Bins a CPU takes through the whole path at once: few enough that no temporary needs fresh pages."""

    settings: Settings

    def __init__(self, stft: STFT) -> None:
        super().__init__()
        self.stft = stft

    @property
    def reach(self) -> int:
        """How many frames either side a mask value can depend on."""
        raise NotImplementedError

    def estimate(self, energies: Tensor, frames: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The harmonic mask from |X|^2, and the percussive mask unless it is the rest of each bin."""
        raise NotImplementedError

    def masks_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """`estimate`, for a subclass that needs more than the energies."""
        return self.estimate(energy(spectrogram), self.stft.frames(lengths))

    def parts_of(self, signal: Tensor, spectrogram: Tensor, lengths: Tensor | None) -> list[Tensor]:
        """One spectrogram for each mask."""
        return [scaled(spectrogram, mask) for mask in self.masks_of(signal, spectrogram, lengths) if mask is not None]

    @property
    def context(self) -> int:
        return self.reach * self.stft.hop_length + self.stft.n_fft

    @property
    def stride(self) -> int:
        return self.stft.hop_length

    @property
    def takes_rows_apart(self) -> bool:
        """Whether several calls, each on some rows of a batch, are the same as one call to whoever looks on."""
        return len(self.axes) == 1 and not self._shapes_by_item() and all(map(is_unaltered, self.modules()))

    @property
    def _joint_axes(self) -> int:
        """How many trailing axes of a waveform `parts_of` needs together."""
        return 1

    def extra_repr(self) -> str:
        return repr(self.stft)

    def prepare(self, waveform: Tensor, lengths: Tensor | list[int] | None) -> tuple[Tensor, Tensor, Tensor | None]:
        prepared = super().prepare(waveform, lengths)
        for name, shape in self._shapes_by_item().items():
            whole = (*waveform.shape[:-1], self.stft.n_fft // 2 + 1, self.stft.count(waveform.shape[-1]))
            if len(shape) > len(whole) or any(own not in (1, size) for own, size in zip(shape[::-1], whole[::-1])):
                raise HPSSError(f"{name} of shape {tuple(shape)} does not broadcast to the spectrogram's shape {whole}")
        return prepared

    def _shapes_by_item(self) -> dict[str, torch.Size]:
        return self.settings.shapes_by_item() if isinstance(getattr(self, "settings", None), Settings) else {}

    def masks(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """The two masks, (..., freq, frames), with no inverse transform."""
        return self.analyse(waveform, lengths)[0]

    def spectrograms(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """The two complex spectrograms, (..., freq, frames), with no inverse transform."""
        masks, spectrogram, scale = self.analyse(waveform, lengths)
        return Separation(*(spectrogram * (mask * scale) for mask in masks))

    def analyse(self, waveform: Tensor, lengths: Tensor | list[int] | None) -> tuple[Separation, Tensor, Tensor]:
        """The masks, the spectrogram at a level near 1, and the scale that restores it."""
        signal, scale, ends = self.prepare(waveform, lengths)
        frames = self.stft.frames(ends)
        with full_precision(signal):
            spectrogram = self.stft.forward(signal, frames)
            masks = apply_masks(spectrogram, *self.masks_of(signal, spectrogram, ends), mask=True)
        return Separation(*(drop_padding(mask, frames) for mask in masks)), spectrogram, scale.unsqueeze(-1)

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        if lengths is not None or is_captured() or self._shapes_by_item():
            parts: Any = self._invert(signal, lengths)
        else:
            budget = block_elements(signal, self.piece_bins) * 2 * self.stft.hop_length // self.stft.n_fft
            rows = signal.reshape(-1, *signal.shape[-self._joint_axes :])
            parts = in_blocks(self._invert, rows, halo=self.context, max_elements=budget, multiple=self.stride)
            parts = [part.reshape(signal.shape) for part in parts]
        rest: Any = signal - parts[0] if len(parts) == 1 else signal - parts[0] - parts[1]
        if len(parts) == 1:  # the percussive part is the rest, which leaves no residual
            parts, rest = [parts[0], rest], None
        if len(self.result._fields) == 2:
            return tuple(parts)
        return *parts, torch.zeros_like(signal) if rest is None else rest

    def _invert(self, signal: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        """One waveform for each mask: parts that add up need only one inverse transform."""
        frames = self.stft.frames(lengths)
        parts = self.parts_of(signal, self.stft.forward(signal, frames), lengths)
        return [self.stft.inverse(part, signal.shape[-1], frames) for part in parts]
