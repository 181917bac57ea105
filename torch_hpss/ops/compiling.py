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

from ..host import torch_state
from ..host.trees import leaves
from ..kernels import is_unaltered, settings_of

_numbers = itertools.count()
_layers: "weakref.WeakValueDictionary[int, nn.Module]" = weakref.WeakValueDictionary()
_graphs: dict[int, "_Graph"] = {}
"""What each forward pass recorded, by the number on its ticket, until its backward pass or the ticket's end."""
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if torch.__version__ >= "2.8" else {}


class Configured(nn.Module):
    """A module that notes whether a setting is a user's function or tensor, such as a callback.

    The operator would hide that one's effects, or drop its gradient. A compiler that read the settings itself would
    start afresh for each of their values.
    """

    _holds_users_values = False

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if not name.startswith("_"):
            self._note_settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._note_settings()

    def _note_settings(self) -> None:
        if not torch.compiler.is_compiling():
            settings = settings_of(self)
            has_function = any(callable(x) and not isinstance(x, type) for x in settings)
            self._holds_users_values = has_function or bool(leaves(settings, Tensor))


class CompiledWhole(Configured):
    """A module whose `forward(waveform, lengths)` gives tensors of the waveform's precision."""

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
        if not torch.compiler.is_dynamo_compiling() or torch_state.is_exporting() or self._handle is None:
            return False
        if torch_state.is_transformed() or torch_state.in_forward_mode() or not torch_state.is_intact():
            return False
        if torch_state.is_replica(self):  # its handle is the original's
            return False
        if not all(type(x) in (Tensor, nn.Parameter) for x in self.parameters()):  # such as sharded ones
            return False
        if any(isinstance(x, Configured) and x._holds_users_values for x in self.modules()):
            return False
        return all(is_unaltered(x, but_for_hooks=x is self) for x in self.modules())

    def _call_whole(self, waveform: Tensor, lengths: Any, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        """The results of `forward`, which have these shapes. A complex one comes with a last axis of two."""
        if lengths is not None and not isinstance(lengths, Tensor):
            lengths = torch.as_tensor(lengths, dtype=torch.int64, device="cpu")
        tensors = [waveform, *self.parameters()]
        needs = [torch.is_grad_enabled() and x.requires_grad for x in tensors]
        sizes, ranks = [size for shape in shapes for size in shape], [len(shape) for shape in shapes]
        return list(_forward(self._handle, tensors, lengths, needs, sizes, ranks)[: len(shapes)])


class _Graph(NamedTuple):
    inputs: list[Tensor]
    outputs: list[Tensor]


def _run(handle: Tensor, tensors: Sequence[Tensor], lengths: Tensor | None, needs: Sequence[bool]) -> _Graph:
    layer = _layers[int(handle)]
    with torch_state.as_outside_operators(autograd=any(needs)), torch.set_grad_enabled(any(needs)):
        waveform, *weights = inputs = [x.detach().requires_grad_(need) for x, need in zip(tensors, needs)]
        # Frozen weights of its own stay in place, so that its networks remember what they have warned of.
        pairs = zip(layer.parameters(), weights)
        others = {id(own): x for own, x in pairs if x.requires_grad or own.requires_grad or not x.is_set_to(own)}
        # The compiler has already traced the hooks of the layer itself.
        result = torch_state.with_weights(layer, others).forward(waveform, lengths)
        return _Graph(inputs, [torch.view_as_real(x) if x.is_complex() else x for x in leaves(result, Tensor)])


def _given_by_the_caller(tensors: list[Tensor], lengths: Tensor | None, needs: list[bool]) -> list[Tensor]:
    """What the backward pass needs a copy of, since the caller may go on to change it in place."""
    return [x for x in (tensors[0], lengths) if x is not None and any(needs)]


@torch.library.custom_op("torch_hpss::layer", mutates_args=(), **_TAGS)
def _forward(
    handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], sizes: list[int], ranks: list[int]
) -> list[Tensor]:
    """The results; and for the backward pass, a ticket and copies of the waveform and any lengths."""
    graph = _run(handle, tensors, lengths, needs)
    ticket = torch.tensor(number := next(_numbers), device="cpu")
    if any(needs):
        _graphs[number] = graph
        weakref.finalize(ticket.untyped_storage(), _graphs.pop, number, None)
    copies = [x.clone(memory_format=torch.contiguous_format) for x in _given_by_the_caller(tensors, lengths, needs)]
    return [*(x.detach().contiguous() for x in graph.outputs), ticket, *copies]


@_forward.register_fake
def _(
    handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], sizes: list[int], ranks: list[int]
) -> list[Tensor]:
    copies = [x.new_empty(x.shape) for x in _given_by_the_caller(tensors, lengths, needs)]
    shapes = [sizes[end - rank : end] for rank, end in zip(ranks, itertools.accumulate(ranks))]
    return [*(tensors[0].new_empty(shape) for shape in shapes), torch.empty_like(handle), *copies]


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
    if not used:  # as for a tempo alone
        return [x.new_zeros(x.shape) for x in wanted]
    with torch_state.as_outside_operators(autograd=True):
        found = torch.autograd.grad([y for y, _ in used], wanted, [grad for _, grad in used], materialize_grads=True)
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in found]


@_backward.register_fake
def _(handle: Tensor, tensors: list[Tensor], lengths: Tensor | None, needs: list[bool], *_: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, need in zip(tensors, needs) if need]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    handle, tensors, _, ctx.needs, _, ranks = inputs
    ctx.count = len(ranks)
    ticket, waveform, *lengths = output[ctx.count :]
    ctx.save_for_backward(handle, ticket, lengths[0] if lengths else None, waveform, *tensors[1:])


def _gradients(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    handle, ticket, lengths, *tensors = ctx.saved_tensors
    found = iter(_backward(handle, tensors, lengths, ctx.needs, ticket, grads[: ctx.count]))
    return None, [next(found) if need else None for need in ctx.needs], None, None, None, None


_forward.register_autograd(_gradients, setup_context=_save)
