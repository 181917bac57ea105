"""Level and precision: every method works on a copy whose peak is near 1, in at least float32."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import needs_gradient
from ..kernels import Symbol, fused
from .blocks import apply_own_gradient
from .checks import is_exactly

FREQ, TIME = -2, -1

FLOOR = 1e-30
"""Energies this far under the peak count as silence. Its reciprocal, which gradients meet, fits float32."""
_FAINT = 1e-17
"""Energies under this pass no gradient into a division or a root, whose second derivative would overflow float32."""


def stop_faint_gradients(x: Tensor, level: Tensor | None = None) -> Tensor:
    """`x`, with no gradient where `level`, or else `x` itself, is 170 dB under the peak."""
    if not (isinstance(x, Symbol) or (isinstance(x, Tensor) and x.requires_grad and needs_gradient(x))):
        return x
    return torch.where((x if level is None else level) > _FAINT, x, x.detach())


def widen(x: Tensor) -> Tensor:
    """Half precision becomes single: FFTs refuse bfloat16, and energies overflow float16."""
    return x if x.dtype == torch.float32 else x.to(torch.promote_types(x.dtype, torch.float32))


def narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo `widen`, saturating rather than overflowing."""
    if x.dtype == dtype:
        return x
    if dtype == torch.float16:
        x = x.clamp(-65504.0, 65504.0)
    return x.to(dtype)


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off for `x`'s device."""
    kind = x.device.type  # the compiler of torch 2.7 cannot follow `is_autocast_available`
    if (kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def peak_scale(x: Tensor, axes: int) -> Tensor:
    """A power of two near the peak over the last `axes` axes. Dividing by it is exact."""
    dims = tuple(range(-axes, 0))
    x = x.detach()
    if x.is_complex():
        x = torch.maximum(x.real.abs(), x.imag.abs())
    peak = torch.maximum(x.amax(dims, keepdim=True), -x.amin(dims, keepdim=True))
    reach = 900 if peak.dtype == torch.float64 else 90
    exponent = torch.where(peak > 0, peak, 1.0).log2().round().clamp(-reach, reach + 30)
    return torch.exp2(exponent)


@fused
def scaled(z: Tensor, gain: Tensor) -> Tensor:
    """A spectrogram times real gains. Unfused, torch first makes a complex copy of the gains."""
    return z * gain


@fused
def sum_of_squares(real: Tensor, imag: Tensor) -> Tensor:
    return torch.addcmul(real * real, imag, imag)


@fused
def complex_energy(z: Tensor) -> Tensor:
    """`energy` without its own gradient, for `bind`."""
    return sum_of_squares(z.real, z.imag)


@fused
def _energy_gradient(z: Tensor, grad: Tensor) -> Tensor:
    return z * (2 * grad)


class _Energy(torch.autograd.Function):
    """|z|^2 with a one-pass backward; autograd through `.real` and `.imag` fills four complex temporaries."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return complex_energy(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _energy_gradient(ctx.saved_tensors[0], grad)


def energy(z: Tensor) -> Tensor:
    """|z|^2: smooth at zero, and three times as fast as `abs` on complex input."""
    return apply_own_gradient(_Energy, z) if z.is_complex() else z * z


@fused
def _fourth_root(energies: Tensor) -> Tensor:
    return (stop_faint_gradients(energies) + FLOOR).sqrt().sqrt()


@fused
def _power(energies: Tensor, exponent: float | Tensor) -> Tensor:
    return (stop_faint_gradients(energies) + FLOOR) ** exponent


def compress(energies: Tensor, gamma: float | Tensor) -> Tensor:
    """|z|^gamma from |z|^2, with a finite gradient at zero."""
    return _fourth_root(energies) if is_exactly(gamma, 0.5) else _power(energies, gamma / 2)


def existing(counts: Tensor, size: int) -> Tensor:
    """True at the first `counts` (..., 1) of `size` positions."""
    return torch.arange(size, device=counts.device) < counts


def drop_padding(x: Tensor, counts: Tensor | None) -> Tensor:
    """Zero the last axis from `counts` on, whatever it holds."""
    return x if counts is None else torch.where(existing(counts, x.shape[-1]), x, 0)


def mean_over_time(x: Tensor, frames: Tensor | None) -> Tensor:
    """The mean over the frames that exist, keeping the axis."""
    return x.mean(TIME, keepdim=True) if frames is None else drop_padding(x, frames).sum(TIME, keepdim=True) / frames
