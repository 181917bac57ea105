"""Which tasks of an output folder are done, and which files each one owns."""

from pathlib import Path
from typing import Any, NamedTuple, Self

from ..data.manifest import Entry
from .files import stamp
from .journal import Journal


class Task(NamedTuple):
    """One unit of work. It is done again when `stamp` or `settings` changes, or every time if it has no stamp."""

    job: str
    input: str
    name: str
    stamp: Any = None
    settings: Any = None


class Ledger:
    def __init__(self, out: Path, *, overwrite: bool = False) -> None:
        self.out, self.overwrite, self.journal = out, overwrite, Journal(out)
        self.inputs: set[str] = set()
        """Real paths, as `manifest.comparable` spells them, that must never be written."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.journal.close(failing=kind is not None)

    def entry(self, task: Task) -> Entry:
        return self.journal.entries.get((task.job, task.input), {"status": None, "revision": 0, "owned": []})

    def is_done(self, task: Task) -> bool:
        """Whether it was done on this input with these settings, and its files are still there."""
        entry = self.entry(task)
        if task.stamp is None or entry["status"] != "done":
            return False
        if (entry["name"], entry["stamp"], entry["settings"]) != (task.name, task.stamp, task.settings):
            return False
        found = stamp(self.out / name for name in entry["files"])
        return [mark and mark[0] for mark in found] == list(entry["files"].values())

    def result(self, task: Task) -> dict[str, Any]:
        return dict(self.entry(task)["result"])

    def record(self, task: Task, status: str, **details: Any) -> None:
        """Call it while the journal is locked."""
        last = self.entry(task)
        carried = {"status": status, "revision": last["revision"] + 1, "owned": last["owned"]}
        self.journal.append(task._asdict() | carried | details)
