"""Harmonic and percussive spectrograms as input channels for a network."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..host.warnings import warn
from ..ops import checks
from ..ops.checks import HPSSError
from ..ops.compiling import CompiledWhole
from ..ops.levels import full_precision, narrow
from ..ops.mel import mel_triangles
from .masking import MaskingSeparator
from .median import MedianHPSS

SCALES = ("magnitude", "log", "mel", "log-mel")


class HPSSFeatures(CompiledWhole):
    """The mixture's magnitudes under each part's mask, as input channels for a network.

    For most separators these are the magnitudes of the parts' `spectrograms`. `neural` also corrects the phases of
    its lowest bins, which no mask can do, so its features lie 10 to 20% from those magnitudes. `FrontEnd` gives
    features of the parts themselves.

    Args:
        separator: A single-channel layer with one STFT; `MedianHPSS()` if not given.
        scale: "magnitude"; "log", its natural logarithm; "mel", magnitudes through mel filters; or "log-mel".
        n_mels: For the mel scales. 128 bands if not given.
        sample_rate: For the mel scales. The separator's if not given.
        floor: Added before a logarithm. 1e-5 if not given.

    Returns:
        When called on a (..., time) waveform, one tensor of shape (..., 2, bands, frames), harmonic and then
        percussive.

    Examples:
        >>> import torch, torch_hpss
        >>> features = torch_hpss.HPSSFeatures(scale="log-mel", n_mels=64, sample_rate=16000)
        >>> features(torch.randn(3, 16000)).shape
        torch.Size([3, 2, 64, 32])
    """

    def __init__(
        self,
        separator: MaskingSeparator | None = None,
        *,
        scale: str = "magnitude",
        n_mels: int | None = None,
        sample_rate: int | None = None,
        floor: float | None = None,
    ) -> None:
        super().__init__()
        self.separator = MedianHPSS() if separator is None else separator
        if not isinstance(self.separator, MaskingSeparator):
            raise HPSSError(f"separator must be a single-channel layer with one STFT, got {type(separator).__name__}")
        self.scale = checks.one_of("scale", scale, SCALES)
        own_rate = self.separator.sample_rate
        rate = own_rate if sample_rate is None else checks.rate(sample_rate)
        if "mel" in scale and rate is None:
            raise HPSSError(f"scale {scale!r} needs sample_rate")
        if own_rate not in (None, rate):
            warn(
                f"HPSSFeatures was given a sample_rate of {rate} Hz, but its separator was made for {own_rate} Hz. "
                "Give the separator the audio's rate; HPSSFeatures then needs none"
            )
        unused = {"n_mels": None if "mel" in scale else n_mels, "floor": None if "log" in scale else floor}
        checks.refuse_unused(unused, f"with scale {scale!r}")
        self.n_mels = checks.check_int("n_mels", 128 if n_mels is None else n_mels, 1, 4096)
        self.sample_rate = rate or 0
        self.floor = checks.number("floor", 1e-5 if floor is None else floor)

    def reset_parameters(self) -> None:
        """Restore the separator's starting values. Call it after `to_empty`."""
        self.separator.reset_parameters()

    def frame_counts(self, lengths: Tensor | list[int]) -> Tensor:
        """How many frames belong to each item of a padded batch, for a mask or a packed sequence.

        Args:
            lengths: Each item's number of samples.

        Returns:
            Whole numbers, with the shape and device of `lengths`.

        Examples:
            >>> import torch_hpss
            >>> torch_hpss.HPSSFeatures().frame_counts([16000, 4000])
            tensor([32,  8])
        """
        samples = torch.as_tensor(lengths)
        checks.check_whole_lengths(samples)
        return torch.where(samples > 0, self.separator.stft.count(samples.long()), 0)

    if TYPE_CHECKING:

        def __call__(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Tensor: ...

    def forward(self, waveform: Tensor, lengths: Tensor | list[int] | None = None) -> Tensor:
        """Frames past an item's length hold what silence gives."""
        if self._compiles_whole():
            checks.check_waveform(waveform, self.separator.axes)
            checks.item_lengths(lengths, waveform, len(self.separator.axes))
            stft = self.separator.stft
            bands = self.n_mels if "mel" in self.scale else stft.n_fft // 2 + 1
            shape = (*waveform.shape[:-1], 2, bands, stft.count(waveform.shape[-1]))
            return self._call_whole(waveform, lengths, [shape])[0]
        masks, spectrogram, level = self.separator.analyse(waveform, lengths)
        features = torch.stack(masks, -3) * (spectrogram.abs() * level).unsqueeze(-3)
        if "mel" in self.scale:
            n_fft, rate = self.separator.stft.n_fft, self.sample_rate
            with full_precision(features):
                triangles, widths = mel_triangles(features, self.n_mels, n_fft, rate, 0.0, rate / 2)
                features = (triangles * 2 / widths) @ features
        return narrow((features + self.floor).log() if "log" in self.scale else features, waveform.dtype)
