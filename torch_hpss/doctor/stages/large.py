"""Batches that reach past 2^31 elements, where an address of 32 bits would wrap.

A GPU gets a real one. A CPU gets three items that lie that far apart, in memory that is otherwise never touched.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...host.resources import is_out_of_memory
from ...networks.blocks import normalised
from ...ops.levels import FREQ, TIME, sum_of_squares
from ...ops.median import sliding_median
from ..comparing import compare
from ..results import Check, Figures, Skipped
from ..subjects import clips, usual_layer

_ELEMENTS = 2**31
_ITEM = (257, 1025)
_KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "a formula": lambda x: sum_of_squares(x, x[..., :1]),
    "a formula with sums": normalised,
    "the median along time": lambda x: sliding_median(x.mT, 31, TIME),
    "the median along frequency": lambda x: sliding_median(x.mT, 31, FREQ),
}


def checks(methods: Sequence[str]) -> dict[str, Check]:
    of_kernels: dict[str, Check] = {name: partial(_check_kernel, function) for name, function in _KERNELS.items()}
    return of_kernels | ({"the layer median": _check_layer} if "median" in methods else {})


def _check_kernel(function: Callable[[Tensor], Tensor], device: torch.device, figures: Figures) -> None:
    items = torch.rand(3, *_ITEM, generator=torch.Generator().manual_seed(0))
    _check(function, items, items[0].numel(), device, figures)


def _check_layer(device: torch.device, figures: Figures) -> None:
    """With `lengths`, it takes the whole batch at once. Its frames hold each sample four times."""
    layer, items = usual_layer("median"), clips("median", 3, 10 if device.type == "cuda" else 1)
    _check(lambda x: layer(x, [x.shape[-1]] * len(x)).percussive, items, 4 * items.shape[-1], device, figures)


def _check(
    function: Callable[[Tensor], Tensor], items: Tensor, elements: int, device: torch.device, figures: Figures
) -> None:
    """The three `items` go first, in the middle and last. Each makes that many `elements`."""
    if device.type not in ("cpu", "cuda"):
        raise Skipped("it is for the kernels of a CPU or a CUDA GPU")
    count, items = 3 if device.type == "cpu" else _ELEMENTS // elements + 3, items.to(device)
    places, expected = [0, count // 2, count - 1], function(items)
    stride = _ELEMENTS // 2 + 1 if device.type == "cpu" else items[0].numel()
    try:
        batch = torch.empty_strided((count, *items.shape[1:]), (stride, *items.stride()[1:]), device=device).zero_()
        batch[places] = items
        found = function(batch)[places]
    except Exception as error:
        if is_out_of_memory(error):
            raise Skipped("the device has too little memory for it") from error
        raise
    compare({"output": found}, {"output": expected}, {"output": 100}, figures, "that of a small batch")
