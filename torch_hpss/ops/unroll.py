"""Repeating a step with a bounded memory for gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.utils.checkpoint

from .checks import check_int

State = TypeVar("State", bound=tuple[Any, ...])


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

        def run(state: State, start: int, stop: int) -> State:
            nonlocal reported
            for index in range(start, stop):
                state = step(index, state)
                if callback is not None and index == reported:
                    reported += 1
                    with torch.no_grad():
                        callback(index, state)
            return state

        free = 0 if self.grad_steps is None else max(0, n_iter - self.grad_steps)
        if free:
            with torch.no_grad():
                state = run(state, 0, free)
        if not (self.checkpoint and torch.is_grad_enabled()):
            return run(state, free, n_iter)
        stride = max(1, math.isqrt((n_iter - free) // 4))  # a step's graph is about four times its state
        for start in range(free, n_iter, stride):
            state = torch.utils.checkpoint.checkpoint(
                run, state, start, min(start + stride, n_iter), use_reentrant=False
            )
        return state
