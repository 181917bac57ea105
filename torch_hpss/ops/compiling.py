"""What `torch.compile` sees of a layer: one operator, which runs the layer as it would run uncompiled.

A layer's speed comes from its kernels, its chains and its cache-sized blocks. A compiler that traced into it would lose
all three, and would take minutes to unroll its iterations.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.backends import as_outside_operators

_numbers = itertools.count()
_layers: "weakref.WeakValueDictionary[int, nn.Module]" = weakref.WeakValueDictionary()
_graphs: dict[int, "_Graph"] = {}
"""What each forward pass recorded, by the number on its ticket, until its backward pass or the ticket's end."""
_SINCE_2_8 = torch.__version__ >= "2.8"
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if _SINCE_2_8 else {}


class CompiledWhole(nn.Module):
    """A module whose `forward(waveform, lengths)` gives tensors of one shape, and of the waveform's type.

    If it or a submodule may hold a user's function or tensor, that one gives a method `_needs_tracing` to say so.
    """

    _handle: Tensor | None = None
    """Its number in `_layers`. As a plain number, it would make a compiler start afresh for each layer."""

    def __init__(self) -> None:
        super().__init__()
        self._enrol()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_handle"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._enrol()

    def _enrol(self) -> None:
        if not torch.compiler.is_compiling():
            _layers[number := next(_numbers)] = self
            with torch.inference_mode(False):
                self._handle = torch.tensor(number, device="cpu")

    def _compiles_whole(self) -> bool:
        """Exported graphs must stand alone, and a user's code inside a layer may have weights or effects of its own."""
        if not torch.compiler.is_dynamo_compiling() or _is_exporting() or self._handle is None:
            return False
        if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
            return False
        if not all(type(x) in (Tensor, nn.Parameter) for x in self.parameters()):  # such as sharded ones
            return False
        return all(_is_ours(module) and (module is self or not _has_hooks(module)) for module in self.modules())

    def _call_whole(self, waveform: Tensor, lengths: Any, shape: Sequence[int], count: int) -> list[Tensor]:
        """The `count` results of `forward`."""
        if lengths is not None and not isinstance(lengths, Tensor):
            lengths = torch.as_tensor(lengths, dtype=torch.int64, device="cpu")
        tensors = [waveform, *self.parameters()]
        needs = [torch.is_grad_enabled() and x.requires_grad for x in tensors]
        return list(_forward(self._handle, tensors, lengths, needs, list(shape), count)[:count])


def _is_exporting() -> bool:
    """Up to torch 2.10 at least, the public function is true under any `torch.compile`. 2.7 has no other sign."""
    return not _SINCE_2_8 or (getattr(torch.compiler, "_is_exporting_flag", True) and torch.compiler.is_exporting())


def _is_ours(module: nn.Module) -> bool:
    if getattr(module, "_is_replica", False):  # `nn.DataParallel` made it, and its handle is the original's
        return False
    if hasattr(type(module), "_needs_tracing") and module._needs_tracing():  # type: ignore[operator]
        return False
    return type(module) in (nn.ModuleList, nn.Sequential) or type(module).__module__.startswith("torch_hpss.")


def _has_hooks(module: nn.Module) -> bool:
    forward = module._forward_hooks, module._forward_pre_hooks
    return any(len(hooks) > 0 for hooks in (*forward, module._backward_hooks, module._backward_pre_hooks))


class _Graph(NamedTuple):
    inputs: list[Tensor]
    outputs: list[Tensor]


class _WithoutHooks(nn.Module):
    """The compiler has already traced the hooks of the layer itself."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, waveform: Tensor, lengths: Tensor | None) -> Any:
        return self.layer.forward(waveform, lengths)


def _run(handle: Tensor, tensors: Sequence[Tensor], lengths: Tensor | None, needs: Sequence[bool]) -> _Graph:
    layer = _layers[int(handle)]
    own = dict(layer.named_parameters(prefix="layer"))
    with as_outside_operators(autograd=any(needs)), torch.set_grad_enabled(any(needs)):
        waveform, *weights = inputs = [x.detach().requires_grad_(need) for x, need in zip(tensors, needs)]
        # Frozen weights of its own stay in place, so that other threads may use the layer meanwhile.
        others = {name: x for name, x in zip(own, weights) if x.requires_grad or not x.is_set_to(own[name])}
        result = torch.func.functional_call(_WithoutHooks(layer), others, (waveform, lengths), tie_weights=bool(others))
    return _Graph(inputs, [result] if isinstance(result, Tensor) else list(result))


@torch.library.custom_op("torch_hpss::layer", mutates_args=(), **_TAGS)
def _forward(
    handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], shape: list[int], count: int
) -> list[Tensor]:
    """The results, and then a ticket for the backward pass."""
    graph = _run(handle, tensors, lengths, needs)
    ticket = torch.tensor(number := next(_numbers), device="cpu")
    if any(needs):
        _graphs[number] = graph
        weakref.finalize(ticket.untyped_storage(), _graphs.pop, number, None)
    return [*(x.detach().contiguous() for x in graph.outputs), ticket]


@_forward.register_fake
def _(
    handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], shape: list[int], count: int
) -> list[Tensor]:
    return [*(tensors[0].new_empty(shape) for _ in range(count)), torch.empty_like(handle)]


@torch.library.custom_op("torch_hpss::layer_backward", mutates_args=(), **_TAGS)
def _backward(
    handle: Tensor,
    tensors: list[Tensor],
    lengths: Tensor | None,
    needs: list[bool],
    ticket: Tensor,
    grads: list[Tensor],
) -> list[Tensor]:
    """The gradient of each tensor that `needs` one. A second backward pass has to run the layer again."""
    graph = _graphs.pop(int(ticket), None) or _run(handle, tensors, lengths, needs)
    used = [(y, grad) for y, grad in zip(graph.outputs, grads) if y.requires_grad]
    wanted = [x for x in graph.inputs if x.requires_grad]
    with as_outside_operators(autograd=True):
        found = torch.autograd.grad([y for y, _ in used], wanted, [grad for _, grad in used], materialize_grads=True)
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in found]


@_backward.register_fake
def _(handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], *_: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, need in zip(tensors, needs) if need]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    handle, tensors, lengths, ctx.needs, *_ = inputs
    ctx.save_for_backward(handle, output[-1], lengths, *tensors)


def _gradients(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    handle, ticket, lengths, *tensors = ctx.saved_tensors
    found = iter(_backward(handle, tensors, lengths, ctx.needs, ticket, grads[:-1]))
    return None, [next(found) if need else None for need in ctx.needs], None, None, None, None


_forward.register_autograd(_gradients, setup_context=_save)
