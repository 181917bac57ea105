"""What `separate` and `drums` share: finding the inputs, naming their outputs, and keeping count."""

import fnmatch
import itertools
import os
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ..data.discovery import STATE_FOLDER, audio_folders
from .ledger import MANIFEST, Ledger, Task, stamp
from .outcome import Event, Outcome, PathLike, Progress, explain
from .workers import Team


class Item(NamedTuple):
    path: Path
    below: PurePosixPath
    """Its path below the folder that was given."""
    task: Task


class Tracker:
    """Counts this process's tasks as they end, and reports each."""

    def __init__(self, ledger: Ledger, progress: Progress | None) -> None:
        self.ledger, self.outcome = ledger, Outcome()
        self._progress, self._mutex = progress, threading.Lock()
        self._ended = self._total = 0

    def pending(self, tasks: Sequence[Task]) -> set[str]:
        """The inputs among `tasks` that still need doing."""
        left = {task.input for task in tasks if not self.ledger.is_done(task)}
        self._total, self._ended = len(tasks), len(tasks) - len(left)
        self.outcome.skipped = self._ended
        self.say(None)
        return left

    def say(self, message: str | None) -> None:
        if self._progress:
            self._progress(Event(self._ended, self._total, message))

    def refuse(self, message: str) -> None:
        self.outcome.failures.append(message)
        self.say(message)

    def fail(self, task: Task, subject: object, error: Exception) -> None:
        message = explain(subject, error)
        self.ledger.fail(task, message)
        with self._mutex:
            self._ended += 1
            self.refuse(message)

    @contextmanager
    def attempt(self, task: Task, subject: object) -> Iterator[None]:
        """Whatever goes wrong inside fails this task alone."""
        try:
            yield
        except Exception as error:
            self.fail(task, subject, error)
        else:
            with self._mutex:
                self._ended += 1
                self.outcome.done += 1
                self.say(None)


def _folded(name: str) -> str:
    """Names that a case-blind or normalising file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


def _find(inputs: Iterable[Path], include: str | None, tracker: Tracker) -> dict[str, tuple[Path, PurePosixPath]]:
    """Each input once, under its absolute path."""
    found: dict[str, tuple[Path, PurePosixPath]] = {}
    for given in inputs:
        if not given.is_dir():
            found.setdefault(os.path.abspath(given), (given, PurePosixPath(given.name)))
            continue
        folders = audio_folders(given, lambda error: tracker.refuse(f"{error.filename}: {error.strerror}"))
        files = [path for _, paths in folders for path in paths]
        if given.samefile(tracker.ledger.out):
            tracker.ledger.refresh()  # after the search, in which another process's outputs may have landed
            owned = tracker.ledger.owned()
            files = [path for path in files if os.path.realpath(path) not in owned]
        files = [path for path in files if not include or fnmatch.fnmatchcase(_folded(path.name), _folded(include))]
        if not files:
            tracker.refuse(f"{given}: holds no audio files" + (f" named {include}" if include else ""))
        for path in files:
            found.setdefault(os.path.abspath(path), (path, PurePosixPath(path.relative_to(given).as_posix())))
    return found


def _natural_name(below: PurePosixPath) -> str:
    return str(below if below.stem.strip(".") == "" else below.with_suffix(""))


def plan(job: str, inputs: Iterable[Path], include: str | None, settings: Any, tracker: Tracker) -> list[Item]:
    """Every input with its output folder. An input keeps its folder from run to run, whatever else is added."""
    ledger, found = tracker.ledger, _find(inputs, include, tracker)
    root = os.path.abspath(ledger.out)
    ledger.inputs = {os.path.realpath(path) for path in found}
    known = {entry["input"]: entry for entry in ledger.entries.values() if entry["job"] == job}
    holders = {_folded(entry["name"]): entry for entry in known.values() if entry["owned"]}
    taken = {MANIFEST, STATE_FOLDER, "scores.json", *holders}
    items = []
    for absolute, (path, below) in found.items():
        key, marks, name = Path(os.path.relpath(absolute, root)).as_posix(), stamp([path]), _natural_name(below)
        holder = holders.get(_folded(name))
        if known.get(key, {}).get("owned"):
            name = known[key]["name"]
        elif holder and holder["stamp"] == marks and not os.path.exists(os.path.normpath(f"{root}/{holder['input']}")):
            key, name = holders.pop(_folded(name))["input"], holder["name"]  # the same file, moved
        else:
            others = itertools.chain([name, str(below)], (f"{below} ({n})" for n in itertools.count(2)))
            name = next(other for other in others if _folded(other) not in taken)
        taken.add(_folded(name))
        items.append(Item(path, below, Task(job, key, name, marks, settings)))
    return items


def as_paths(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(path) for path in inputs]


def own_share(items: Sequence[Item], team: Team, tracker: Tracker) -> list[Item]:
    """This process's items that are not yet done."""
    mine = team.share(items)
    left = tracker.pending([item.task for item in mine])
    return [item for item in mine if item.task.input in left]
