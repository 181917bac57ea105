"""Fourier transforms as two small matrix products. onnxruntime's own is slow unless its size is a power of two."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.torch_state import is_for_onnx

_LARGEST_MATRIX = 1024


def is_quicker_in_onnx(size: int) -> bool:
    """Whether an ONNX model is being exported, and should take a transform of this size from here."""
    return is_for_onnx() and size & (size - 1) != 0 and _factors(size)[1] <= _LARGEST_MATRIX


def rfft(frames: Tensor) -> Tensor:
    bins = frames.shape[-1] // 2 + 1
    real, imag = _transform(frames, None)
    return torch.complex(real[..., :bins], imag[..., :bins])


def irfft(spectra: Tensor, size: int) -> Tensor:
    """The real part of the conjugate's forward transform, with each bin counted once more for its mirror image."""
    bins = torch.arange(spectra.shape[-1], device=spectra.device)
    weights = torch.where(2 * bins % size == 0, 1 / size, 2 / size)
    real, imag = (pad(part * weights, (0, size - len(bins))) for part in (spectra.real, -spectra.imag))
    return _transform(real, imag)[0]


def _factors(size: int) -> tuple[int, int]:
    rows = max(factor for factor in range(1, math.isqrt(size) + 1) if size % factor == 0)
    return rows, size // rows


def _turns(rows: int, columns: int, period: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of exp(-2 pi i row column / period)."""
    products = torch.arange(rows, device=like.device)[:, None] * torch.arange(columns, device=like.device) % period
    angles = products.to(like.dtype) * (-2 * math.pi / period)
    return angles.cos(), angles.sin()


def _transform(real: Tensor, imag: Tensor | None) -> tuple[Tensor, Tensor]:
    """One step of Cooley and Tukey: lay the last axis out as a matrix, and transform its columns and then its rows."""
    size = int(real.shape[-1])
    rows, columns = _factors(size)
    real, imag = (None if x is None else x.unflatten(-1, (rows, columns)).mT for x in (real, imag))  # type: ignore[assignment]
    real, imag = _times_matrix(real, imag, *_turns(rows, rows, rows, real))
    cos, sin = _turns(columns, rows, size, real)
    real, imag = (real * cos - imag * sin).mT, (real * sin + imag * cos).mT
    real, imag = _times_matrix(real, imag, *_turns(columns, columns, columns, real))
    return real.mT.flatten(-2), imag.mT.flatten(-2)


def _times_matrix(real: Tensor, imag: Tensor | None, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    if imag is None:
        return real @ cos, real @ sin
    return real @ cos - imag @ sin, real @ sin + imag @ cos
