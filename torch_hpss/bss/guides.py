"""One-channel separators that steer a demixing. They need a shorter window than its matrices do."""

import torch
from torch import Tensor

from ..hpss.neural.layer import NeuralHPSS, shipped_layer
from ..hpss.resampled import at_rate
from ..networks.frozen import FrozenNetwork
from ..ops.checks import HPSSError
from ..ops.layer import Separation, Separator
from ..ops.levels import drop_padding, energy
from ..ops.masks import steady_share
from ..ops.stft import STFT
from ..ops.unroll import recomputed
from .recording import Recording

GuidingLayer = FrozenNetwork[NeuralHPSS] | Separator
GUIDE_VERSION = 1
"""Of `neural`. With version 2, `array` scores lower and `tfmbss-neural` the same."""


def guiding_layer(guide: object, sample_rate: int) -> GuidingLayer:
    """A user's `guide` at this rate; or for `None`, the shipped network."""
    if guide is None:
        return shipped_layer(sample_rate, GUIDE_VERSION)
    if not isinstance(guide, Separator) or guide.axes != ("time",):
        raise HPSSError(
            f"guide must be one of our single-channel layers, or a model in torch_hpss.wrap; got {type(guide).__name__}"
        )
    return at_rate(guide, sample_rate)


class Guide:
    """Estimates the harmonic part of a recording's first microphone, as (..., freq, frames) of its transform `stft`."""

    def __init__(self, recording: Recording, stft: STFT) -> None:
        self.recording, self.stft = recording, stft
        self.count = recording.reference.shape[-1]
        self.length = max(1, (self.count - 1) * stft.hop_length)
        self.ends = None if recording.frames is None else (recording.frames[..., 0] - 1) * stft.hop_length

    def waveform(self, spectrogram: Tensor) -> Tensor:
        """From (..., source, freq, frames)."""
        signal = self.stft.inverse(self.stft.real_ends(spectrogram), self.length, self.recording.frames)
        return drop_padding(signal, self.ends)

    def spectrogram(self, waveform: Tensor) -> Tensor:
        return self.stft.forward(drop_padding(waveform, self.ends), self.recording.frames)[..., : self.count]


class ShortWindow(Guide):
    """It also sees the first `microphones` through the transform `short`."""

    def __init__(self, recording: Recording, stft: STFT, short: STFT, microphones: int = 1) -> None:
        super().__init__(recording, stft)
        self.short, self.short_frames = short, short.frames(self.ends)
        self.mixture = self.shortened(recording.spectrogram[..., :microphones, :, :])

    def shortened(self, spectrogram: Tensor) -> Tensor:
        return self.short.forward(self.waveform(spectrogram), self.short_frames)

    def lengthened(self, spectrogram: Tensor) -> Tensor:
        return self.spectrogram(self.short.inverse(spectrogram, self.length, self.short_frames))


class MedianGuide(ShortWindow):
    """A mask of what is steady in the harmonic output against what is broad in the percussive one."""

    def __init__(self, recording: Recording, stft: STFT, short: STFT, kernel_size: tuple[int, int]) -> None:
        super().__init__(recording, stft, short)
        self.kernel_size = kernel_size

    def from_mixture(self) -> Tensor:
        return self._masked(self.mixture, self.mixture)

    def from_outputs(self, outputs: Tensor) -> Tensor:
        """A better estimate, given (..., 2, freq, frames) that are mostly harmonic and mostly percussive."""
        steady = self.shortened(outputs[..., :1, :, :])
        return self._masked(steady, self.mixture - steady)

    def _masked(self, steady: Tensor, broad: Tensor) -> Tensor:
        mask = steady_share(energy(steady), energy(broad), self.kernel_size, self.short_frames)
        return self.lengthened(self.mixture * mask).squeeze(-3)


class NetworkGuide(Guide):
    """The layer `neural`, or a user's. It hears each output alone, and so finds what has leaked into either."""

    def __init__(self, recording: Recording, stft: STFT, layer: GuidingLayer) -> None:
        super().__init__(recording, stft)
        self.layer = layer if isinstance(layer, Separator) else layer.on_device_of(recording.planes)
        self.is_shipped = self.layer is not layer

    def from_mixture(self) -> Tensor:
        return self.harmonic_parts(self.recording.reference.unsqueeze(-3)).squeeze(-3)

    def from_outputs(self, outputs: Tensor) -> Tensor:
        return self.harmonic_parts(outputs).sum(-3)

    def harmonic_parts(self, outputs: Tensor) -> Tensor:
        """That of each of (..., source, freq, frames)."""
        lengths = None if self.ends is None else self.ends[..., 0, 0]
        waveforms = self.waveform(outputs).unsqueeze(-2)  # or a stereo model would take the two for a pair
        if self.recording.is_large and self.is_shipped:  # a user's layer may have effects that must not be repeated
            each = [recomputed(True, self.layer, x, lengths) for x in waveforms.split(1, -3)]
            parts = Separation(*(torch.cat(part, -3) for part in zip(*each)))
        else:
            parts = self.layer(waveforms, lengths)
        return self.spectrogram((parts.harmonic if len(parts) == 2 else waveforms - parts.percussive).squeeze(-2))
