"""Repeating a step: how many run as one chain, and what is stored for the backward pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
import torch.utils.checkpoint
from torch import Tensor

from ..host.torch_state import is_traced, needs_gradient
from ..host.trees import leaves
from ..kernels import chained, runs_as_chain
from .checks import check_int

State = TypeVar("State", bound=tuple[Any, ...])
T = TypeVar("T")
KEPT_BYTES = 2**31
"""The most that a layer stores for its backward pass just to save computing it again."""
_RUN_WITHOUT_GRADIENT = 20


class Renewal(NamedTuple):
    """Work on the state that no chain can do, such as a call to a network."""

    function: Callable[[Any], Any]
    every: int
    """It comes before the first step, and then after this many."""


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

    def repeat(
        self,
        step: Callable[..., Any],
        state: State,
        n_iter: int,
        *given: Any,
        varying: Callable[[int], tuple[Any, ...]] | None = None,
        renewal: Renewal | None = None,
        callback: Callable[[int, State], object] | None = None,
        **constants: Any,
    ) -> State:
        """`state = step(*state, *given, *varying(index), **constants)`, `n_iter` times.

        If `step` is a formula or a chain, several steps run as one chain. `callback` gets each index once, with the
        state after that step and no gradient.
        """
        recorded, reported = min(n_iter, self.grad_steps or n_iter), 0
        is_chain = runs_as_chain(step, (state, given))
        length = _run_length(state) if is_chain else 1
        # A GPU stores what lies within a chain, which spares it launches. A CPU would wait longer for the memory.
        keeps = is_chain and not self.checkpoint and not leaves(state, Tensor)[0].is_cpu

        def run(state: State, first: int, stop: int) -> State:
            nonlocal reported
            while first < stop:
                if renewal and first % renewal.every == 0:
                    state = renewal.function(state)
                count = 1
                if is_chain and callback is None:
                    count = length if needs_gradient(*leaves((state, given), Tensor)) else _RUN_WITHOUT_GRADIENT
                    count = min(count, stop - first, renewal.every - first % renewal.every if renewal else count)
                each = tuple([varying(index) if varying else () for index in range(first, first + count)])
                keep = KEPT_BYTES * count / recorded if keeps else 0
                chain = partial(repeated, keep=keep) if is_chain else _in_turn
                state = chain(state, given, each, step=step, **constants)
                if callback is not None and first == reported:  # a checkpoint runs each step twice
                    reported += 1
                    with torch.no_grad():
                        callback(first, state)
                first += count
            return state

        if free := n_iter - recorded:
            with torch.no_grad():
                state = run(state, 0, free)
        if not (self.checkpoint and torch.is_grad_enabled()):
            return run(state, free, n_iter)
        # A step's graph is about four times its state, and a chain stores its state alone.
        stride = length * max(1, math.isqrt(recorded // (length if is_chain else 4)))
        for first in range(free, n_iter, stride):
            stop = min(first + stride, n_iter)
            state = torch.utils.checkpoint.checkpoint(run, state, first, stop, use_reentrant=False)
        return state


def _run_length(state: State) -> int:
    """The steps in a chain, which stores only its first state. Its backward pass holds all that those steps make."""
    return 10 if len(leaves(state, Tensor)) <= 2 else 5


def _in_turn(state: State, given: tuple[Any, ...], each: tuple[Any, ...], *, step: Any, **constants: Any) -> State:
    """A step for each tuple of further arguments in `each`."""
    for own in each:
        state = step(*state, *given, *own, **constants)
    return state


repeated = chained(_in_turn)


def recomputed(is_large: bool, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. If its graph `is_large`, the backward pass runs it again in place of storing that."""
    if is_large and torch.is_grad_enabled() and not is_traced():
        return torch.utils.checkpoint.checkpoint(function, *arguments, use_reentrant=False)
    return function(*arguments)
