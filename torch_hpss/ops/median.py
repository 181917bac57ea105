"""The sliding median: boundaries, blocking and gradients around the network in `selection`."""

from collections.abc import Sequence
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import is_for_onnx, is_jit_tracing, is_traced, is_watched, needs_gradient
from ..kernels import MAX_MEDIAN_SIZE, backends, checked, fast_form, largest_tile, median_network, plain_form
from .blocks import block_elements, spans
from .checks import MAX_KERNEL, check_int, check_tensor
from .levels import TIME, widen
from .selection import Network, network_for, tile_size

_BUFFER_BYTES = 2**26
"""The tensor form's network has 7 buffers of up to this size for 31 points, and at most 32 for any number."""


def mirror(positions: Tensor, length: int | Tensor) -> Tensor:
    """Fold positions into an axis as NumPy's `symmetric` padding does: the edge repeats, again and again."""
    folded = positions % (2 * length)
    return torch.minimum(folded, 2 * length - 1 - folded)


def _signed_order(bits: Tensor) -> Tensor:
    """Make float bits order as their values do, negatives included. Its own inverse."""
    limits = torch.iinfo(bits.dtype)
    return bits ^ ((bits >> (limits.bits - 1)) & limits.max)


def _fill(rows: Tensor, block: Tensor, first: int, sources: Tensor) -> None:
    """Copy `block`'s rows from `first` on into `rows`, mirrored past its ends."""
    inside = slice(max(0, -first), min(rows.shape[1], block.shape[1] - first))
    rows[:, inside] = block[:, first + inside.start : first + inside.stop]
    for edge in (slice(0, inside.start), slice(inside.stop, rows.shape[1])):
        if edge.start < edge.stop:
            rows[:, edge] = block.index_select(1, sources[edge])


def _choose(network: Network, sources: Tensor, wide: bool) -> Tensor:
    """Which sample each window takes. Position breaks ties, so the keys are distinct and the choice is unique."""
    rows = network.rows
    if wide:  # float64 leaves no spare bits for a position, so its ranks stand in for it
        rows.copy_(rows.argsort(dim=1, stable=True).argsort(dim=1))
    positions = torch.arange(rows.shape[1], device=rows.device)
    # High to low: 32 bits of value, 16 of position in the block, 16 of the mirrored source's offset.
    lowest = sources.amin()
    torch.add((positions * 2**16 + sources - lowest)[:, None], rows, alpha=2**32, out=rows)
    return network.run().bitwise_and_(2**16 - 1).add_(lowest)


