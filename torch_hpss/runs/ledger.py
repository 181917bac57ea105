"""Which tasks of an output folder are done, and which files each one owns."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..formats.manifest import Entry, Key
from ..formats.places import Place
from .journal import Journal
from .stamps import agree
from .store_journal import StoreJournal


class Task(NamedTuple):
    """One unit of work. It is done again when `stamp` or `settings` changes, or every time if it has no stamp."""

    job: str
    input: str
    name: str
    stamp: Any = None
    settings: Any = None

    @property
    def key(self) -> Key:
        return self.job, self.input


class Ledger:
    def __init__(self, out: Path, *, overwrite: bool = False) -> None:
        self.out, self.overwrite = out, overwrite
        self.journal = StoreJournal(out) if isinstance(out, Place) else Journal(out)
        self.inputs: set[str] = set()
        """Real paths, as `manifest.comparable` spells them, that must never be written."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.journal.close(failing=kind is not None)

    def entry(self, task: Task) -> Entry:
        return self.journal.entries.get(task.key, {"status": None, "revision": 0, "owned": []})

    def entries_of(self, job: str) -> list[Entry]:
        return [entry for (its_job, _), entry in self.journal.entries.items() if its_job == job]

    def is_done(self, task: Task) -> bool:
        """Whether it was done on this input with these settings, and its files are still there."""
        entry = self.entry(task)
        if task.stamp is None or entry["status"] != "done":
            return False
        if not agree([entry["name"], entry["stamp"], entry["settings"]], [task.name, task.stamp, task.settings]):
            return False
        try:
            return all((self.out / name).stat().st_size == size for name, size in entry["files"].items())
        except OSError:
            return False

    def renew_stamps(self, done: Iterable[Task]) -> None:
        """Add the digests that an earlier release's stamps lack, so that the next change of content is seen."""
        if dated := [task for task in done if self.entry(task)["stamp"] != task.stamp]:
            with self.journal.locked():
                for task in filter(self.is_done, dated):
                    self.record(task, "done", files=self.entry(task)["files"], result=self.result(task))

    def result(self, task: Task) -> dict[str, Any]:
        return dict(self.entry(task)["result"])

    def record(self, task: Task, status: str, **details: Any) -> None:
        """Call it while the journal is locked."""
        last = self.entry(task)
        carried = {"status": status, "revision": last["revision"] + 1, "owned": last["owned"]}
        self.journal.append(task._asdict() | carried | details)
