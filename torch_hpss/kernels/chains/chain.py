"""`chained`: run a function of fused formulas as one step of autograd, which stores only that function's inputs."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial, wraps
from math import prod
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ...host.torch_state import records_gradient
from ...host.trees import leaves, replaced
from ..gate import Abilities, admits, tensor_forms
from ..grid import Layout, laid_out, layout_of, with_four_axes
from .backward import record_backward
from .recording import Recorder, Slot, Unchainable, Unfused
from .schedule import Schedule, needed_stages

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FORWARD, _BACKWARD = Abilities(gradient=True), Abilities(double=True)
CHAINABLE: set[Callable[..., Any]] = set()
"""The formulas and the chains: what a chain may call."""


def chained(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` may do nothing with its tensors but pass them to fused formulas and to `unfused` stages.

    Its positional arguments and its result may hold tensors in tuples. Everything else must be hashable, and each new
    value records the chain anew. The backward pass runs the chain again, unless the values in between fit in the
    number of bytes that the caller passes as `keep`. Then they are stored too.
    """

    @wraps(function)
    def run(*arguments: Any, keep: float = 0, **constants: Any) -> Any:
        if not runs_as_chain(run, arguments):
            return function(*arguments, **constants)
        return run_chain(function, arguments, constants, keep)

    CHAINABLE.add(run)
    return run


