"""The only way that files get into an output folder: written aside, then moved into place together."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..audio.discovery import SHARD
from ..formats.manifest import comparable
from ..ops.checks import HPSSError
from .ledger import Ledger, Task


class AlreadyDone(Exception):
    """Another run finished this task first."""


class Stage:
    """The files of one task, until they are whole."""

    def __init__(self, ledger: Ledger, task: Task, scratch: Path) -> None:
        self._ledger, self._task, self.scratch = ledger, task, scratch
        self._files: dict[str, Path] = {}
        self.result: dict[str, Any] = {}
        """What the manifest should keep about the task."""

    @property
    def names(self) -> list[str]:
        return list(self._files)

    def path(self, name: str) -> Path:
        """Where to write what will become OUT/name."""
        if self._ledger.journal.holds(name):  # refuse now, not after the work
            with self._ledger.journal.locked(self._task.key):
                self._check([name])
        return self._files.setdefault(name, self.scratch / f"{len(self._files)}{Path(name).suffix}")

    def land(self) -> None:
        ledger, sizes = self._ledger, {name: path.stat().st_size for name, path in self._files.items()}
        with ledger.journal.locked(self._task.key):
            self._check(self.names)
            # Claimed first, so that a kill between the renames leaves files that a later run knows for its own.
            ledger.record(self._task, "started", owned=sorted({*ledger.entry(self._task)["owned"], *self._files}))
            for name, path in self._files.items():
                ledger.journal.put(path, name)
            ledger.record(self._task, "done", files=sizes, result=self.result)

    def _check(self, names: list[str]) -> None:
        ledger = self._ledger
        if ledger.is_done(self._task):
            raise AlreadyDone
        for name in names:
            if not ledger.journal.holds(name):
                continue
            if comparable(os.path.realpath(target := ledger.out / name)) in ledger.inputs:
                raise HPSSError(f"its output {target} is one of the inputs; choose another output folder")
            if name in ledger.entry(self._task)["owned"]:
                continue
            others = ledger.journal.entries.values() if SHARD.search(name) else ()
            if jobs := [x["job"] for x in others if x["job"] != self._task.job and name in x["owned"]]:
                raise HPSSError(f"{target} holds the results of `{jobs[0]}`; choose another output folder")
            if not ledger.overwrite:
                raise HPSSError(f"{target} exists and was not written for it; move it, or pass --overwrite")


@contextmanager
def publish(ledger: Ledger, task: Task) -> Iterator[Stage]:
    """A stage for the task's files, which land if the block succeeds."""
    scratch = Path(tempfile.mkdtemp(dir=ledger.journal.folder))
    try:
        yield (stage := Stage(ledger, task, scratch))
        stage.land()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
