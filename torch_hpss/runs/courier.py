"""Samples to a GPU and their parts back, while it works on other samples.

The computing thread only queues work, and never waits for the device. Each direction has a stream of its own, with
pinned memory on the host. One more thread waits for each result and fetches it.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import reduce
from operator import sub
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..host.threads import Threads
from ..ops.transfers import pinned_like, to_device

_MOST_UNDER_WAY = 2
"""Calls whose parts are still on the device: the one being fetched, and the one that keeps it busy meanwhile."""


class Link:
    """The copies to and from one GPU."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._up, self._down = device, torch.cuda.Stream(device), torch.cuda.Stream(device)

    def send(self, samples: Tensor) -> Tensor:
        with torch.cuda.stream(self._up):
            sent = to_device(samples, self._device)
        working = torch.cuda.current_stream(self._device)
        working.wait_stream(self._up)
        sent.record_stream(working)  # or the next copy could take its memory while it is still in use
        return sent

    def fetching(self, mixture: Tensor, parts: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        """A function, for another thread, that waits for `parts`. It leaves out the last if that is the remainder."""
        is_remainder, parts = (remainder(mixture, parts[:-1]) == parts[-1]).all(), [x.contiguous() for x in parts]
        are_ready = torch.cuda.current_stream(self._device).record_event()

        def fetch() -> list[Tensor]:
            with torch.cuda.stream(self._down):
                self._down.wait_event(are_ready)
                return [pinned_like(x).copy_(x) for x in (parts[:-1] if is_remainder else parts)]

        return fetch


def remainder(mixture: Tensor, parts: Sequence[Tensor]) -> Tensor:
    return reduce(sub, parts, mixture)


class Parcel(NamedTuple):
    """The parts of one `mixture`, which may still be on their way."""

    mixture: Tensor
    part_count: int
    fetched: "Future[list[Tensor]]"
    place: Any = ...
    """Of this mixture's parts among what was fetched."""

    def open(self, span: slice = slice(None)) -> list[Tensor]:
        """Wait for them, and give that `span` of each."""
        parts = [x[self.place][..., span] for x in self.fetched.result()]
        return parts if len(parts) == self.part_count else [*parts, remainder(self.mixture[..., span], parts)]


def link_for(device: torch.device) -> Link | None:
    return Link(device) if device.type == "cuda" else None


class Courier:
    """On a device other than a CUDA GPU, it copies and waits."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._link = device, link_for(device)
        self._thread, self._room = Threads(1, "fetch"), threading.Semaphore(_MOST_UNDER_WAY)

    def run(self, work: Callable[[Tensor], Sequence[Tensor]], samples: Tensor, core: slice = slice(None)) -> Parcel:
        """`work(samples)` on the device. It gives parts of the same length, of which only the `core` is wanted."""
        if self._link is None or not samples.is_cpu:
            parts = [part[..., core].cpu() for part in work(samples.to(self._device))]
            (fetched := Future[list[Tensor]]()).set_result(parts)
            return Parcel(samples[..., core], len(parts), fetched)
        self._room.acquire()
        try:
            sent = self._link.send(samples)
            parts = [part[..., core] for part in work(sent)]
            fetched = self._thread.submit(self._link.fetching(sent[..., core], parts))
        except BaseException:
            self._room.release()
            raise
        fetched.add_done_callback(lambda _: self._room.release())
        return Parcel(samples[..., core], len(parts), fetched)
