"""A digest of all that decides a layer's results: its weights, its settings, and the user's own code in it.

It is the same in every process, so it holds no address. What Python cannot look into, such as a session of
onnxruntime, counts by its type alone, and is left to `responses`.
"""

import argparse
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .sources import compiled_sources, imports_in, is_users

_PLAIN = (Number, str, bytes, PurePath, enum.Enum, range, slice, torch.dtype, np.generic, types.NoneType)
_MODULE_BOOKKEEPING = {*vars(nn.Module()), "_compiled_call_impl"}
_DECIDE_NO_RESULT = ("callback", "exact_gradient")
"""In our layers. Nor does their private state."""
_CACHED_FUNCTION: Any = type(functools.cache(print))
_HOOKS = ("_forward_pre_hooks", "_forward_hooks")

_before_running: dict[str, str] = {}


def fingerprint(layer: nn.Module) -> str:
    found = _as_it_stands(layer)
    return _before_running.get(found, found)


@contextmanager
def same_model(layer: nn.Module) -> Iterator[None]:
    """What running a model changes in it, such as a cache or a count of calls, does not make it another model."""
    before = fingerprint(layer)
    try:
        yield
    finally:
        _before_running[_as_it_stands(layer)] = before


def modules_reached(layer: nn.Module) -> list[nn.Module]:
    """Its submodules, and those that its functions and methods use. One that holds another comes first."""
    (digests := _Digests()).of(layer)
    return [value for value in digests.reached() if isinstance(value, nn.Module)]


def _as_it_stands(layer: nn.Module) -> str:
    digest = (digests := _Digests()).of(layer)
    if sources := compiled_sources(name for value in digests.reached() for name in _homes_of(value)):
        digest = digests.of([digest, sources])
    return digest.hex()[:32]


def _homes_of(value: Any) -> list[str]:
    """The modules in which a class or a function is written, and those that a user's function imports as it runs."""
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return [base.__module__ for base in value.__mro__]
    if isinstance(value, types.FunctionType) and is_users(value.__module__):
        return [str(value.__module__), *imports_in(value.__code__, value.__globals__.get("__package__"))]
    return []


class _Digests:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes]] = {}
        """Each object is kept, so that no other takes its address."""

    def reached(self) -> list[Any]:
        return [value for value, _ in self._seen.values()]

    def of(self, value: Any) -> bytes:
        if isinstance(value, _PLAIN):
            return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"contains itself"
            digest = hashlib.sha256(type(value).__qualname__.encode())
            for piece in self._pieces(value):
                digest.update(piece)
            self._seen[id(value)] = value, digest.digest()
        return self._seen[id(value)][1]

    def _pieces(self, value: Any) -> Iterator[Any]:
        if isinstance(value, Tensor):
            yield repr((value.dtype, tuple(value.shape))).encode()
            dense = value.detach().dequantize() if value.is_quantized else value.detach().to_dense()
            yield dense.cpu().resolve_conj().contiguous().flatten().view(torch.uint8).numpy().data
        elif isinstance(value, np.ndarray):
            yield from map(
                self.of, (str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes())
            )
        elif isinstance(value, Mapping):
            yield from sorted(self.of(key) + self.of(member) for key, member in value.items())
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.of, value))
        else:
            yield from map(self.of, value if isinstance(value, list | tuple) else _contents(value))


def _contents(value: Any) -> list[Any]:
    """What an object that is no container is made of."""
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _contents_of_function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, functools.cached_property | functools.partialmethod):
        return [value.func]
    if isinstance(value, _CACHED_FUNCTION):
        return [value.__wrapped__]
    if isinstance(value, torch.jit.ScriptFunction):
        return [_script_of(value)]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, type):
        own = [base for base in value.__mro__ if is_users(base.__module__)]
        members = [
            {name: x for name, x in vars(base).items() if not name.startswith("__") or callable(x)} for base in own
        ]
        return [value.__qualname__, members]
    if isinstance(value, types.ModuleType | types.BuiltinFunctionType):
        return [value.__name__]
    if isinstance(value, nn.Module):
        return _contents_of_module(getattr(value, "_orig_mod", value))  # within what `torch.compile` made
    package = str(type(value).__module__).partition(".")[0]
    if package in sys.stdlib_module_names and not isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return []  # locks, loggers, open files and the like
    if package == "torch_hpss":
        return [value.__getstate__()]
    return [type(value), object.__getstate__(value)]  # its attributes, in a dict or in slots


def _contents_of_function(function: types.FunctionType) -> list[Any]:
    closed_over = []
    for cell in function.__closure__ or ():
        try:
            closed_over.append(cell.cell_contents)
        except ValueError:  # a variable that was never set
            continue
    if not is_users(function.__module__):
        return [function.__qualname__, [x for x in closed_over if callable(x) or isinstance(x, Tensor)]]
    names = sorted(_names_in(function.__code__))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for module in (*used.values(), *closed_over):
        if isinstance(module, types.ModuleType) and is_users(module.__name__):  # as in `helpers.net`
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closed_over, used]


def _contents_of_module(module: nn.Module) -> list[Any]:
    tensors = dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))
    settings = {name: x for name, x in vars(module).items() if name not in _MODULE_BOOKKEEPING}
    if isinstance(module, torch.jit.ScriptModule):
        settings = {"code": _script_of(module)}
    elif type(module).__module__.startswith("torch_hpss."):
        settings = {
            name: x for name, x in settings.items() if not name.startswith("_") and name not in _DECIDE_NO_RESULT
        }
    hooks = [hook for kind in _HOOKS for hook in vars(module).get(kind, {}).values()]
    return [type(module), settings, tensors, dict(module.named_children()), *hooks]


def _script_of(scripted: Any) -> list[Any]:
    """Each operation of TorchScript's graph, with its constants. Its printed code leaves those out, and the calls."""

    def contents(block: Any) -> list[Any]:
        return [
            [
                node.kind(),
                [places.get(x.unique()) for x in node.inputs()],
                [(places.setdefault(x.unique(), len(places)), _value_of(x)) for x in node.outputs()],
                node.s("name") if node.hasAttribute("name") else None,
                list(map(contents, node.blocks())),
            ]
            for node in block.nodes()
        ]

    places: dict[int, int] = {}
    graph = getattr(scripted, "inlined_graph", None)
    found = [] if graph is None else contents(graph)
    read = {step[3] for step in found if step[0] == "prim::GetAttr"}
    return [found, {name: x for name in read if isinstance(x := getattr(scripted, name, None), (*_PLAIN, Tensor))}]


def _value_of(output: Any) -> Any:
    return output.toIValue() if output.node().kind() == "prim::Constant" else None


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)))
