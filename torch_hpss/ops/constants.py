"""Tensors that depend on no input. Each is made once for a device and a precision, which spares a GPU many launches."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..host.torch_state import is_traced
from .transfers import is_capturing

T = TypeVar("T")
_Function = TypeVar("_Function", bound=Callable[..., Any])

_FEWEST_POSITIONS = 2**15


def made_once(made: dict[Any, Any], like: Tensor, make: Callable[[], T], *key: Hashable) -> T:
    """`make()`, kept in `made` under `key` for the device and the precision of `like`."""
    if is_traced():
        return make()
    if (fake_mode := getattr(like, "fake_mode", None)) is not None:  # its tensors must not outlive it
        made = vars(fake_mode).setdefault("_torch_hpss_constants", {}).setdefault(id(made), (made, {}))[1]
    key = (like.device, like.dtype.to_real(), *key)
    if key not in made:
        is_real = type(like.new_empty(0)) is Tensor
        if not (is_real or fake_mode) or is_capturing(like):
            return make()  # it has no values, or none until the graph is replayed
        with torch.inference_mode(False):
            value = make()
        if is_real and like.is_cuda:  # another stream may be the next to read it
            torch.cuda.current_stream(like.device).synchronize()
        made[key] = value
    return made[key]


def constant(function: _Function) -> _Function:
    """For a function of a tensor and some settings, which asks only for that tensor's device and precision.

    Its results are shared, so nothing may change them. They are never freed, so no setting may be an input's length.
    """
    made: dict[Any, Any] = {}

    @wraps(function)
    def kept(like: Tensor, *settings: Hashable) -> Any:
        return made_once(made, like, lambda: function(like, *settings), *settings)

    return cast(_Function, kept)


@constant
def one(like: Tensor) -> Tensor:
    """With no axes. `expand` gives it any shape."""
    return torch.ones((), dtype=like.real.dtype, device=like.device)


def positions(like: Tensor, count: int) -> Tensor:
    """0, 1, 2 ... in floating point, for a formula that must know where it is."""
    if is_traced():
        return _positions(like, count)
    return _positions(like, max(_FEWEST_POSITIONS, 1 << int(count - 1).bit_length()))[:count]


@constant
def _positions(like: Tensor, count: int) -> Tensor:
    is_double = like.dtype in (torch.float64, torch.complex128)
    return torch.arange(count, dtype=torch.float64 if is_double else torch.float32, device=like.device)
