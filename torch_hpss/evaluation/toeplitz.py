"""Least-squares filters from correlations, whose equations are block Toeplitz.

The Schur algorithm factors them as accurately as Cholesky's does, with work that grows as the square of the lags and
not as their cube. But it takes a step for each lag, so a GPU factors the whole matrix at once. All is float64.
"""

import torch
from torch import Tensor

from ..host.torch_state import has_values

_REPEATED = 1e-12
"""A signal is left out if the earlier ones make up all but this share of its energy."""
_LOADINGS = (0.0, 1e-14, 1e-12, 1e-10, 1e-6)
"""White noise to assume, as a share of each signal's energy. Codecs leave bands at 1e-13, so the least that works is
used."""
_MOST_UNKNOWNS_AT_ONCE = 2**13
"""Their matrix and its factor take a gigabyte."""


def least_squares_filters(among: Tensor, towards: Tensor) -> Tensor:
    """The filters on the input signals whose sum comes nearest each target: (item, lag, input, target).

    Args:
        among: (item, lag, input, input): the sum over time of one input at `time - lag` times another at `time`.
        towards: (item, lag, input, target): the same, with a target for the second.
    """
    identity = torch.eye(among.shape[-1], dtype=among.dtype, device=among.device)
    gains = among[:, 0].diagonal(0, 1, 2).clamp_min(1e-200).rsqrt()
    factor = torch.linalg.cholesky_ex(among[:, 0] * gains[:, None] * gains[..., None] + 1e-14 * identity).L
    is_used = factor.diagonal(0, 1, 2).square() > _REPEATED  # not silent, nor the second channel of a mono stem
    gains = (gains * is_used)[:, None, :, None]
    among, towards = among * gains * gains.mT, towards * gains
    among[:, 0] += torch.diag_embed(~is_used)

    solve = _solve_at_once if is_solved_at_once(among) else _solve_by_lags

    def solved(loadings: tuple[float, ...]) -> Tensor:
        loaded = torch.cat([among[:, :1] + loadings[0] * identity, among[:, 1:]], 1)
        filters, failed = solve(loaded.flatten(1, 2), towards.flatten(1, 2))
        if len(loadings) == 1 or not has_values(failed) or failed.is_meta or not failed.any():
            return filters
        return torch.where(failed[:, None, None], solved(loadings[1:]), filters)

    return solved(_LOADINGS).view_as(towards) * gains


def is_solved_at_once(among: Tensor) -> bool:
    return not among.is_cpu and among.shape[1] * among.shape[2] <= _MOST_UNKNOWNS_AT_ONCE


def _solve_at_once(columns: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """As `_solve_by_lags`, by a Cholesky factor."""
    blocks = columns.unflatten(1, (-1, columns.shape[-1]))
    # Block (i, j) is that of lag i - j. A factor reads only the lower triangle, so the upper one may hold anything.
    lags = torch.arange(blocks.shape[1], device=blocks.device)
    matrix = blocks[:, (lags[:, None] - lags).abs()].transpose(2, 3).flatten(3).flatten(1, 2)
    factor, info = torch.linalg.cholesky_ex(matrix)
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
    return solution, (info != 0) | ~solution.isfinite().flatten(1).all(1)


def _solve_by_lags(columns: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solution, and for each item whether rounding has made its matrix indefinite.

    `columns`, (item, lag * input, input), are the matrix's first. Taking several lags a step would be quicker, but
    loses the empty bands to rounding.

    `backward` and `forward` are the correlations of the inputs with the errors of predicting them from later and from
    earlier lags. At each step, `backward` is the next block column of L D, in the matrix's factors L D L^T.
    """
    size = columns.shape[-1]
    backward, forward, forward_error, steps = columns, columns, columns[:, :size], []
    while True:
        pivot, below = backward[:, :size], backward[:, size:]
        weights = _divided(pivot, right[:, :size])
        steps.append((pivot, below, weights))
        if below.shape[1] == 0:
            break
        right = torch.baddbmm(right[:, size:], below, weights, alpha=-1)
        backward, forward = backward[:, :-size], forward[:, size:]
        overlap = forward[:, :size]
        of_backward, of_forward = _divided(pivot, overlap), _divided(forward_error, overlap.mT)
        forward_error = torch.baddbmm(forward_error, overlap.mT, of_backward, alpha=-1)
        backward, forward = (
            torch.baddbmm(backward, forward, of_forward, alpha=-1),
            torch.baddbmm(forward, backward, of_backward, alpha=-1),
        )
    solution = right[:, :0]
    for pivot, below, weights in reversed(steps):
        solution = torch.cat([weights - _divided(pivot.mT, below.mT @ solution), solution], 1)
    pivots = torch.stack([pivot for pivot, _, _ in steps], 1)
    return solution, (torch.linalg.cholesky_ex(pivots).info != 0).any(1) | ~solution.isfinite().flatten(1).all(1)


def _divided(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result
