"""`separate`: files and folders to stems. Threads decode and write while the device computes."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..bss.recording import check_channels, lacks_direction
from ..bss.spatial import SpatialSeparator
from ..data.reading import Source, open_audio
from ..data.writing import FORMATS, write_stems
from ..ops.checks import HPSSError
from ..runs import chunks
from ..runs.batch import Item, Tracker, as_paths, own_share, plan
from ..runs.config import SeparateSection, load_config
from ..runs.ledger import Ledger
from ..runs.methods import Method, choose_methods
from ..runs.outcome import Outcome, PathLike, Progress, UsageError
from ..runs.workers import Team, choose_device

BATCH_SAMPLES = {"cpu": 2**19, "other": 2**25}
_SORTED_BATCHES, _MOST_WAITING, _READ_AHEAD = 8, 2048, 4
_LEAST_PIECE = 2**17


class _Clip(NamedTuple):
    item: Item
    source: Source
    samples: Tensor | None  # None for a long file

    @property
    def size(self) -> int:
        return self.source.channels * self.source.length


def is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    signs = ("out of memory", "can't allocate memory", "cufft_alloc_failed")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in text for sign in signs)


def batches(clips: Sequence[_Clip], most: int) -> Iterator[list[_Clip]]:
    """Groups of one rate and channel count, within a fifth of one length, that hold `most` samples or one clip."""
    group: list[_Clip] = []
    for clip in sorted(clips, key=lambda clip: (clip.source.rate, clip.source.channels, -clip.source.length)):
        if group:
            first, source = group[0], clip.source
            alike = (first.source.rate, first.source.channels) == (source.rate, source.channels)
            if not alike or clip.size < 0.8 * first.size or (len(group) + 1) * first.size > most:
                yield group
                group = []
        group.append(clip)
    if group:
        yield group


class _Run:
    def __init__(self, method: Method, section: SeparateSection, device: torch.device, tracker: Tracker) -> None:
        self.method, self.section, self.device, self.tracker = method, section, device, tracker
        self.most = BATCH_SAMPLES.get(device.type, BATCH_SAMPLES["other"])
        self.piece = max(self.most, 2**21)
        self.spatial = method.spatial
        self.readers, self.writer = ThreadPoolExecutor(2), ThreadPoolExecutor(1)
        self.writes: deque[Future[None]] = deque()

    def run(self, items: Sequence[Item]) -> None:
        try:
            waiting, held = [], 0
            for clip in self._decoded(items):
                if clip.samples is None:
                    self._stream(clip)
                    continue
                waiting.append(clip)
                held += clip.size
                if held >= _SORTED_BATCHES * self.most or len(waiting) >= _MOST_WAITING:
                    self._compute_all(waiting)
                    waiting, held = [], 0
            self._compute_all(waiting)
            self._await_writes(0)
        finally:
            self.readers.shutdown(cancel_futures=True)
            self.writer.shutdown(cancel_futures=True)

    def _decode(self, item: Item) -> _Clip:
        picked = [channel - 1 for channel in self.section.channels or ()]
        source = open_audio(item.path, rate=self.section.sample_rate, channels=picked)
        return _Clip(item, source, source.read() if source.channels * source.length <= chunks.LONG_SAMPLES else None)

    def _decoded(self, items: Sequence[Item]) -> Iterator[_Clip]:
        ahead = deque(self.readers.submit(self._decode, item) for item in items[:_READ_AHEAD])
        for index, item in enumerate(items):
            ahead.extend(
                self.readers.submit(self._decode, later)
                for later in items[index + _READ_AHEAD : index + _READ_AHEAD + 1]
            )
            try:
                clip = ahead.popleft().result()
                self._check_spatial(clip)
            except Exception as error:
                self.tracker.fail(item.task, item.path, error)
            else:
                yield clip

    def _check_spatial(self, clip: _Clip) -> None:
        layer = self.method.layer(clip.source.rate, self.device)
        if not isinstance(layer, SpatialSeparator):
            return
        try:
            check_channels(repr(self.method.name), clip.source.channels, pair_only=layer.pair_only)
        except HPSSError as error:
            raise HPSSError(str(error).replace("pick a pair", "pick a pair with --channels")) from error
        if lacks_direction(chunks.excerpt(clip.source) if clip.samples is None else clip.samples):
            self.tracker.say(
                f"{clip.item.path}: no usable spatial information, as its channels are copies or silent; "
                f"{self.method.name!r} cannot separate it well, but --method music can"
            )

    def _compute_all(self, clips: Sequence[_Clip]) -> None:
        for group in batches(clips, self.most):
            self._compute(group)

    def _compute(self, group: list[_Clip]) -> None:
        lengths = [clip.source.length for clip in group]
        if len(group) > 1 and len(group) * group[0].size > self.most:  # the limit has dropped since it was formed
            return self._compute_all(group)
        try:
            batch = torch.stack(
                [pad(c.samples, (0, max(lengths) - n)) for c, n in zip(group, lengths) if c.samples is not None]
            )
            layer = self.method.layer(group[0].source.rate, self.device)
            parts = [part.cpu() for part in layer(batch.to(self.device), lengths if len(set(lengths)) > 1 else None)]
        except Exception as error:
            if len(group) == 1 and (self.spatial or not is_out_of_memory(error)):
                return self.tracker.fail(group[0].item.task, group[0].item.path, error)
            if is_out_of_memory(error):
                self.most = len(group) * group[0].size // 2
                self.tracker.say(f"out of memory on {self.device}; going on with half the batch")
        else:
            self._await_writes(4)
            for index, (clip, length) in enumerate(zip(group, lengths)):
                self.writes.append(self.writer.submit(self._save, clip, [part[index, :, :length] for part in parts]))
            return None
        # Out here the traceback, and the device memory that it held, are gone.
        if len(group) == 1:
            self.piece = min(self.piece, max(_LEAST_PIECE, self.most))
            return self._stream(group[0])
        self._compute(group[: len(group) // 2])
        return self._compute(group[len(group) // 2 :])

    def _await_writes(self, most: int) -> None:
        while len(self.writes) > most:
            self.writes.popleft().result()

    def _save(self, clip: _Clip, parts: list[Tensor]) -> None:
        with self.tracker.attempt(clip.item.task, clip.item.path):
            self._write(clip, [parts])

    def _stream(self, clip: _Clip) -> None:
        layer = self.method.layer(clip.source.rate, self.device)
        with self.tracker.attempt(clip.item.task, clip.item.path):
            while True:
                try:
                    return self._write(clip, chunks.separate_in_pieces(layer, clip.source, self.device, self.piece))
                except Exception as error:
                    if not is_out_of_memory(error) or self.piece <= _LEAST_PIECE:
                        raise
                    self.piece //= 2

    def _write(self, clip: _Clip, pieces: Iterable[Sequence[Tensor]]) -> None:
        source, section = clip.source, self.section
        names = self.method.layer(source.rate, self.device).result._fields
        if section.remix_db is not None:
            lift = 10 ** (section.remix_db / 20)
            names, pieces = ["remix"], ([sum((parts[0], *parts[2:]), lift * parts[1])] for parts in pieces)
        with self.tracker.ledger.publish(clip.item.task) as (stage, result):
            paths = [stage(f"{clip.item.task.name}/{name}{FORMATS[section.format].suffix}") for name in names]
            gain = write_stems(paths, pieces, source.rate, (source.channels, source.length), section.format)
            result.update(sample_rate=source.rate, channels=source.channels, samples=source.length, gain=gain)
        if gain < 1:
            self.tracker.say(f"{clip.item.path}: its stems were scaled by {gain:.3f} so as not to clip")


def separate(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    weights: PathLike | None = None,
    config: PathLike | Mapping[str, Any] | None = None,
    format: str | None = None,
    sample_rate: int | None = None,
    channels: Sequence[int] | None = None,
    remix_db: float | None = None,
    include: str | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss separate`, with an argument for each flag. A bad input goes into `Outcome.failures`.

    `progress` is called, possibly from another thread, with `(done, total, message)` events.
    """
    loaded = load_config(config)
    section = loaded.separate.updated(format=format, sample_rate=sample_rate, channels=channels, remix_db=remix_db)
    methods = choose_methods(loaded, [method] if method else [], options, weights)
    if len(methods) > 1:
        raise UsageError(f"separate runs one method, but the config gives {len(methods)}; choose one with --method")
    chosen, team = choose_device(device), Team()
    with Ledger(Path(out), overwrite=overwrite) as ledger, torch.no_grad():
        tracker = Tracker(ledger, progress)
        items = plan("separate", as_paths(inputs), include, methods[0].settings() | section.model_dump(), tracker)
        _Run(methods[0], section, chosen, tracker).run(own_share(items, team, tracker))
    outcome = team.merge(tracker.outcome)
    team.leave()
    return outcome
