"""The device that a process computes on, and how much it has been found to hold."""

from collections.abc import Callable

import torch

from .outcome import UsageError
from .team import place


def choose_device(name: str | torch.device | None) -> torch.device:
    """`None` or "auto" is this process's GPU if there is one, and otherwise the CPU."""
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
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

    def lower(self, failed: int) -> None:
        """Note that `failed` samples were too many."""
        self.samples = min(self.samples, max(1, failed // 2))
        self._say(f"out of memory on {self.device}; going on with half as much at a time")
