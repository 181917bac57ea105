"""How much to do at once: cache-sized blocks on a CPU, few large launches elsewhere."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..host.torch_state import in_forward_mode, is_captured, is_intact, records_gradient

CACHE_ELEMENTS = 2**18
LAUNCH_ELEMENTS = 2**26


def block_elements(x: Tensor, cached: int = CACHE_ELEMENTS) -> int:
    """The number of elements one block should hold on `x`'s device. A compiler does its own blocking."""
    if is_captured():
        return 2**62
    if x.device.type != "cpu":
        return LAUNCH_ELEMENTS
    return cached * max(1, torch.get_num_threads() // 2)


def spans(size: int, max_size: int, multiple: int = 1) -> list[slice]:
    """Cut `size` into nearly equal slices of about `max_size` or fewer, which start at multiples of `multiple`."""
    count = max(1, -(-size // max(1, max_size)))
    step = max(1, -(-size // (count * multiple))) * multiple
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def apply_own_gradient(function: Any, *arguments: Any) -> Any:
    """Call an `autograd.Function` whose backward pass is only there for speed, and so only where it is of use."""
    if records_gradient(*arguments) and not (in_forward_mode() or is_captured()) and is_intact():
        return function.apply(*arguments)
    return function.forward(*arguments)


def in_groups(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], elements: int) -> Sequence[Tensor]:
    """`function(*inputs)`, taken over groups of items that fit the cache. Its temporaries hold `elements` an item."""
    if is_captured():
        return function(*inputs)
    size = max(1, block_elements(inputs[0]) // elements)
    if len(inputs[0]) <= size:
        return function(*inputs)
    return [torch.cat(pieces) for pieces in zip(*map(function, *(x.split(size) for x in inputs)))]


def in_blocks(
    function: Callable[[Tensor], Sequence[Tensor]], rows: Tensor, *, halo: int, max_elements: int, multiple: int
) -> list[Tensor]:
    """`function(rows)`, taken over pieces of the outer axes of (item, ..., time). Its results have that shape too.

    An output position may depend on `halo` positions either side. Each piece holds about `max_elements` positions,
    or more where the halo would otherwise be over a quarter of the work, and starts at a multiple of `multiple`.
    """
    if len(rows) * rows.shape[-1] <= max_elements:
        return list(function(rows))
    halo = -(-halo // multiple) * multiple
    size = spans(rows.shape[-1], max(max_elements, 8 * halo), multiple)[0].stop

    def along_time(group: Tensor) -> Sequence[Tensor]:
        if size == rows.shape[-1]:
            return function(group)
        pieces, results = group.split(size, -1), []  # a slice's gradient would be as large as the whole
        for index, piece in enumerate(pieces):
            before = [earlier[..., size - halo :] for earlier in pieces[max(0, index - 1) : index]]
            after = [later[..., :halo] for later in pieces[index + 1 : index + 2]]
            parts = function(torch.cat([*before, piece, *after], -1))
            results.append([part.narrow(-1, halo * len(before), piece.shape[-1]) for part in parts])
        return [torch.cat(parts, -1) for parts in zip(*results)]

    groups = [along_time(group) for group in rows.split(spans(len(rows), max_elements // size)[0].stop)]
    return [parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*groups)]
