"""Algebra on many small complex matrices, (..., n, n), with closed forms for n = 2 and finite gradients.

Results lie in memory with each entry's values together, since an inner loop of length 2 cannot be vectorised.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels import fused, stacked
from .checks import Scalar
from .constants import constant
from .levels import energy, sum_of_squares
from .precision import matmul


def eye_like(matrices: Tensor) -> Tensor:
    return _identity(matrices, matrices.shape[-1], matrices.dtype)


@constant
def _identity(like: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    return torch.eye(size, device=like.device, dtype=dtype)


def load_diagonal(matrices: Tensor, relative: float, absolute: float) -> Tensor:
    """Make Hermitian positive semi-definite matrices safely definite."""
    trace = matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return matrices + (relative * trace + absolute)[..., None, None] * eye_like(matrices)


def entries(matrices: Tensor) -> list[Tensor]:
    """The four entries of 2 x 2 matrices, row by row."""
    return list(matrices.flatten(-2).unbind(-1))


def from_entries(four: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(four)).unflatten(0, (2, 2)).movedim((0, 1), (-2, -1))


def by_entries(formula: Callable[..., Any], *arguments: Any) -> Tensor:
    """The 2 x 2 matrices whose entries a fused formula gives."""
    return stacked(formula, *arguments).unflatten(0, (2, 2)).movedim((0, 1), (-2, -1))


def product(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second`, in the layout of its inputs."""
    if first.shape[-1] != 2:
        return matmul(first, second)
    return torch.addcmul(first[..., :1] * second[..., :1, :], first[..., 1:], second[..., 1:, :])


def unit_rows(matrices: Tensor) -> Tensor:
    return matrices * (energy(matrices).sum(-1, keepdim=True) + 1e-24).rsqrt()


def inverse(matrices: Tensor) -> Tensor:
    """The inverse, with no check on the host. For n = 2 a singular matrix gives a finite result."""
    if matrices.shape[-1] != 2:
        return torch.linalg.inv_ex(matrices).inverse
    return by_entries(inverse_entries, torch.finfo(matrices.dtype).eps ** 2, *entries(matrices))


@fused
def inverse_entries(guard: float, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, ...]:
    """Rows of unit length put the determinant in [0, 1], where one `guard` against zero suits every scale."""
    top, bottom = ((energy(x.detach()) + energy(y.detach()) + 1e-30).rsqrt() for x, y in ((a, b), (c, d)))
    a, b, c, d = a * top, b * top, c * bottom, d * bottom
    det = a * d - b * c
    reciprocal = det.conj() / (energy(det) + guard)
    left, right = reciprocal * top, reciprocal * bottom
    return d * left, -b * right, -c * left, a * right


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor. For n = 2 it is a closed form, as some GPUs' solvers fail on over 65,535 matrices."""
    if matrices.shape[-1] != 2:
        return torch.linalg.cholesky_ex(matrices).L
    return by_entries(_cholesky_entries, *entries(matrices))


@fused
def _cholesky_entries(a: Tensor, _: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, ...]:
    first = a.real.sqrt()
    below, zero = c / first, 0 * first
    last = (d.real - energy(below)).sqrt()
    return torch.complex(first, zero), torch.complex(zero, zero), below, torch.complex(last, zero)


def prox_log_det(matrices: Tensor, mu: Scalar) -> Tensor:
    """The proximity operator of -mu log |det W|: each singular value s becomes (s + sqrt(s^2 + 4 mu)) / 2."""
    if matrices.shape[-1] != 2:
        return _prox_by_svd(matrices, mu)
    return from_entries(prox_entries(mu, *entries(matrices)))


@fused
def prox_entries(mu: Scalar, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, ...]:
    """phase(det) conj(cofactors) is W with its two singular values exchanged, so the result is a mix of the two."""
    det, frobenius = a * d - b * c, energy(a) + energy(b) + energy(c) + energy(d)
    size = det.abs() + 1e-10
    before = frobenius + 2 * size  # (s1 + s2)^2
    lifted = frobenius + 4 * mu
    after = lifted + 4 * mu + 2 * (4 * mu * lifted + size * size).sqrt()
    growth = (after / before).sqrt() / 4
    shrink = growth * before / after
    own, swap = growth + shrink + 0.5, det * ((growth - shrink) / size)
    return a * own + d.conj() * swap, b * own - c.conj() * swap, c * own - b.conj() * swap, d * own + a.conj() * swap


