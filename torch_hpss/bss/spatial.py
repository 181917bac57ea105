"""The levels of a multichannel method (matrices, spectrograms, waveforms), given its estimate."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..ops.checks import MAX_CHANNELS, HPSSError, check_int, refuse_unused
from ..ops.layer import Separation, Separator
from ..ops.levels import drop_padding, energy, full_precision, narrow, peak_scale, widen
from ..ops.masks import share
from ..ops.precision import float64_device
from ..ops.stft import STFT
from ..ops.windows import Window
from .checks import check_channels, check_spectrogram
from .damping import with_damped_gradient
from .demixing import Demixing, split_images

Callback = Callable[[int, Demixing], object]
"""Called with the index and the result so far after each iteration."""


def half_overlap(n_fft: int, hop_length: int | None, window: Window) -> STFT:
    """A transform whose hop is half the window unless given."""
    return STFT(n_fft, check_int("n_fft", n_fft) // 2 if hop_length is None else hop_length, None, window)


class SpatialSeparator(Separator):
    """A layer from (..., channel, time) to source images. Subclasses give `estimate`."""

    axes = ("channel", "time")
    pair_only = False
    exact_gradient = False  # for a layer that was pickled without it

    def __init__(self, stft: STFT, callback: Callback | None, exact_gradient: bool) -> None:
        super().__init__()
        self.stft, self.callback, self.exact_gradient = stft, callback, exact_gradient

    @property
    def most_channels(self) -> int:
        return 2 if self.pair_only else MAX_CHANNELS

    def estimate(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        """The demixing of (..., channel, freq, frames) whose level is near 1."""
        raise NotImplementedError

    def estimate_on_any_device(self, spectrogram: Tensor, frames: Tensor | None) -> Demixing:
        """`estimate` needs float64, so for a device that has none it runs on the CPU."""
        device = float64_device(spectrogram.device)
        spectrogram = spectrogram if self.exact_gradient else with_damped_gradient(spectrogram, frames)
        demixing = self.estimate(spectrogram.to(device), None if frames is None else frames.to(device))
        return Demixing(*(matrices.to(spectrogram.device) for matrices in demixing))

    def extra_repr(self) -> str:
        return repr(self.stft)

    def demixing(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Demixing:
        """Estimate the separation without applying it."""
        signal, _, ends = self.prepare(waveform, lengths)
        with full_precision(signal):
            return self._analyse(signal, ends)[1]

    def demix(self, waveform: Tensor, demixing: Demixing) -> Separation:
        """Apply a separation to any audio from the same microphones and positions."""
        signal, scale, _ = self.prepare(waveform, None)
        expected = (self.stft.n_fft // 2 + 1, signal.shape[-2], signal.shape[-2])
        if demixing.harmonic.shape[-3:] != expected:
            raise HPSSError(f"demixing must be (..., *{expected}) for this audio, got {tuple(demixing.harmonic.shape)}")
        with full_precision(signal):
            parts = self._invert(signal, self.stft.forward(signal), demixing, None)
        return Separation(*(narrow(part * scale, waveform.dtype) for part in parts))

    def spectrograms(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """The two complex images, (..., channel, freq, frames), with no inverse transform."""
        signal, scale, ends = self.prepare(waveform, lengths)
        with full_precision(signal):
            spectrogram, demixing = self._analyse(signal, ends)
            return split_images(demixing, spectrogram * scale.unsqueeze(-1))

    def masks(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Separation:
        """Each image's share of each bin's energy. The separation itself is a filter, not these masks."""
        signal, _, ends = self.prepare(waveform, lengths)
        harmonic = share(*map(energy, self.spectrograms(signal, lengths)))
        return Separation(*(drop_padding(mask, self.stft.frames(ends)) for mask in (harmonic, 1 - harmonic)))

    def separate(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
        return self._invert(signal, *self._analyse(signal, lengths), lengths)

    def _analyse(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, Demixing]:
        check_channels(type(self).__name__, signal.shape[-2], self.most_channels)
        frames = self.stft.frames(lengths)
        spectrogram = self.stft.forward(signal, frames)
        return spectrogram, self.estimate_on_any_device(spectrogram, frames)

    def _invert(self, signal: Tensor, spectrogram: Tensor, demixing: Demixing, lengths: Tensor | None) -> Separation:
        image = split_images(demixing, spectrogram).harmonic
        harmonic = self.stft.inverse(self.stft.real_ends(image), signal.shape[-1], self.stft.frames(lengths))
        return Separation(harmonic, signal - harmonic)


def on_spectrogram(
    build: Callable[..., SpatialSeparator], spectrogram: Tensor, demixing: bool, options: dict[str, Any]
) -> Any:
    """A layer's functional form: the two images of `spectrogram`, or with `demixing` what makes them."""
    check_spectrogram(spectrogram)
    refuse_unused({key: options.get(key) for key in ("n_fft", "hop_length", "window", "learnable")}, "on a spectrogram")
    layer = build(**options)
    check_channels(type(layer).__name__, spectrogram.shape[-3], layer.most_channels)
    spectrogram = widen(spectrogram)
    with full_precision(spectrogram):
        result = layer.estimate_on_any_device(spectrogram / peak_scale(spectrogram, 3), None)
        return result if demixing else split_images(result, spectrogram)
