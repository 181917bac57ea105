"""What torch is doing at the moment, and every private name of torch's that we use to find out.

Any release of torch may rename one. Each question then gets its cautious answer, and `is_intact` turns false, which
sends every layer to its tensor form.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from .warnings import warn

_Function = TypeVar("_Function", bound=Callable[..., Any])
NO_KERNELS = "torch_hpss: no fused kernels"
"""How each warning of a fall-back to the tensor forms starts."""

PRIVATE_NAMES: list[str] = []
_missing: list[str] = []
_has_warned = False
_BEFORE_2_9 = torch.__version__ < "2.9"


def _private(*names: str, otherwise: Any = None) -> Callable[[_Function], _Function]:
    """For a function that uses these names under `torch`. If they have changed, it returns `otherwise`."""
    PRIVATE_NAMES.extend(names)
    for name in names:
        try:
            attrgetter(name)(torch)
        except AttributeError:
            _missing.append(f"torch.{name}")

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except (AttributeError, TypeError) as error:
                if not _missing:
                    _missing.append(str(error))
                return otherwise

        return cast(_Function, guarded)

    return decorate


def is_intact() -> bool:
    """Whether this torch has all that we ask of it. The first no comes with a warning."""
    global _has_warned
    if _missing and not _has_warned and not torch.compiler.is_compiling():
        _has_warned = True
        warn(f"{NO_KERNELS} with torch {torch.__version__}, so it will be slower. It has changed: {_missing[0]}")
    return not _missing


@_private("_C._is_tracing", otherwise=False)
def is_jit_tracing() -> bool:
    """`torch.jit.is_tracing` takes three times as long, and every formula asks."""
    return not torch.compiler.is_compiling() and torch._C._is_tracing()


@_private("_C._are_functorch_transforms_active", otherwise=True)
def is_transformed() -> bool:
    """Whether `vmap`, or another transform of `torch.func`, is at work."""
    return torch._C._are_functorch_transforms_active()


def is_captured() -> bool:
    """Whether a compiler, an exporter or `torch.jit.trace` is making a graph of the calls."""
    return torch.compiler.is_compiling() or is_jit_tracing()


def is_traced() -> bool:
    return is_captured() or is_transformed()


@_private(otherwise=True)
def is_exporting() -> bool:
    """Up to torch 2.10 at least, the public function is true under any `torch.compile`. 2.7 has no other sign."""
    flag = getattr(torch.compiler, "_is_exporting_flag", True)
    return torch.__version__ < "2.8" or (flag and torch.compiler.is_exporting())


def is_for_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


@_private("autograd.forward_ad._current_level", otherwise=True)
def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def records_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in values)


def needs_gradient(*values: object) -> bool:
    """Whether a derivative may be wanted through these values, in reverse or in forward mode."""
    return in_forward_mode() or records_gradient(*values)


def has_values(x: Tensor) -> bool:
    """Whether `x` holds numbers that Python may branch on, as fake and traced tensors do not."""
    return not is_traced() and type(x) in (Tensor, nn.Parameter)


@_private("_subclasses.FakeTensor", otherwise=False)
def is_fake(x: Tensor) -> bool:
    return type(x) is torch._subclasses.FakeTensor


@_private("_C._has_storage", "Tensor._is_zerotensor", otherwise=False)
def is_dense(x: Tensor) -> bool:
    """Whether `x` is a block of memory of a known size, or fakes one. Some of autograd's gradients have no memory."""
    if type(x) not in (Tensor, nn.Parameter) and not is_fake(x):
        return False
    return torch._C._has_storage(x) and not x._is_zerotensor() and type(count := x.numel()) is int and count > 0


@_private("_C._len_torch_dispatch_stack", otherwise=True)
def is_watched(x: Tensor) -> bool:
    """Whether work on `x` must be done by operators, since a fake tensor or a dispatch mode has to see it."""
    return torch._C._len_torch_dispatch_stack() > 0 or (type(x) is not Tensor and is_fake(x))


@_private("utils._python_dispatch.TorchDispatchMode", otherwise=object)
def dispatch_mode_class() -> Any:
    return torch.utils._python_dispatch.TorchDispatchMode


@_private("_C._SetExcludeDispatchKeyGuard", "_C.DispatchKey")
def _include_dispatch_key(stack: ExitStack, key: str) -> None:
    stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False))


@contextmanager
def as_outside_operators(*, autograd: bool = False) -> Iterator[None]:
    """For the body of an operator. There torch switches autograd off, and under a dispatch mode it ignores `conj`."""
    keys = ["Conjugate", "Negative", "ZeroTensor"]
    keys += ["AutogradFunctionality", "AutogradOther", "AutogradNestedTensor", "ADInplaceOrView"] * autograd
    with ExitStack() as stack:
        for key in keys:
            _include_dispatch_key(stack, key)
        yield


@_private(otherwise=True)
def has_hooks(module: nn.Module) -> bool:
    forward = module._forward_hooks, module._forward_pre_hooks
    return any(len(hooks) > 0 for hooks in (*forward, module._backward_hooks, module._backward_pre_hooks))


@_private(otherwise=True)
def has_global_hooks() -> bool:
    every = nn.modules.module
    forward = every._global_forward_hooks or every._global_forward_pre_hooks
    return bool(forward or every._global_backward_hooks or every._global_backward_pre_hooks)


def is_replica(module: nn.Module) -> bool:
    """Whether `nn.DataParallel` made it."""
    return getattr(module, "_is_replica", False)


def put_parameter(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
    """Past `register_parameter` if that can be done, since a host such as accelerate may have changed it."""
    if hasattr(module, "_parameters"):
        module._parameters[name] = parameter
    else:
        module.register_parameter(name, parameter)


@_private()
def with_weights(module: nn.Module, weights: Mapping[int, Tensor]) -> nn.Module:
    """`module`, with other tensors in place of its parameters, which `weights` gives by their `id`.

    The modules that hold one are shallow copies. `functional_call` would change the original under other threads.
    """
    own = {name: weights.get(id(x), x) for name, x in module._parameters.items()}
    children = {
        name: child if child is None else with_weights(child, weights) for name, child in module._modules.items()
    }
    if all(x is y for x, y in zip((own | children).values(), (module._parameters | module._modules).values())):
        return module
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _parameters=own, _modules=children)
    return copy


@_private(otherwise=True)
def rounds_float32_products() -> bool:
    """Whether torch may round the inputs of a float32 matrix product to TF32 or bfloat16, on any device."""
    if _BEFORE_2_9:
        return torch.get_float32_matmul_precision() != "highest"
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    return any(backend.fp32_precision not in ("none", "ieee") for backend in backends)


@_private("_C._set_mkldnn_enabled")
def switch_onednn_off() -> None:
    """The public switch may have been frozen."""
    torch._C._set_mkldnn_enabled(False)


@_private("utils._pytree._register_namedtuple")
def allow_in_saved_exports(result: Any) -> None:
    """`torch.export.save` refuses a named tuple that has no registered name."""
    torch.utils._pytree._register_namedtuple(result, serialized_type_name=f"torch_hpss.{result.__name__}")