def runs_as_chain(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    """Whether a chain of calls to `function` would run as one, on these arguments."""
    return not torch.compiler.is_compiling() and function in CHAINABLE and admits(leaves(arguments, Tensor), _FORWARD)


def unfused(
    gradient: Callable[..., Tensor] | None, shape: Callable[..., Sequence[int]] | None = None
) -> Callable[[_Function], _Function]:
    """Let a function of tensors, and of keyword constants, be a stage of a chain. It must return a new tensor.

    Args:
        gradient: Of its first argument, from its result's gradient and then its arguments. `None` if that is just
            the result's gradient, broadcast.
        shape: Of its result, from that of its first argument and the constants. By default they are the same.
    """

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def run(x: Any, *others: Any, **constants: Any) -> Any:
            if not isinstance(x, Slot):
                return function(x, *others, **constants)
            work = Unfused(partial(function, **constants), gradient and partial(gradient, **constants))
            return x.recorder.unfused(work, [x, *others], x.shape if shape is None else shape(x.shape, **constants))

        return cast(_Function, run)

    return decorate


def run_chain(function: Callable[..., Any], arguments: tuple[Any, ...], constants: dict[str, Any], keep: float) -> Any:
    given = leaves(arguments, Tensor)
    tensors, leading = [_resolved(x) for x in given], None
    if any(x.ndim > 4 for x in tensors):
        tensors, leading = with_four_axes(tensors)
    pattern = replaced(arguments, Tensor, map(layout_of, tensors))
    chain = _recorded(function, pattern, tuple(constants.items()), tensors[0].device)
    if chain is None:
        return function(*arguments, **constants)
    if records_gradient(*tensors):
        results = _Differentiated.apply(chain, keep > 0 and chain.inner_bytes <= keep, *tensors)
    else:
        results = chain.forward.run(tensors)
    if leading is not None:
        results = [x.unflatten(0, leading) for x in results]
    by_slot = dict(zip(chain.inputs + chain.outputs, [*given, *results]))
    return replaced(chain.returned, Slot, [by_slot[index] for index in chain.returned_slots])


class _Chain:
    def __init__(self, function: Callable[..., Any], pattern: tuple[Any, ...], device: torch.device) -> None:
        self.function, self.pattern, self.recorder = function, pattern, Recorder(device)
        slots = list(map(self.recorder.slot, leaves(pattern, Layout)))
        self.returned = function(*replaced(pattern, Layout, slots))
        self.inputs, self.returned_slots = [x.index for x in slots], [x.index for x in leaves(self.returned, Slot)]
        self.outputs = [index for index in self.returned_slots if index not in self.inputs]
        self.forward = Schedule(self.recorder, self.inputs, self.outputs)
        self._backward: dict[Any, tuple[Schedule, list[bool]]] = {}

    @cached_property
    def inner(self) -> list[int]:
        """The slots between the inputs and the outputs that a backward pass reads."""
        stages = needed_stages(self.recorder.stages, self.inputs, self.outputs)
        return sorted({index for stage in stages for index in stage.inputs}.difference(self.inputs))

    @cached_property
    def inner_bytes(self) -> int:
        layouts = [self.recorder.layouts[index] for index in self.inner]
        return sum(prod(layout.shape) * layout.dtype.itemsize for layout in layouts)

    @cached_property
    def keeping(self) -> Schedule:
        return Schedule(self.recorder, self.inputs, self.outputs + self.inner)

    def gradients(self, saved: Sequence[Tensor], grads: Sequence[Tensor | None], needs: Sequence[bool]) -> list[Any]:
        """Of the inputs that `needs` marks. `saved` holds the inputs, and the inner values if they were kept."""
        key = (len(saved), tuple(None if x is None else layout_of(x) for x in grads), tuple(needs))
        if key not in self._backward:
            self._backward[key] = self._record_backward(*key)
        schedule, are_found = self._backward[key]
        results = iter(schedule.run([*saved, *(_resolved(x) for x in grads if x is not None)]))
        return [next(results).expand_as(x) if is_found else None for x, is_found in zip(saved, are_found)]

    def _record_backward(
        self, saved: int, grads: Sequence[Layout | None], needs: Sequence[bool]
    ) -> tuple[Schedule, list[bool]]:
        recorder = self.recorder.fork()
        given = [(index, recorder.slot(layout)) for index, layout in zip(self.outputs, grads) if layout is not None]
        wanted = [index for index, is_needed in zip(self.inputs, needs) if is_needed]
        found = {index: x.index for index, x in zip(wanted, record_backward(recorder, given, wanted)) if x is not None}
        known = (self.inputs + self.inner)[:saved] + [x.index for _, x in given]
        return Schedule(recorder, known, list(found.values())), [index in found for index in self.inputs]

    def gradients_by_tensor_form(
        self, inputs: Sequence[Tensor], grads: Sequence[Tensor | None], needs: Sequence[bool]
    ) -> list[Any]:
        """`gradients` by autograd, so that they have a graph of their own or can be batched."""
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad(), tensor_forms():
            views = [x.view_as(x) for x in inputs]  # one tensor may be several inputs, or made from another of them
            returned = leaves(self.function(*replaced(self.pattern, Layout, views)), Tensor)
        outputs = [y for y, index in zip(returned, self.returned_slots) if index not in self.inputs]
        used = [(y, grad) for y, grad in zip(outputs, grads) if grad is not None and y.requires_grad]
        if not used:
            return [None] * len(inputs)
        wanted = [x for x, is_needed in zip(views, needs) if is_needed]
        ys, given = zip(*used)
        found = iter(torch.autograd.grad(ys, wanted, given, create_graph=create_graph, allow_unused=True))
        return [next(found) if is_needed else None for is_needed in needs]


@lru_cache(256)
def _recorded(
    function: Callable[..., Any], pattern: tuple[Any, ...], constants: tuple[tuple[str, Any], ...], device: torch.device
) -> _Chain | None:
    try:
        return _Chain(partial(function, **dict(constants)), pattern, device)
    except Unchainable:
        return None


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, chain: _Chain, keep: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = (chain.keeping if keep else chain.forward).run(tensors)
        ctx.chain, count = chain, len(chain.outputs)
        ctx.save_for_backward(*tensors, *results[count:])
        ctx.set_materialize_grads(False)
        return tuple(results[:count])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        chain, saved, needs = ctx.chain, ctx.saved_tensors, ctx.needs_input_grad[2:]
        inputs = saved[: len(chain.inputs)]
        if torch.is_grad_enabled() or not admits((*inputs, *grads), _BACKWARD):
            return None, None, *chain.gradients_by_tensor_form(inputs, grads, needs)
        # A hook on saved tensors, such as `save_on_cpu`, may give them back in another layout.
        layouts = [chain.recorder.layouts[index] for index in chain.inputs + chain.inner]
        return None, None, *chain.gradients(list(map(laid_out, saved, layouts)), grads, needs)


def _resolved(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x
