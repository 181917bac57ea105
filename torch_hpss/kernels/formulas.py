"""`fused`: run an elementwise formula on tensors as one kernel."""

from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .backends import has_kernels, is_plain, is_watched
from .graph import Symbol
from .plans import FORMULAS, Plan, copy_all, plan_for

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SINGLE_PRECISION = {torch.float32, torch.complex64}


def fused(formula: _Function) -> _Function:
    """Give `formula` a kernel. As written, it is the tensor form; called on symbols, it is the kernel's source.

    Its positional arguments are floats, or tensors that broadcast together. Keyword arguments are literals, and each
    new value compiles a new kernel. It returns a tensor or a tuple of them, each of the full broadcast shape
    or summed along its last axis. It may use what the symbols in `graph` have, and other fused formulas.

    The tensor form runs whenever `can_fuse` says no.
    """
    FORMULAS[_name(formula)] = formula

    @wraps(formula)
    def run(*arguments: Any, **constants: Any) -> Any:
        if not can_fuse(*arguments):
            return formula(*arguments, **constants)
        plan, tensors, numbers = planned(formula, arguments, constants)
        if not plan.pays:
            return formula(*arguments, **constants)
        if is_watched(tensors[0]):
            _operator(tensors, numbers, repr(tuple(plan.call)), results := plan.allocate())
        else:
            results = plan.run(tensors, numbers)
        return tuple(results) if plan.returns_tuple else results[0]

    return cast(_Function, run)


def bind(formula: Callable[..., Any], *arguments: Any, out: Sequence[Tensor], **constants: Any) -> Callable[[], None]:
    """For a loop over fixed buffers: a function that computes a fused formula into `out`, at a tenth of a call's cost.

    An input may be among `out` if the formula reads none of its neighbours. No gradient flows.
    """
    if can_fuse(*arguments) and not any(isinstance(x, Tensor) and (x.is_conj() or x.is_neg()) for x in arguments):
        plan, tensors, numbers = planned(formula, arguments, constants)
        if plan.pays and is_watched(tensors[0]):
            return partial(_operator, tensors, numbers, repr(tuple(plan.call)), list(out))
        if plan.pays:
            return plan.bind(tensors, numbers, out)

    def unbound() -> None:
        results = formula(*arguments, **constants)
        copy_all(out, results if isinstance(results, tuple) else [results])

    return unbound


def _name(formula: Callable[..., Any]) -> str:
    return f"{formula.__module__}.{formula.__qualname__}"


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
    return plan_for((_name(formula), kinds, tuple(constants.items())), tensors), tensors, numbers


def can_fuse(*arguments: object) -> bool:
    """Whether these are single-precision tensors on a device with kernels, with no gradient or compiler to serve."""
    if torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    device = None
    for x in arguments:
        if isinstance(x, Symbol):
            return False
        if isinstance(x, Tensor):
            if x.dtype not in _SINGLE_PRECISION or not is_plain(x):
                return False
            if (x.requires_grad and torch.is_grad_enabled()) or (device is not None and x.device != device):
                return False
            device = device or x.device
    return device is not None and has_kernels(device.type) and forward_ad._current_level < 0


@torch.library.custom_op("torch_hpss::formula", mutates_args=["out"])
def _operator(tensors: list[Tensor], numbers: list[float], call: str, out: list[Tensor]) -> None:
    plan_for(literal_eval(call), tensors).bind(tensors, numbers, out)()
