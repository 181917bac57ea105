"""Iterative projection (Ono 2011): the demixing update that AuxIVA and ILRMA share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import needs_gradient
from ..ops import checks
from ..ops.damping import with_scaled_gradient
from ..ops.matrices import inverse, plane_energy
from ..ops.unroll import Unroll
from ..ops.windows import Window
from .demixing import Demixing
from .labelling import reassigned, steadiest
from .recording import Recording
from .spatial import Callback, SpatialSeparator, half_overlap


def project_rows(recording: Recording, matrices: Tensor, weights: Tensor, damping: Tensor | None) -> Tensor:
    """Update each source's row in turn, given (..., source, freq or 1, frames) weights of 1 / variance."""
    count = weights.shape[-1] if recording.frames is None else recording.frames
    rows = list(matrices.unbind(-2))
    for source, weight in enumerate((weights / count).unbind(-3)):
        covariance = recording.covariance(weight, None if damping is None else damping[..., source, :, :])
        column = inverse(torch.stack(rows, -2) @ covariance)[..., source : source + 1]
        rows[source] = (column.mH * ((column.mH @ covariance @ column).real.abs() + 1e-100).rsqrt()).squeeze(-2)
    return torch.stack(rows, -2)


class ProjectionSeparator(SpatialSeparator):
    """Alternates a source model with iterative projection, from W = I. The least steady output is percussive."""

    def __init__(
        self,
        n_iter: int,
        reassign: bool,
        callback: Callback | None,
        stft: tuple[int, int | None, Window],
        unroll: Unroll,
        exact_gradient: bool,
    ) -> None:
        super().__init__(half_overlap(*stft), callback, exact_gradient)
        self.n_iter, self.reassign, self.unroll = checks.iterations(n_iter), reassign, unroll

    def iterate(
        self,
        recording: Recording,
        model: tuple[Tensor, ...],
        refit: Callable[..., tuple[Tensor, ...]],
        start: Tensor,
        damping_of: Callable[..., Tensor] | None = None,
    ) -> Demixing:
        """`refit(energies, *model)` gives the weights, then the new model. `damping_of(*model)` scales gradients."""

        def step(matrices: Tensor, *model: Tensor) -> tuple[Tensor, ...]:
            energies = plane_energy(recording.demix(matrices)).transpose(-3, -2)
            damping = damping_of(*model) if damping_of and needs_gradient(energies) else None
            weights, *refitted = refit(energies if damping is None else with_scaled_gradient(energies, damping), *model)
            return project_rows(recording, matrices, weights, damping), *refitted

        def finish(state: tuple[Tensor, ...]) -> Demixing:
            shares = steadiest(recording, state[0])
            return recording.finish(state[0], reassigned(recording, state[0], shares) if self.reassign else shares)

        report: Any = self.callback
        watch = None if report is None else lambda index, state: report(index, finish(state))
        return finish(self.unroll.repeat(step, (start, *model), self.n_iter, callback=watch))
