"""The device that a process computes on, and how much it has been found to hold."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..host.resources import is_out_of_memory
from ..host.slow_steps import tell_once
from ..host.trees import leaves, replaced
from ..ops.precision import float64_device
from .courier import Courier
from .outcome import UsageError
from .team import place

T = TypeVar("T")


def choose_device(name: str | torch.device | None) -> torch.device:
    """`None` or "auto" is this process's GPU if there is one, and otherwise the CPU."""
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cpu" and torch.backends.mps.is_available():
            tell_once("computing on the CPU; to try this Mac's GPU, which has no fused kernels, pass --device mps")
    try:
        device = torch.device(name or "")
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            device = torch.device("cuda", place().local_rank % torch.cuda.device_count())
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(f"device {str(name)!r} cannot be used: {str(error).splitlines()[0]}") from error
    return device


class Capacity:
    """The most samples, over all channels and clips, to give the device at once. Running out of memory halves it."""

    def __init__(self, device: torch.device, say: Callable[[str], object]) -> None:
        self.device, self.samples, self._say = device, 2**62, say
        self.courier, self._scoring = Courier(device), threading.Lock()

    def aside(self, function: Callable[..., T], *arguments: Any) -> T:
        """For other threads: `function(*arguments)` on the device, one call at a time, with its results on the CPU.

        It runs on the CPU if the device lacks float64, or the memory that the separation has left over.
        """
        if (device := float64_device(self.device)).type != "cpu":
            try:
                with self._scoring:
                    results = function(*replaced(arguments, Tensor, [x.to(device) for x in leaves(arguments, Tensor)]))
                    return replaced(results, Tensor, [x.cpu() for x in leaves(results, Tensor)])
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
        return function(*arguments)

    def lower(self, failed: int) -> None:
        """Note that `failed` samples were too many."""
        self.samples = min(self.samples, max(1, failed // 2))
        self._say(f"out of memory on {self.device}; going on with half as much at a time")