def _prox_by_svd(matrices: Tensor, mu: Scalar) -> Tensor:
    """The SVD's own gradient is NaN where singular values coincide, so the derivative is written out instead."""
    left, values, right = torch.linalg.svd(matrices.detach())
    roots = (values * values + 4 * mu).sqrt()
    result = torch.diag_embed((values + roots) / 2).to(matrices.dtype)
    if matrices.requires_grad:
        change = matmul(matmul(left.mH, matrices - matrices.detach()), right.mH)
        ratio = (values[..., None] + values[..., None, :] + 1e-12) / (roots[..., None] + roots[..., None, :])
        result = result + (change + change.mH) * ((1 + ratio) / 4) + (change - change.mH) * ((1 + 1 / ratio) / 4)
    return matmul(matmul(left, result), right)


@fused
def joint_diagonaliser(relative: float, absolute: float, *hermitians: Tensor) -> tuple[Tensor, ...]:
    """The entries of the rows that diagonalise two 2 x 2 matrices, once `load_diagonal` has made those definite.

    Each Hermitian matrix is given as its diagonal, and the two parts of its lower entry. Row 0 is the weaker under the
    first, and row 1 under the second.
    """

    def loaded(top: Tensor, bottom: Tensor, real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        load = (top + bottom) * relative + absolute
        return top + load, bottom + load, torch.complex(real, imag)

    first, second = loaded(*hermitians[:4]), loaded(*hermitians[4:])
    top, bottom, lower = (x + y for x, y in zip(first, second))
    # The whitener of their sum is the inverse of its Cholesky factor: the rows (p, 0) and (q, r).
    p, r = top.rsqrt(), (bottom - energy(lower) / top).rsqrt()
    q = lower * (-r / top)
    # The first matrix, whitened, has the rows (a, b) and (conj b, d).
    top, bottom, lower = first
    a, b = p * p * top, (q * top + lower * r).conj() * p
    d = energy(q) * top + 2 * r * (q * lower.conj()).real + r * r * bottom
    half = (a - d) / 2
    # Each sign of `half` has its own form of the eigenvector (u, v) that does not cancel.
    large = torch.where(half < 0, -half, half) + (half * half + energy(b) + 1e-14).sqrt()
    u = torch.complex(torch.where(half < 0, b.real, large), torch.where(half < 0, -b.imag, 0.0))
    v = torch.complex(torch.where(half < 0, large, b.real), torch.where(half < 0, 0.0, b.imag))
    scale = (energy(u) + energy(v) + 1e-24).rsqrt()
    u, v = u * scale, v * scale
    return u.conj() * q - v.conj() * p, u.conj() * r, u * p + v * q, v * r


def to_planes(z: Tensor) -> Tensor:
    """Complex (..., n, frames) as real (..., 2 n, frames): real rows, then imaginary. CPUs are far quicker at these."""
    return torch.cat([z.real, z.imag], -2)


def from_planes(planes: Tensor) -> Tensor:
    return torch.complex(*planes.chunk(2, -2))


def plane_matrix(matrices: Tensor) -> Tensor:
    """The real matrix that acts on planes as `matrices` acts on complex rows."""
    by_entry = matrices.movedim((-2, -1), (0, 1))
    real, imag = by_entry.real.contiguous(), by_entry.imag.contiguous()
    return torch.cat([torch.cat([real, -imag], 1), torch.cat([imag, real], 1)]).movedim((0, 1), (-2, -1)).contiguous()


def plane_energy(planes: Tensor) -> Tensor:
    return sum_of_squares(*planes.chunk(2, -2))


def plane_outer(first: Tensor, second: Tensor) -> Tensor:
    """The complex product A B^H of two sets of planes."""
    blocks = matmul(first, second.mT).movedim((-2, -1), (0, 1)).contiguous()
    (both_real, real_imag), (imag_real, both_imag) = (rows.chunk(2, 1) for rows in blocks.chunk(2))
    return torch.complex(both_real + both_imag, imag_real - real_imag).movedim((0, 1), (-2, -1))
