"""A clip as a job sees it: audio to open, and a place for its results. A job cannot tell a file's from a shard's."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..audio.origins import Origin, at_hand
from .earlier import notes_on_earlier_files
from .files import digest
from .names import Item
from .progress import Tracker

ARRAYS = "features.npz"


@dataclass
class Results:
    """What a job makes of one clip."""

    place_for: Callable[[str], Path]
    files: dict[str, Path] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    row: list[float] | None = None
    """Its numbers in the job's table."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For the manifest."""
    warnings: list[str] = field(default_factory=list)

    def path(self, name: str, suffix: str) -> Path:
        """Where to write the audio of that `name`."""
        return self.files.setdefault(name, self.place_for(name + suffix))


class Clip(Protocol):
    """`str` gives its name for messages."""

    starts_a_shard: bool

    def open(self) -> Origin:
        """Call it once. What it raises must be raised again within `writing`."""

    def advance(self, share: float) -> None:
        """Report that a long clip is this far along."""

    def writing(self) -> AbstractContextManager[Results]:
        """Every clip must come here. Whatever goes wrong inside fails this clip alone."""


class LooseClip:
    """A file, whose results go into a folder of their own."""

    starts_a_shard = False

    def __init__(self, item: Item, tracker: Tracker) -> None:
        self._item, self._tracker, self._sha256 = item, tracker, ""

    def __str__(self) -> str:
        return str(self._item.path)

    def open(self) -> Origin:
        self._tracker.skip_if_done([self._item.task])
        self._sha256 = digest(origin := at_hand(self._item.path))
        return origin

    def advance(self, share: float) -> None:
        self._tracker.advance([self._item.task], share)

    @contextmanager
    def writing(self) -> Iterator[Results]:
        task = self._item.task
        with self._tracker.attempt(task, self) as stage:
            yield (results := Results(lambda name: stage.path(f"{task.name}/{name}")))
            if results.arrays:
                np.savez(results.place_for(ARRAYS), **results.arrays)  # type: ignore[arg-type]
            stage.result |= results.facts | {"sha256": self._sha256, "warnings": results.warnings}
            stage.result |= {} if results.row is None else {"row": results.row}
            self._tracker.warn(*results.warnings, *notes_on_earlier_files(self._tracker.ledger, task, stage.names))
