"""What `separate` and `features` share: from any inputs to clips, and each clip through the pipeline."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from ..audio.discovery import SHARD
from ..audio.origins import Origin, check_is_file
from ..datasets.shards import Columns, Record, format_of
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from .batching import Batcher, Waiting
from .clips import Clip, LooseClip, Results
from .config import ClipsSection
from .inputs import Input
from .ledger import Task
from .names import Item, name_outputs
from .outcome import UsageError
from .packs import Pack, plan_packs
from .pipeline import Pipeline
from .run import Run
from .sharding import Shard
from .variants import Variant


class Opened(Protocol):
    """What reading finds out about a clip."""

    @property
    def layer(self) -> Separator: ...


T = TypeVar("T", bound=Opened)


class ClipJob(Generic[T]):
    """A subclass gives the four steps. `read` runs in the readers' threads, and `write` in the writers'."""

    name: str
    columns: Columns

    def __init__(self, run: Run, variant: Variant) -> None:
        self.run, self.variant, self._shards = run, variant, list[Shard]()

    def read(self, clip: Clip, origin: Origin) -> Generator[Any, None, None]:
        """First a `T`, with the (channel, time) samples if they can be batched or else `None`. Then any chunks."""
        raise NotImplementedError

    def compute_batch(self, layer: Separator, batch: Tensor, clips: Sequence[Tensor]) -> Sequence[Any]:
        """One value for each of the `clips`, which `batch` holds with padding. The longest comes first."""
        raise NotImplementedError

    def compute_alone(self, clip: Clip, opened: T, samples: Tensor | None, chunks: Iterator[Any]) -> Iterable[Any]:
        """The values of one clip."""
        raise NotImplementedError

    def write(self, clip: Clip, opened: T, values: Iterator[Any], results: Results) -> None:
        raise NotImplementedError

    def do(self, paths: Sequence[Path], include: str | None, section: ClipsSection, settings: Any) -> list[Task]:
        """Do this process's share, and give the tasks of all processes."""
        try:
            format_of(f".{section.pack}")
        except HPSSError as error:
            raise UsageError(str(error)) from error
        with self.run.planning():
            units = self._units(self.run.inputs(paths, include, shards=True), section.pack, settings)
        todo = self.run.own_share(units, lambda unit: [unit.task])
        with ExitStack() as stack:
            stack.callback(self._abandon_shards)
            clips = stack.enter_context(closing(self._clips(todo, section.audio)))
            pipeline = stack.enter_context(self.run.pipeline(a_core_each=True))
            deliver, is_ours = partial(self._deliver, pipeline), not self.variant.users_layers
            batcher = Batcher(self.run.capacity, self.compute_batch, deliver, thread_safe=is_ours)
            self._feed(pipeline, stack.enter_context(closing(batcher)), clips)
        return [unit.task for unit in units]

    def _abandon_shards(self) -> None:
        for shard in self._shards:
            shard.abandon()

    def _units(self, inputs: Sequence[Input], pack: str | None, settings: Any) -> list[Item | Pack]:
        ledger = self.run.ledger
        items = name_outputs(self.name, [x for x in inputs if not pack or SHARD.search(x.path.name)], settings, ledger)
        for item in (x for x in items if SHARD.search(x.task.name) and x.task.name != str(x.below)):
            self.run.tracker.warn(f"{item.path}: its results are in {item.task.name}, as its own name is taken")
        if not pack:
            return [*items]
        loose = [one for one in inputs if not SHARD.search(one.path.name)]
        return [*items, *plan_packs(self.name, loose, pack, settings, ledger, (item.task.name for item in items))]

    def _clips(self, units: Sequence[Item | Pack], audio: str | None) -> Generator[Clip, None, None]:
        for unit in units:
            if isinstance(unit, Pack):
                subject, records = self.run.ledger.out / unit.task.name, unit.records()
            elif SHARD.search(unit.path.name):
                subject, records = unit.path, _records(unit.path, audio)
            else:
                yield LooseClip(unit, self.run.tracker)
                continue
            shard = Shard(unit.task, subject, self.columns, self.run.tracker)
            self._shards = [*(earlier for earlier in self._shards if not earlier.is_over), shard]
            yield from shard.clips(records)

    def _feed(self, pipeline: Pipeline, batcher: Batcher[tuple[Clip, T]], clips: Iterator[Clip]) -> None:
        """Short clips wait to be batched. Long ones go straight through, a chunk at a time."""
        for clip, values in pipeline.read(clips, self._read):
            if clip.starts_a_shard:  # so that the last one can land
                batcher.flush()
            try:
                opened, samples = next(values)
            except Exception as error:
                pipeline.write(partial(_fail, clip, error), ())
                continue
            if samples is None:
                batcher.flush()
                pipeline.write(partial(self._write, clip, opened), self.compute_alone(clip, opened, None, values))
            else:
                batcher.add(Waiting((clip, opened), opened.layer, samples))
        batcher.flush()

    def _deliver(self, pipeline: Pipeline, waiting: Waiting[tuple[Clip, T]], value: Any) -> None:
        clip, opened = waiting.owner
        values = self.compute_alone(clip, opened, waiting.samples, iter(())) if value is None else [value]
        pipeline.write(partial(self._write, clip, opened), values)

    def _read(self, clip: Clip) -> Generator[Any, None, None]:
        yield from self.read(clip, clip.open())

    def _write(self, clip: Clip, opened: T, values: Iterator[Any]) -> None:
        with clip.writing() as results:
            self.write(clip, opened, values, results)


def _fail(clip: Clip, error: Exception, _: object) -> None:
    with clip.writing():
        raise error


def _records(path: Path, audio: str | None) -> Generator[Record, None, None]:
    check_is_file(path)
    yield from format_of(path.name).records(path, audio)
