"""Algorithm 1 of Yatabe and Kitamura, with the projection back and the smoothing of Oyabu, Kitamura and Yatabe.

Spectrograms here are complex (..., freq, channel or source, frames), and matrices (..., freq, source, channel).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels import fused, plain_form
from ...ops.checks import Scalar
from ...ops.matrices import from_planes, prox_log_det
from ...ops.precision import matmul
from ...ops.unroll import Renewal, Unroll
from ..recording import Recording
from .masks import Context, Mask, Memory, mask_of

_LEAST_MASK = 1e-12


class Options(NamedTuple):
    """As in `TFMBSS`."""

    mu1: Scalar
    mu2: Scalar
    alpha: Scalar
    smoothing: Scalar | None
    sees_dual: bool
    project: bool


class Loop(NamedTuple):
    """What both forms of the iterations share. The state of either starts with the mask's memory, and then W."""

    n_iter: int
    unroll: Unroll
    renew: Any
    """From W to the new `Memory`, if the mask keeps one."""
    renew_every: int
    callback: Any
    """If there is one, it gets each step's index, W and the `Memory`."""

    def run(
        self, advance: Callable[..., Any], state: tuple[Any, ...], *given: Any, as_matrices: Callable[[Any], Tensor]
    ) -> tuple[Tensor, Memory]:
        def renewed(state: tuple[Any, ...]) -> tuple[Any, ...]:
            return self.renew(as_matrices(state[1])), *state[1:]

        def report(index: int, state: tuple[Any, ...]) -> None:
            self.callback(index, as_matrices(state[1]), state[0])

        renewal, callback = self.renew and Renewal(renewed, self.renew_every), self.callback and report
        memory, w, *_ = self.unroll.repeat(advance, state, self.n_iter, *given, renewal=renewal, callback=callback)
        return as_matrices(w), memory


def step(
    x: Tensor, w: Tensor, y: Tensor, mask: Callable[[Tensor, Tensor], Tensor], mu1: Scalar, mu2: Scalar, alpha: Scalar
) -> tuple[Tensor, Tensor]:
    """Lines 2 to 6: the next demixing matrices `w` and dual variable `y`, for the whitened mixture `x`."""
    w_new = prox_log_det(w - mu1 * mu2 * matmul(y, x.mH), mu1)
    z = y + matmul(2 * w_new - w, x)
    y_new = z - mask(z, w_new) * z
    return w + alpha * (w_new - w), y + alpha * (y_new - y)


@fused
def smoothed(mask: Tensor, smoothing: Scalar, *last: Tensor) -> tuple[Tensor, Tensor]:
    """Equation 15: the geometric mean of a mask and any `last` one, and its logarithm, which is the next `last`."""
    log_mask = mask.clamp_min(_LEAST_MASK).log()
    if last:
        log_mask = log_mask.lerp(last[0], smoothing)
    return log_mask.exp(), log_mask


@plain_form
def iterate(
    recording: Recording, w: Tensor, mask: Mask, memory: Memory, options: Options, loop: Loop
) -> tuple[Tensor, Memory]:
    """All the steps from `w` and y = 0."""
    x = from_planes(recording.planes)

    def advance(memory: Memory, w: Tensor, y: Tensor, *last: Tensor) -> tuple[object, ...]:
        def wrapped_mask(z: Tensor, w_new: Tensor) -> Tensor:
            nonlocal last
            sources = z if options.sees_dual else matmul(w_new, x)
            if options.project:
                sources = recording.gains(w_new) * sources
            values = mask_of(mask, sources.transpose(-3, -2), Context(recording.item_frames, memory))
            if options.smoothing is not None:
                values, log_mask = smoothed(values, options.smoothing, *last)
                last = (log_mask,)
            return values.transpose(-3, -2)

        return memory, *step(x, w, y, wrapped_mask, options.mu1, options.mu2, options.alpha), *last

    return loop.run(advance, (memory, w, torch.zeros_like(x)), as_matrices=lambda w: w)
