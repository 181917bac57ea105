"""`fused`: run an elementwise formula on tensors as one kernel, and its gradient as another."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..host.torch_state import records_gradient
from .calls import formula_name, register
from .chains.chain import CHAINABLE, run_chain
from .chains.recording import Slot
from .gate import Abilities, admits
from .grid import dense_layout, is_transposed, layout_of
from .plans import Plan, copy_all, plan_for

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CALLED, _STACKED, _BOUND = Abilities(gradient=True, double=True), Abilities(double=True), Abilities()


def fused(formula: _Function) -> _Function:
    """Give `formula` a kernel. As written, it is the tensor form; called on symbols, it is the kernel's source.

    Its positional arguments are floats, or tensors that broadcast together. Keyword arguments are literals, and each
    new value compiles a new kernel. It returns a tensor or a tuple of them, each of the full broadcast shape
    or summed along one axis. Later steps may use a sum too. It may call what the symbols in `graph` have, and other
    fused formulas.

    The tensor form runs whenever the gate does not admit the kernel.
    """
    name = register(formula)

    @wraps(formula)
    def run(*arguments: Any, **constants: Any) -> Any:
        if not admits(arguments, _CALLED):
            for x in arguments:
                if isinstance(x, Slot):
                    return x.recorder.formula(name, arguments, constants)
            return formula(*arguments, **constants)
        plan, tensors, numbers = planned(formula, arguments, constants)
        if not plan.pays:
            return formula(*arguments, **constants)
        if records_gradient(*tensors):
            return run_chain(run, arguments, constants, keep=0)
        results = plan.run(tensors, numbers)
        return tuple(results) if plan.returns_tuple else results[0]

    CHAINABLE.add(run)
    return cast(_Function, run)


def stacked(formula: Callable[..., Any], *arguments: Any, dim: int = 0, **constants: Any) -> Tensor:
    """`torch.stack` of a fused formula's results, in their own layout. Without a gradient, that takes no copy."""
    if admits(arguments, _STACKED):
        plan, tensors, numbers = planned(formula, arguments, constants)
        if plan.pays:
            shape, dtype, axes = list(plan.outputs[0].shape), plan.outputs[0].dtype, len(plan.shape) + 1
            shape.insert(dim % axes, len(plan.outputs))
            whole = dense_layout(shape, dtype, plan.transposed).allocate(plan.device)
            plan.bind(tensors, numbers, whole.unbind(dim))()
            return whole
    results = formula(*arguments, **constants)
    is_leading = dim % (results[0].ndim + 1) < results[0].ndim - 1
    if is_leading and not torch.compiler.is_compiling() and is_transposed(layout_of(results[0])):
        return torch.stack([x.mT for x in results], dim).mT
    return torch.stack(results, dim)


def bind(formula: Callable[..., Any], *arguments: Any, out: Sequence[Tensor], **constants: Any) -> Callable[[], None]:
    """For a loop over fixed buffers: a function that computes a fused formula into `out`, at a tenth of a call's cost.

    An input may be among `out` if the formula reads none of its neighbours. No gradient flows.
    """
    if admits(arguments, _BOUND) and not any(isinstance(x, Tensor) and (x.is_conj() or x.is_neg()) for x in arguments):
        plan, tensors, numbers = planned(formula, arguments, constants)
        if plan.pays:
            return plan.bind(tensors, numbers, out)

    def unbound() -> None:
        results = formula(*arguments, **constants)
        copy_all(out, results if isinstance(results, tuple) else [results])

    return unbound


def planned(
    formula: Callable[..., Any], arguments: Sequence[Any], constants: dict[str, Any]
) -> tuple[Plan, list[Tensor], list[float]]:
    tensors, numbers, kinds = [], [], ""
    for x in arguments:
        if isinstance(x, Tensor):
            tensors.append(x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x)
            kinds += "t"
        else:
            numbers.append(x)
            kinds += "n"
    call = (formula_name(formula), kinds, tuple(constants.items()), None)
    return plan_for(call, tensors), tensors, numbers
