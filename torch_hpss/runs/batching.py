"""Short clips, padded into batches so that the device gets few large calls."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.process import limit_this_thread
from ..host.resources import is_out_of_memory
from ..host.threads import Threads
from ..ops.layer import Separator
from .devices import Capacity

T = TypeVar("T")
_BATCH_SAMPLES = {"cpu": 2**19, "other": 2**25}
_SORTED_BATCHES, _MOST_WAITING = 8, 2048
_MOST_LANES = 4
"""Each needs the GIL between its operations, so more would wait for one another."""


class Waiting(NamedTuple, Generic[T]):
    owner: T
    layer: Separator
    samples: Tensor


class Batcher(Generic[T]):
    """Collects clips, and calls `deliver(clip, value)` for each. `value` is `None` if the clip must be done alone.

    `compute(layer, batch, clips)` gives a value for each clip of a padded batch. If it is `thread_safe`, a CPU computes
    several batches side by side, each on its own share of the cores. That keeps them busier than one call can.
    """

    def __init__(
        self,
        capacity: Capacity,
        compute: Callable[[Separator, Tensor, Sequence[Tensor]], Sequence[Any]],
        deliver: Callable[[Waiting[T], Any], object],
        *,
        thread_safe: bool,
    ) -> None:
        self._capacity, self._compute, self._deliver = capacity, compute, deliver
        self._waiting: list[Waiting[T]] = []
        self._held, cores = 0, torch.get_num_threads()
        self._lanes = min(cores, _MOST_LANES) if thread_safe and capacity.device.type == "cpu" else 1
        self._threads = Threads(self._lanes, "compute", partial(limit_this_thread, cores // self._lanes))
        self._under_way = deque[tuple[list[Waiting[T]], Future[Sequence[Any] | None]]]()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    @property
    def batch_samples(self) -> int:
        return min(self._capacity.samples, _BATCH_SAMPLES.get(self._capacity.device.type, _BATCH_SAMPLES["other"]))

    def add(self, clip: Waiting[T]) -> None:
        self._waiting.append(clip)
        self._held += clip.samples.numel()
        if self._held >= _SORTED_BATCHES * self.batch_samples or len(self._waiting) >= _MOST_WAITING:
            self._start()

    def _start(self) -> None:
        """Wait for no more clips to go with these."""
        clips, self._waiting, self._held = self._waiting, [], 0
        turns = {layer: turn for turn, layer in enumerate(dict.fromkeys(clip.layer for clip in clips))}
        groups = list(self._groups(sorted(clips, key=lambda c: (turns[c.layer], len(c.samples), -c.samples.shape[1]))))
        side_by_side = 1 < self._lanes <= len(groups) + len(self._under_way)
        for group in groups:
            if side_by_side and group[0].samples.numel() <= self._capacity.samples:
                self._under_way.append((group, self._threads.submit(self._computed, group)))
                self._finish_all_but(2 * self._lanes)
            else:
                self._finish_all_but(0)
                self._do_here(group)

    def flush(self) -> None:
        """Deliver every clip."""
        self._start()
        self._finish_all_but(0)

    def _do_here(self, group: list[Waiting[T]]) -> None:
        self._finish(group, self._computed(group) if len(group) > 1 else None)

    def _finish_all_but(self, count: int) -> None:
        while len(self._under_way) > count:
            group, values = self._under_way.popleft()
            self._finish(group, values.result())

    def _finish(self, group: list[Waiting[T]], values: Sequence[Any] | None) -> None:
        if values is None and len(smaller := list(self._groups(group))) > 1:  # the memory ran out
            for part in smaller:
                self._do_here(part)
            return
        # Alone, a clip can be cut into chunks, and an error names the right file.
        for clip, value in zip(group, values or [None] * len(group)):
            self._deliver(clip, value)

    def _groups(self, clips: Sequence[Waiting[T]]) -> Iterator[list[Waiting[T]]]:
        """Runs of one layer and channel count, within a fifth of one length, that fit a batch or are one clip."""
        group: list[Waiting[T]] = []
        for clip in clips:
            if group:
                first = group[0].samples
                alike = clip.layer is group[0].layer and len(clip.samples) == len(first)
                fits = (len(group) + 1) * first.numel() <= self.batch_samples
                shortest = 0.8 if clip.layer.takes_padding else 1.0
                if not (alike and fits and clip.samples.numel() >= shortest * first.numel()):
                    yield group
                    group = []
            group.append(clip)
        if group:
            yield group

    def _computed(self, group: list[Waiting[T]]) -> Sequence[Any] | None:
        clips, longest = [clip.samples for clip in group], group[0].samples.shape[1]
        try:
            padded = [x if x.shape[1] == longest else pad(x, (0, longest - x.shape[1])) for x in clips]
            with torch.no_grad():
                return self._compute(group[0].layer, torch.stack(padded) if padded[1:] else padded[0][None], clips)
        except Exception as error:
            if is_out_of_memory(error):
                self._capacity.lower(len(group) * group[0].samples.numel())
            return None
