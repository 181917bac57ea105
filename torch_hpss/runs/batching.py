"""Short clips, padded into batches so that the device gets few large calls."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.resources import is_out_of_memory
from ..ops.layer import Separator
from .devices import Capacity

T = TypeVar("T")
_BATCH_SAMPLES = {"cpu": 2**19, "other": 2**25}
_SORTED_BATCHES, _MOST_WAITING = 8, 2048


class Waiting(NamedTuple, Generic[T]):
    owner: T
    layer: Separator
    samples: Tensor


class Batcher(Generic[T]):
    """Collects clips, and calls `deliver(clip, value)` for each. `value` is `None` if the clip must be done alone.

    `compute(layer, batch, clips)` gives a value for each clip of a padded batch.
    """

    def __init__(
        self,
        capacity: Capacity,
        compute: Callable[[Separator, Tensor, Sequence[Tensor]], Sequence[Any]],
        deliver: Callable[[Waiting[T], Any], object],
    ) -> None:
        self._capacity, self._compute, self._deliver = capacity, compute, deliver
        self._waiting: list[Waiting[T]] = []
        self._held = 0

    @property
    def batch_samples(self) -> int:
        return min(self._capacity.samples, _BATCH_SAMPLES.get(self._capacity.device.type, _BATCH_SAMPLES["other"]))

    def add(self, clip: Waiting[T]) -> None:
        self._waiting.append(clip)
        self._held += clip.samples.numel()
        if self._held >= _SORTED_BATCHES * self.batch_samples or len(self._waiting) >= _MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        clips, self._waiting, self._held = self._waiting, [], 0
        turns = {layer: turn for turn, layer in enumerate(dict.fromkeys(clip.layer for clip in clips))}
        self._do_all(sorted(clips, key=lambda c: (turns[c.layer], len(c.samples), -c.samples.shape[1])))

    def _do_all(self, clips: Sequence[Waiting[T]]) -> None:
        for group in self._groups(clips):
            limit = self.batch_samples
            if len(group) > 1 and (values := self._computed(group)):
                for clip, value in zip(group, values):
                    self._deliver(clip, value)
            elif len(group) > 1 and self.batch_samples < limit:
                self._do_all(group)
            else:  # alone, a clip can be cut into chunks, and an error names the right file
                for clip in group:
                    self._deliver(clip, None)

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
            batch = torch.stack([x if x.shape[1] == longest else pad(x, (0, longest - x.shape[1])) for x in clips])
            return self._compute(group[0].layer, batch, clips)
        except Exception as error:
            if is_out_of_memory(error):
                self._capacity.lower(len(group) * group[0].samples.numel())
            return None