@plain_form
def _slide(x: Tensor, size: int, signed: bool, locate: bool) -> Tensor:
    """Medians down axis 1 of (batch, length, width), or with `locate` their indices."""
    wide = x.dtype == torch.float64
    keys = x.view(torch.int64 if wide else torch.int32)
    keys = _signed_order(keys) if signed else keys
    result = torch.empty_like(keys, dtype=torch.int64 if locate else keys.dtype)
    batch, length, width = keys.shape
    transposing = keys.is_cpu and keys.stride(1) == 1 and length >= 512
    tile, budget = tile_size(size), min(4 * block_elements(keys), _BUFFER_BYTES) // result.element_size()
    for along in spans(length, min(max(budget // min(width, 128), 4 * tile), 2**15), tile):
        count = along.stop - along.start
        height = count + -count % tile + 2 * tile
        first = along.start - size // 2 - 1
        sources = mirror(torch.arange(first, first + height, device=keys.device), length)
        # Transposing in and out is quickest in narrow blocks whose width is no power of two.
        columns = spans(
            width, min(budget // count, 144) if transposing else budget // height, 48 if transposing else 16
        )
        for items in spans(batch, budget // (height * columns[0].stop)):
            for across in columns:
                block = keys[items, :, across]
                network = network_for((block.shape[0], height, block.shape[2]), size, result.dtype, keys)
                _fill(network.rows, block, first, sources)
                result[items, along, across] = (_choose(network, sources, wide) if locate else network.run())[:, :count]
                del network  # or its buffers would live until the next one's are made
    return result if locate else (_signed_order(result) if signed else result).view(x.dtype)


def _suits_kernels(x: Tensor, size: int, *_: object) -> bool:
    return size <= MAX_MEDIAN_SIZE and x.shape[1] * x.shape[2] < 2**30


@fast_form(of=_slide, when=_suits_kernels)
def _slide_by_kernel(x: Tensor, size: int, signed: bool, locate: bool) -> Tensor | None:
    if is_watched(x):  # the operator's body comes back here, unwatched
        return _slide_operator(x, size, signed, locate)

    def kernel(x: Tensor, *_: object) -> Tensor:
        return backends.backend_module(x.device.type, "median").slide(x.resolve_neg(), size, locate)

    plain, build = unwrap(_slide), (locate, x.shape[1] < 2 * size)
    return checked(f"median of {size}", kernel, plain, (x, size, signed, locate), build, tolerance=0)


# To a compiler the median is one operator: tracing the tensor form takes most of a minute and gains nothing.
@torch.library.custom_op("torch_hpss::sliding_median", mutates_args=())
def _slide_operator(x: Tensor, size: int, signed: bool, locate: bool) -> Tensor:
    result = _slide(x, size, signed, locate)
    promised = torch.empty_like(x, dtype=result.dtype, device="meta")
    return result if result.stride() == promised.stride() else torch.empty_like(promised, device=x.device).copy_(result)


@_slide_operator.register_fake
def _(x: Tensor, size: int, signed: bool, locate: bool) -> Tensor:
    return torch.empty_like(x, dtype=torch.int64 if locate else x.dtype)


@_slide_operator.register_vmap
def _(info: object, dims: tuple[int, ...], x: Tensor, size: int, signed: bool, locate: bool) -> tuple[Tensor, int]:
    x = x.movedim(dims[0], 0)
    return _slide_operator(x.flatten(0, 1), size, signed, locate).unflatten(0, x.shape[:2]), 0


def _slide_once(x: Tensor, size: int, signed: bool, locate: bool) -> Tensor:
    """`_slide`, as one operator for whatever traces it. No gradient flows."""
    return (_slide_operator if is_traced() else _slide)(x.detach(), size, signed, locate)


@plain_form
def _slide_with_gradient(x: Tensor, size: int, signed: bool) -> Tensor:
    locate = needs_gradient(x) or torch.compiler.is_exporting() or is_jit_tracing()  # a graph may get a gradient
    result = _slide_once(x, size, signed, locate)
    if not locate:
        return result
    # Gathering in memory order keeps the layout, and with it the speed of whatever follows.
    return x.mT.gather(2, result.mT).mT if x.stride(1) == 1 else x.gather(1, result)


def _wants_gradient(x: Tensor, size: int, _: bool) -> bool:
    return needs_gradient(x) and _suits_kernels(x, size)


@fast_form(of=_slide_with_gradient, when=_wants_gradient, gradient=True, watched=False, gpu=False)
def _slide_and_locate_later(x: Tensor, size: int, signed: bool) -> Tensor:
    return _LocatedLater.apply(x, size, signed)


class _LocatedLater(torch.autograd.Function):
    """Finds out which sample each median was in the backward pass, where a kernel needs no tensor of indices."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int, signed: bool) -> Tensor:
        ctx.save_for_backward(x)
        ctx.size, ctx.signed = size, signed
        return _slide_once(x, size, signed, False).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _spread(ctx.saved_tensors[0].detach(), ctx.size, ctx.signed, grad), None, None


@plain_form
def _spread(x: Tensor, size: int, signed: bool, grad: Tensor) -> Tensor:
    """The gradient of (batch, length, width) from that of its medians."""
    return torch.zeros_like(x).scatter_add(1, _slide_once(x, size, signed, True), grad)


# A GPU's kernel would have to add in no fixed order, whatever torch's deterministic mode says.
@fast_form(of=_spread, when=_suits_kernels, watched=False, gpu=False)
def _spread_by_kernel(x: Tensor, size: int, signed: bool, grad: Tensor) -> Tensor | None:
    def kernel(x: Tensor, _: int, __: bool, grad: Tensor) -> Tensor:
        return backends.backend_module("cpu", "median").spread_gradient(x.resolve_neg(), size, grad.resolve_neg())

    return checked(f"median of {size} gradient", kernel, _spread_in_place, (x, size, signed, grad), None)


@fast_form(of=_spread)
def _spread_in_place(x: Tensor, size: int, signed: bool, grad: Tensor) -> Tensor:
    """That keeps the layout of `x`."""
    return torch.zeros_like(x).scatter_add_(1, _slide_once(x, size, signed, True), grad)


def _slide_for_onnx(x: Tensor, size: int) -> Tensor:
    """`_slide` in operators that ONNX has, for any length. The network runs on each tile's samples, gathered."""
    length, tile = x.shape[1], largest_tile(size, 8) if size <= MAX_MEDIAN_SIZE else 1
    starts = torch.arange((length + tile - 1) // tile, device=x.device) * tile - size // 2
    positions = starts[:, None] + torch.arange(size + tile - 1, device=x.device)
    samples = x[:, mirror(positions, positions.new_full((), length))]
    if size > MAX_MEDIAN_SIZE:
        return samples.topk(size - size // 2, dim=2).values[:, :, -1]
    medians = torch.stack(_run_network(samples.unbind(2), size, tile), 2).flatten(1, 2)
    return medians.index_select(1, torch.arange(length, device=x.device))


def _run_network(samples: Sequence[Any], size: int, tile: int) -> list[Tensor]:
    operations = {"load": samples.__getitem__, "minimum": torch.minimum, "maximum": torch.maximum}
    return median_network(size, tile).evaluate(operations)


def sliding_median(x: Tensor, size: int, dim: int, *, signed: bool = False) -> Tensor:
    """`median_filter` without its checks, for float32 or float64. Unless `signed`, `x` must not be negative."""
    if size == 1 or x.numel() == 0:
        return x.clone()
    moved = x[:, None] if x.ndim == 1 else x.movedim(dim, -2)
    rows = moved.reshape(-1, *moved.shape[-2:])
    result = _slide_for_onnx(rows, size) if is_for_onnx() else _slide_with_gradient(rows, size, signed)
    return result.reshape(x.shape) if x.ndim == 1 else result.reshape(moved.shape).movedim(-2, dim)


def sliding_median_gradient(grad: Tensor, x: Tensor, size: int, dim: int) -> Tensor:
    """Of a non-negative `x` with two axes or more, from that of its `sliding_median`."""
    if size == 1:
        return grad.clone()
    moved = [tensor.movedim(dim, -2) for tensor in (grad, x)]
    rows = [tensor.reshape(-1, *tensor.shape[-2:]) for tensor in moved]
    return _spread(rows[1], size, False, rows[0]).reshape(moved[0].shape).movedim(-2, dim)


def median_of(*values: Any) -> Tensor:
    """The elementwise upper median of a few values, which may be symbols in a fused formula."""
    return _run_network(values, len(values), 1)[0]


def mirror_time(x: Tensor, frames: Tensor | None, before: int, after: int) -> Tensor:
    """Extend (..., freq, frames) along time by mirroring each item at its own ends."""
    positions = torch.arange(-before, x.shape[TIME] + after, device=x.device)
    if frames is None:
        return x.mT.index_select(-2, mirror(positions, x.shape[TIME])).mT
    sources = mirror(positions, frames).expand(*x.shape[:-1], -1)
    return x.mT.gather(-2, sources.mT).mT


def median_over_time(x: Tensor, size: int, frames: Tensor | None) -> Tensor:
    """The median along time of non-negative (..., freq, frames), where items end at `frames`."""
    if frames is None:
        return sliding_median(x, size, TIME)
    return sliding_median(mirror_time(x, frames, 0, size // 2), size, TIME)[..., : x.shape[TIME]]


def median_filter(x: Tensor, size: int, dim: int = -1) -> Tensor:
    """The exact sliding median, as `scipy.ndimage.median_filter` with `mode="reflect"` along one axis.

    The gradient goes to the one sample that a stable sort of the window puts in the middle, on every device. A NaN
    sorts to one end, as an outlier does.

    Args:
        x: Floating point, of any shape.
        size: Samples in the window. An even number takes the upper middle value.
        dim: The axis to slide along.

    Returns:
        A tensor of the shape and type of `x`.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.functional.median_filter(torch.tensor([1.0, 9.0, 2.0, 3.0]), 3)
        tensor([1., 2., 3., 3.])
    """
    check_tensor("x", x, ())
    size, dim = check_int("size", size, 1, MAX_KERNEL), check_int("dim", dim, -x.ndim, x.ndim - 1)
    return sliding_median(widen(x), size, dim, signed=True).to(x.dtype)
