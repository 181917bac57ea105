"""Repeating a step with a bounded memory for gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.utils.checkpoint

from .blocks import is_traced
from .checks import check_int

State = TypeVar("State", bound=tuple[Any, ...])
T = TypeVar("T")
KEPT_BYTES = 2**31
"""The most that a layer stores for its backward pass just to save computing it again."""
_LONGER_WITHOUT_GRADIENT = 4


@dataclass(frozen=True)
class Unroll:
    """`checkpoint` gives exact gradients from about 2 sqrt(n) stored steps, for one more forward pass.

    `grad_steps` lets gradients flow through only that many final steps.
    """

    checkpoint: bool = False
    grad_steps: int | None = None

    def __post_init__(self) -> None:
        if self.grad_steps is not None:
            check_int("grad_steps", self.grad_steps)

    def __call__(
        self,
        step: Callable[[int, State], State],
        state: State,
        n_iter: int,
        callback: Callable[[int, State], object] | None = None,
    ) -> State:
        """Apply `step(index, state)` `n_iter` times. `callback` sees each result once, without gradients."""
        reported = 0

        def run(state: State, index: int, _: int) -> State:
            nonlocal reported
            state = step(index, state)
            if callback is not None and index == reported:
                reported += 1
                with torch.no_grad():
                    callback(index, state)
            return state

        return self.in_runs(run, state, n_iter, 1)

    def in_runs(
        self, run: Callable[[State, int, int], State], state: State, n_iter: int, length: int, records: bool = True
    ) -> State:
        """The same, where `run(state, start, stop)` takes several steps as a chain, unless `length` is 1.

        With gradients, the state is stored once in `length` steps. `records` is false if none can be wanted.
        """

        def through(state: State, start: int, stop: int, length: int = length) -> State:
            for first in range(start, stop, length):
                state = run(state, first, min(first + length, stop))
            return state

        unrecorded = length if length == 1 else _LONGER_WITHOUT_GRADIENT * length
        if not records:
            return through(state, 0, n_iter, unrecorded)
        free = n_iter - self._recorded(n_iter)
        if free:
            with torch.no_grad():
                state = through(state, 0, free, unrecorded)
        if not (self.checkpoint and torch.is_grad_enabled()):
            return through(state, free, n_iter)
        # A step's graph is about four times its state, and a chain stores its state alone.
        stride = length * max(1, math.isqrt((n_iter - free) // (length if length > 1 else 4)))
        for start in range(free, n_iter, stride):
            state = torch.utils.checkpoint.checkpoint(
                through, state, start, min(start + stride, n_iter), use_reentrant=False
            )
        return state

    def keeps(self, n_iter: int, steps: int, x: torch.Tensor) -> float:
        """The bytes that a chain of that many `steps` may store. That spares a GPU launches; a CPU recomputes."""
        return 0 if x.is_cpu or self.checkpoint else KEPT_BYTES * steps / max(1, self._recorded(n_iter))

    def _recorded(self, n_iter: int) -> int:
        return n_iter if self.grad_steps is None else min(n_iter, self.grad_steps)


def recomputed(is_large: bool, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. If its graph `is_large`, the backward pass runs it again in place of storing that."""
    if is_large and torch.is_grad_enabled() and not is_traced():
        return torch.utils.checkpoint.checkpoint(function, *arguments, use_reentrant=False)
    return function(*arguments)
