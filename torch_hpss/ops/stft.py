"""A centred, zero-padded STFT and its overlap-add inverse. Unlike `torch.istft`, neither reads values on the host."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .checks import MAX_N_FFT, HPSSError, whole
from .levels import drop_padding, existing
from .windows import Window, make_window, resolve_window


def overlap_add(frames: Tensor, window: Tensor, hop: int) -> Tensor:
    """Window (..., frames, n) and sum at steps of `hop`. The result is rounded up to whole hops."""
    count, size = frames.shape[-2:]
    overlap = -(-size // hop)
    if size % hop:
        frames, window = pad(frames, (0, -size % hop)), pad(window, (0, -size % hop))
    total = frames.new_zeros(*frames.shape[:-2], count + overlap - 1, hop)
    for shift, (piece, weight) in enumerate(zip(frames.split(hop, -1), window.split(hop))):
        total[..., shift : shift + count, :].addcmul_(piece, weight)
    return total.flatten(-2)


def real_fft(frames: Tensor) -> Tensor:
    """`rfft`, extended to the empty batch that MKL refuses."""
    if frames.numel() == 0:
        half = frames[..., : frames.shape[-1] // 2 + 1]
        return torch.complex(half, half)
    return torch.fft.rfft(frames)


def inverse_real_fft(spectra: Tensor, size: int) -> Tensor:
    if spectra.numel() == 0:
        return spectra.real[..., :1].expand(*spectra.shape[:-1], size)
    return torch.fft.irfft(spectra, size)


class _Analysis(torch.autograd.Function):
    """Frame, window and transform. The backward pass is a synthesis, several times as fast as autograd's."""

    generate_vmap_rule = True

    @staticmethod
    def forward(padded: Tensor, window: Tensor, hop: int) -> Tensor:
        return real_fft(padded.unfold(-1, window.shape[0], hop) * window)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.size, ctx.hop = inputs[0].shape[-1], inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (window,) = ctx.saved_tensors
        size = window.shape[0]
        # The inverse counts each bin twice, except those that are their own mirror image.
        bins = torch.arange(grad.shape[-1], device=grad.device)
        weights = torch.where((bins == 0) | (2 * bins == size), size, size / 2).to(window.dtype)
        total = overlap_add(inverse_real_fft(grad * weights, size), window, ctx.hop)
        return pad(total, (0, ctx.size - total.shape[-1])), None, None


class STFT:
    """The settings of a transform, with librosa's names and framing.

    With `cover_end`, one more frame is added wherever the signal ends between two frame centres. Without it,
    at half overlap, the last samples lie under a window's tail alone and a mask can magnify them without bound.
    """

    def __init__(
        self,
        n_fft: int,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Window = "hann",
        *,
        cover_end: bool = True,
    ) -> None:
        self.n_fft = whole("n_fft", n_fft, 4, MAX_N_FFT)
        self.win_length = self.n_fft if win_length is None else whole("win_length", win_length, 4, self.n_fft)
        self.hop_length = self.win_length // 4 if hop_length is None else whole("hop_length", hop_length)
        self.window = resolve_window(window, self.win_length)
        touches_zero = isinstance(window, str) and window in ("hann", "blackman", "bartlett")
        if self.hop_length > self.win_length - touches_zero:
            raise HPSSError(
                f"hop_length {self.hop_length} leaves gaps between windows of {self.win_length} samples; "
                "use half the window or less"
            )
        self._extra = self.hop_length - 1 if cover_end else 0

    def __repr__(self) -> str:
        return f"n_fft={self.n_fft}, hop_length={self.hop_length}"

    def count(self, length: Any) -> Any:
        """The number of frames for `length` samples, as an integer or a tensor."""
        return 1 + (length + self._extra - self.n_fft % 2) // self.hop_length

    def frames(self, lengths: Tensor | None) -> Tensor | None:
        """Each item's number of frames, shaped to broadcast against its spectrogram."""
        return None if lengths is None else self.count(lengths.clamp_min(1)).unsqueeze(-1)

    def taper(self, like: Tensor) -> Tensor:
        """The window, centred in `n_fft` samples."""
        spare = self.n_fft - self.win_length
        return pad(make_window(self.window, self.win_length, like), (spare // 2, spare - spare // 2))

    def forward(self, waveform: Tensor, frames: Tensor | None = None) -> Tensor:
        """(..., time) to (..., freq, frames), each frame contiguous in memory."""
        padded = pad(waveform, (self.n_fft // 2, self.n_fft // 2 + self._extra))
        tuned = padded.requires_grad and not torch.compiler.is_compiling()
        spectra = (_Analysis.apply if tuned else _Analysis.forward)(padded, self.taper(waveform), self.hop_length)
        return drop_padding(spectra.mT, frames)

    def inverse(self, spectrogram: Tensor, length: int, frames: Tensor | None = None) -> Tensor:
        """(..., freq, frames) to (..., length). Frames past `frames` must be zero."""
        window, count = self.taper(spectrogram), spectrogram.shape[-1]
        total = overlap_add(inverse_real_fft(spectrogram.mT, self.n_fft), window, self.hop_length)
        present = window.expand(count, -1) if frames is None else existing(frames, count).mT * window
        envelope = overlap_add(present, window, self.hop_length)
        kept = slice(self.n_fft // 2, self.n_fft // 2 + length)
        waveform = total[..., kept] / envelope[..., kept].clamp_min(1e-20)
        return waveform if waveform.shape[-1] == length else pad(waveform, (0, length - waveform.shape[-1]))


def window_size(seconds: float, sample_rate: int) -> int:
    """The length nearest `seconds` that is a multiple of 8 with no prime factor above 5, so its FFT is quick."""
    sizes = [8 * 2**a * 3**b * 5**c for a in range(16) for b in range(4) for c in range(3)]
    return min(sizes, key=lambda size: abs(size - seconds * sample_rate))
