"""The one gate to every fast path, and the table of the fast forms that are neither formulas nor chains."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from ..host import torch_state
from ..host.trees import leaves
from . import backends

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SINGLE_PRECISION = {torch.float32, torch.complex64}
_DOUBLE_PRECISION = {torch.float64, torch.complex128}
_this_thread = threading.local()


class Abilities(NamedTuple):
    """What a fast path can do. All can take dense float32 and complex64 tensors on a device that has kernels."""

    gradient: bool = False
    """It passes a gradient to every tensor that it is given, or that a module among its arguments holds."""
    double: bool = False
    """It takes double precision too, where the device has such kernels."""
    watched: bool = True
    """It works through operators, so fake tensors and dispatch modes see what it does."""
    gpu: bool = True


def admits(arguments: Iterable[object], can: Abilities) -> bool:
    """Whether a fast path that `can` do this much equals its plain form on these tensors, modules and other values.

    A module among them is one that the fast path stands in for, so it must be ours as we made it.
    """
    if torch.compiler.is_compiling():
        return False
    is_suited = _suit(arguments, can)  # first, as its questions may find out that torch has changed
    return torch_state.is_intact() and is_suited


def _suit(arguments: Iterable[object], can: Abilities) -> bool:
    if torch_state.is_jit_tracing() or torch_state.is_transformed():
        return False
    if can.gradient and getattr(_this_thread, "tensor_forms", False):
        return False
    tensors, held = [], []
    for x in arguments:
        if isinstance(x, Tensor):
            tensors.append(x)
        elif isinstance(x, nn.Module):
            if not is_unaltered(x) or torch_state.has_global_hooks():
                return False
            held += [*x.parameters(recurse=False), *leaves(settings_of(x), Tensor)]
    if not tensors:
        return False
    first, every = tensors[0], tensors + held
    device, is_double = first.device, can.double and first.dtype in _DOUBLE_PRECISION
    types = _DOUBLE_PRECISION if is_double else _SINGLE_PRECISION
    for x in tensors:
        if x.dtype not in types or x.device != device:
            return False
    refused = (
        not all(map(torch_state.is_dense, every))
        or (not can.gradient and torch_state.records_gradient(*every))
        or (not can.watched and torch_state.is_watched(first))
        or (not can.gpu and not backends.writes_llvm(device.type))
        or (torch_state.in_forward_mode() and torch_state.is_intact() and any(map(_has_tangent, every)))
    )
    return not refused and backends.serves(first, is_double)


def is_unaltered(module: nn.Module, *, but_for_hooks: bool = False) -> bool:
    """Whether it is of our own class, and nobody has hooked, pruned or patched it."""
    is_ours = type(module).__module__.startswith("torch_hpss.") or type(module) in (nn.ModuleList, nn.Sequential)
    return is_ours and "forward" not in module.__dict__ and (but_for_hooks or not torch_state.has_hooks(module))


def settings_of(module: nn.Module) -> list[Any]:
    """Its public attributes, less its parameters and submodules."""
    return [value for name, value in module.__dict__.items() if name[0] != "_"]


def _has_tangent(x: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


@contextmanager
def tensor_forms() -> Iterator[None]:
    """Formulas and chains run as they are written, in this thread alone, and autograd finds their gradients."""
    before, _this_thread.tensor_forms = getattr(_this_thread, "tensor_forms", False), True
    try:
        yield
    finally:
        _this_thread.tensor_forms = before


class FastForm(NamedTuple):
    function: Callable[..., Any]
    when: Callable[..., object] | None
    can: Abilities


FAST_FORMS: dict[Callable[..., Any], list[FastForm]] = {}
"""For each plain form as it is written, its fast forms in the order in which they are tried."""


def plain_form(plain: _Function) -> _Function:
    """Let a function have fast forms. A call then goes to the first that the gate admits, or else to the function."""
    forms = FAST_FORMS[plain] = []

    @wraps(plain)
    def run(*arguments: Any) -> Any:
        if not torch.compiler.is_compiling():
            # Whole numbers, such as counts of frames, have no precision and no gradient to lose.
            given = [x for x in leaves(arguments, (Tensor, nn.Module)) if getattr(x, "dtype", None) != torch.int64]
            for fast, when, can in forms:
                is_open = admits(given, can) and (when is None or when(*arguments))
                if is_open and (result := fast(*arguments)) is not None:
                    return result
        return plain(*arguments)

    return cast(_Function, run)


def fast_form(*, of: Any, when: Callable[..., object] | None = None, **can: bool) -> Callable[[_Function], _Function]:
    """Declare that a function equals the `plain_form` `of`, or returns `None` if its kernel has failed.

    Args:
        of: It takes the same positional arguments.
        when: Takes them too, and tells whether their shapes and settings suit the fast form. It reads no tensor.
        **can: Its `Abilities`.
    """

    def declare(fast: _Function) -> _Function:
        FAST_FORMS[of.__wrapped__].append(FastForm(fast, when, Abilities(**can)))
        return fast

    return declare
