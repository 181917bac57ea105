"""A centred, zero-padded STFT and its inverse. Unlike `torch.istft`, neither reads values on the host."""

from typing import Any

import torch
from torch import Tensor

from ..kernels import fast_form, fused, plain_form
from . import matrix_fft
from .blocks import apply_own_gradient
from .checks import MAX_N_FFT, HPSSError, check_int
from .constants import constant, one
from .framing import are_whole_hops, cut_frames, join_frames, restore_from_hops, under_envelope
from .levels import drop_padding, existing
from .windows import Taper, Window


def real_fft(frames: Tensor) -> Tensor:
    """`rfft`, extended to the empty batch that MKL refuses."""
    if frames.numel() == 0:
        half = frames[..., : frames.shape[-1] // 2 + 1]
        return torch.complex(half, half)
    return matrix_fft.rfft(frames) if matrix_fft.is_quicker_in_onnx(frames.shape[-1]) else torch.fft.rfft(frames)


def inverse_real_fft(spectra: Tensor, size: int) -> Tensor:
    """`irfft`, for `spectra` that have `real_ends`."""
    if spectra.numel() == 0:
        return spectra.real[..., :1].expand(*spectra.shape[:-1], size)
    return matrix_fft.irfft(spectra, size) if matrix_fft.is_quicker_in_onnx(size) else torch.fft.irfft(spectra, size)


@fused
def _weigh_parts(z: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    return torch.complex(z.real * real, z.imag * imag)


def real_ends(spectra: Tensor, size: int, weights: tuple[float, float] = (1.0, 1.0)) -> Tensor:
    """Zero the imaginary parts at 0 Hz and Nyquist of (..., freq), and weigh those two bins and the others.

    An inverse transform should ignore those parts, but cuFFT's does not at some sizes (PyTorch issue 154496).
    A real signal's spectrum has none, nor does it under a real mask.
    """
    return _weigh_parts(spectra, *_part_weights(spectra, spectra.shape[-1], size, weights))


@constant
def _part_weights(like: Tensor, bins: int, size: int, weights: tuple[float, float]) -> tuple[Tensor, Tensor]:
    ends = (2 * torch.arange(bins, device=like.device) % size == 0).to(like.real.dtype)
    others = (1 - ends) * weights[1]
    return torch.add(others, ends, alpha=weights[0]), others


class _Analysis(torch.autograd.Function):
    """Cut and transform. The backward pass is a synthesis, several times as fast as autograd's."""

    generate_vmap_rule = True

    @staticmethod
    def forward(signal: Tensor, window: Tensor, hop: int, count: int) -> Tensor:
        return real_fft(cut_frames(signal, window, hop, count))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.length, ctx.hop = inputs[0].shape[-1], inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        (window,) = ctx.saved_tensors
        size = window.shape[0]
        spectra = real_ends(grad, size, (size, size / 2))
        return _Synthesis.forward(spectra, window, ctx.hop, ctx.length), None, None, None


class _Synthesis(torch.autograd.Function):
    """Transform back and join. The backward pass is an analysis."""

    generate_vmap_rule = True

    @staticmethod
    def forward(spectra: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
        return join_frames(inverse_real_fft(spectra, window.shape[0]), window, hop, length)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.count, ctx.hop = inputs[0].shape[-2], inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        (window,) = ctx.saved_tensors
        size = window.shape[0]
        spectra = _Analysis.forward(grad, window * (2 / size), ctx.hop, ctx.count)
        ends = spectra[..., :: size // 2] if size % 2 == 0 else spectra[..., :1]
        ends.mul_(0.5)  # they are their own mirror image, and every other bin stands for two
        return spectra, None, None, None


def analyse(signal: Tensor, window: Tensor, hop: int, count: int) -> Tensor:
    """(..., time) to (..., count, freq), where frame i is centred on sample i * hop."""
    return apply_own_gradient(_Analysis, signal, window, hop, count)


@plain_form
def _restored(spectra: Tensor, frames: Tensor | None, window: Tensor, hop: int, length: int) -> Tensor:
    """The signal of (..., count, freq)."""
    count = spectra.shape[-2]
    windows = window.expand(count, -1) if frames is None else existing(frames, count).mT * window
    total = apply_own_gradient(_Synthesis, spectra, window, hop, length)
    return under_envelope(total, join_frames(windows, window, hop, length))


@fast_form(of=_restored, when=lambda spectra, _, window, *rest: are_whole_hops(len(window), spectra.shape[-2], *rest))
def _restored_from_hops(spectra: Tensor, frames: Tensor | None, window: Tensor, hop: int, length: int) -> Tensor:
    count = spectra.shape[-2]
    present = one(window).expand(count, 1) if frames is None else existing(frames, count).mT.to(window.dtype)
    return restore_from_hops(inverse_real_fft(spectra, len(window)), present, window, hop, length)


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
        self.n_fft = check_int("n_fft", n_fft, 4, MAX_N_FFT)
        self.win_length = self.n_fft if win_length is None else check_int("win_length", win_length, 4, self.n_fft)
        self.hop_length = self.win_length // 4 if hop_length is None else check_int("hop_length", hop_length)
        self.taper = Taper(window, self.win_length, self.n_fft)
        touches_zero = isinstance(window, str) and window in ("hann", "blackman", "bartlett")
        if self.hop_length > self.win_length - touches_zero:
            raise HPSSError(
                f"hop_length {self.hop_length} leaves gaps between windows of {self.win_length} samples; "
                "use half the window or less"
            )
        self._extra = self.hop_length - 1 if cover_end else 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "window" in state:  # as the first release pickled it
            state["taper"] = Taper(state.pop("window"), state["win_length"], state["n_fft"])
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return f"n_fft={self.n_fft}, hop_length={self.hop_length}"

    def count(self, length: Any) -> Any:
        """The number of frames for `length` samples, as an integer or a tensor."""
        return 1 + (length + self._extra - self.n_fft % 2) // self.hop_length

    def frames(self, lengths: Tensor | None) -> Tensor | None:
        """Each item's number of frames, shaped to broadcast against its spectrogram."""
        return None if lengths is None else self.count(lengths.clamp_min(1)).unsqueeze(-1)

    def forward(self, waveform: Tensor, frames: Tensor | None = None) -> Tensor:
        """(..., time) to (..., freq, frames), each frame contiguous in memory."""
        count = self.count(waveform.shape[-1])
        spectra = analyse(waveform, self.taper(waveform), self.hop_length, count)
        return drop_padding(spectra.mT, frames)

    def real_ends(self, spectrogram: Tensor) -> Tensor:
        """What a spectrogram needs before `inverse` if anything but a real mask has changed it."""
        return real_ends(spectrogram.mT, self.n_fft).mT

    def inverse(self, spectrogram: Tensor, length: int, frames: Tensor | None = None) -> Tensor:
        """(..., freq, frames) to (..., length). It must have `real_ends`, and frames past `frames` must be zero."""
        return _restored(spectrogram.mT, frames, self.taper(spectrogram), self.hop_length, length)


def window_size(seconds: float, sample_rate: int) -> int:
    """The length nearest `seconds` that is a multiple of 8 with no prime factor above 5, so its FFT is quick."""
    sizes = [8 * 2**a * 3**b * 5**c for a in range(16) for b in range(4) for c in range(3)]
    return min(sizes, key=lambda size: abs(size - seconds * sample_rate))
