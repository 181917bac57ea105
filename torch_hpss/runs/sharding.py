"""One shard's way through a job. Its clips end in any order, and are written in their own."""

import json
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..audio.origins import Origin, at_hand
from ..datasets.shards import Columns, Record, Writer, format_of
from ..formats.manifest import STATE_FOLDER
from ..ops.checks import HPSSError
from .clips import Clip, Results
from .ledger import Task
from .outcome import explain
from .progress import Tracker
from .staging import Stage

_REPORT_EVERY = 0.01


def rows_name(shard: str) -> str:
    """The file in the output folder that holds a shard's rows of the table: a JSON list on each line, key first."""
    return f"{STATE_FOLDER}/rows/{shard}.jsonl"


class _Ended(NamedTuple):
    record: Record
    results: Results | None = None
    failure: str | None = None


_Next = _Ended | Exception | None
"""What the output takes in turn: a record; or at last `None`, or the error that ended the reading."""


class Shard:
    """The output is named as its `task` is, and messages name the shard as `subject`."""

    def __init__(self, task: Task, subject: object, columns: Columns, tracker: Tracker) -> None:
        self._task, self._subject, self._columns, self._tracker = task, subject, columns, tracker
        self._mutex, self._waiting, self._turn = threading.Lock(), dict[int, _Next](), 0
        self._output, self.is_over, self._reported = self._written(), False, 0.0
        self.scratch = Path()

    def clips(self, records: Generator[Record, None, None]) -> Iterator[Clip]:
        """Once all of them have been through `writing`, the shard lands."""
        self._send(None)
        index, is_first, ending = 0, True, None
        with closing(records):
            while not self.is_over:
                try:
                    record = next(records)
                except Exception as error:
                    ending = None if isinstance(error, StopIteration) else error
                    break
                if record.audio is None:
                    self.end(index, _Ended(record, failure=record.problem and f"{record.label}: {record.problem}"))
                else:
                    yield _ShardClip(self, index, record, is_first)
                    is_first = False
                index += 1
        self.end(index, ending)

    def end(self, index: int, what: _Next) -> None:
        with self._mutex:
            self._waiting[index] = what
            while self._turn in self._waiting:
                self._turn += 1
                self._send(self._waiting.pop(self._turn - 1))

    def abandon(self) -> None:
        """For a run that ends early."""
        with self._mutex, suppress(OSError):
            self._output.close()

    def _send(self, what: _Next) -> None:
        try:
            self._output.send(what)
        except StopIteration:
            self.is_over = True

    def _written(self) -> Generator[None, _Next, None]:
        """The writing, as a generator, so that whichever thread holds the next record can take it a step further."""
        name = self._task.name
        with self._tracker.attempt(self._task, self._subject) as stage, ExitStack() as stack:
            self._tracker.skip_if_done([self._task])
            self.scratch, stage.result = stage.scratch, {"clips": 0, "failures": [], "gains": {}}
            writer = stack.enter_context(closing(format_of(name).writer(stage.path(name), name, self._columns)))
            rows, soundless = None, list[str]()
            while (ended := (yield)) is not None:
                if isinstance(ended, Exception):
                    raise ended
                soundless += [ended.record.key] if not (ended.results or ended.failure) else []
                if (results := self._add(ended, writer, stage)) and results.row is not None:
                    rows = rows or stack.enter_context(stage.path(rows_name(name)).open("w"))
                    rows.write(json.dumps([ended.record.key, *results.row]) + "\n")
            if not stage.result["clips"]:
                cause = (
                    "none of its clips could be done"
                    if stage.result["failures"]
                    else "holds no audio, or none that --audio names"
                )
                raise HPSSError(f"{cause}, so {name} is not written")
            if soundless:
                self._tracker.warn(
                    f"{self._subject}: {len(soundless)} sample(s) have no audio and are copied as they are, such as "
                    f"{soundless[0]}. A sample's members must be neighbours, as `tar --sort=name` puts them"
                )

    def _add(self, ended: _Ended, writer: Writer, stage: Stage) -> Results | None:
        record, results, failure = ended
        if results is not None:
            try:
                writer.add(record, results.files | results.arrays)
            except HPSSError as error:
                failure = explain(record.label, error)
            for path in results.files.values():
                path.unlink()
        if failure or results is None:
            writer.add(record, {})
        if record.progress >= self._reported + _REPORT_EVERY:
            self._reported = record.progress
            self._tracker.advance([self._task], record.progress)
        if failure:
            stage.result["failures"].append(failure)
            self._tracker.refuse(failure)
        elif results is not None:
            stage.result["clips"] += 1
            stage.result["gains"] |= {record.key: gain} if (gain := results.facts.get("gain", 1)) < 1 else {}
            self._tracker.warn(*results.warnings)
            return results
        return None


class _ShardClip:
    def __init__(self, shard: Shard, index: int, record: Record, starts_a_shard: bool) -> None:
        self._shard, self._index, self.starts_a_shard = shard, index, starts_a_shard
        self._audio, self._record = [record.audio], record._replace(audio=None)

    def __str__(self) -> str:
        return self._record.label

    def open(self) -> Origin:
        audio = self._audio.pop()  # its bytes need not wait for its results
        if audio is None or self._shard.is_over:
            raise HPSSError("its shard has failed")
        return at_hand(audio)

    def advance(self, share: float) -> None:
        pass

    @contextmanager
    def writing(self) -> Iterator[Results]:
        results = Results(lambda name: self._shard.scratch / f"{self._index}.{name}")
        try:
            yield results
        except Exception as error:
            ended = _Ended(self._record, failure=explain(self, error))
        else:
            ended = _Ended(self._record, results)
        self._shard.end(self._index, ended)
