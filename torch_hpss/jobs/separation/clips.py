"""Short files, padded into batches so that the device gets few large calls."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...host.resources import is_out_of_memory
from ...ops.layer import Separator
from ...runs.courier import Parcel
from ...runs.devices import Capacity

T = TypeVar("T")
_BATCH_SAMPLES = {"cpu": 2**19, "other": 2**25}
_SORTED_BATCHES, _MOST_WAITING = 8, 2048


class Clip(NamedTuple, Generic[T]):
    owner: T
    layer: Separator
    samples: Tensor


class ClipBatcher(Generic[T]):
    """Collects clips, and calls `deliver(clip, parcel)` for each. `parcel` is `None` if the clip must be done alone."""

    def __init__(self, capacity: Capacity, deliver: Callable[[Clip[T], Parcel | None], object]) -> None:
        self._capacity, self._deliver = capacity, deliver
        self._waiting: list[Clip[T]] = []
        self._held = 0

    @property
    def batch_samples(self) -> int:
        return min(self._capacity.samples, _BATCH_SAMPLES.get(self._capacity.device.type, _BATCH_SAMPLES["other"]))

    def add(self, clip: Clip[T]) -> None:
        self._waiting.append(clip)
        self._held += clip.samples.numel()
        if self._held >= _SORTED_BATCHES * self.batch_samples or len(self._waiting) >= _MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        clips, self._waiting, self._held = self._waiting, [], 0
        turns = {layer: turn for turn, layer in enumerate(dict.fromkeys(clip.layer for clip in clips))}
        self._separate_all(sorted(clips, key=lambda c: (turns[c.layer], len(c.samples), -c.samples.shape[1])))

    def _separate_all(self, clips: Sequence[Clip[T]]) -> None:
        for group in self._groups(clips):
            limit = self.batch_samples
            if len(group) > 1 and (parcel := self._separate(group)):
                for index, clip in enumerate(group):
                    place = index, slice(None), slice(clip.samples.shape[1])
                    self._deliver(clip, parcel._replace(mixture=clip.samples, place=place))
            elif len(group) > 1 and self.batch_samples < limit:
                self._separate_all(group)
            else:  # alone, a clip can be cut into chunks, and an error names the right file
                for clip in group:
                    self._deliver(clip, None)

    def _groups(self, clips: Sequence[Clip[T]]) -> Iterator[list[Clip[T]]]:
        """Runs of one layer and channel count, within a fifth of one length, that fit a batch or are one clip."""
        group: list[Clip[T]] = []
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

    def _separate(self, group: list[Clip[T]]) -> Parcel | None:
        lengths = [clip.samples.shape[1] for clip in group]
        try:
            batch = torch.stack([pad(clip.samples, (0, lengths[0] - n)) for clip, n in zip(group, lengths)])
            ends = lengths if lengths[-1] < lengths[0] else None
            return self._capacity.courier.run(lambda samples: group[0].layer(samples, ends), batch)
        except Exception as error:
            if is_out_of_memory(error):
                self._capacity.lower(len(group) * group[0].samples.numel())
            return None
