"""museval counts every file under METHOD/test, so the scores of songs that a run left out must not stay there.

They wait in METHOD/left-out, and come back when a run has their songs again.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ...runs.ledger import Ledger, Task


def bring_back(ledger: Ledger, tasks: Iterable[Task]) -> None:
    with ledger.journal.locked():
        for task in tasks:
            if task.name in ledger.entry(task)["owned"] and not (ledger.out / task.name).exists():
                _move(_waiting_place(ledger.out, task.name), ledger.out / task.name)


def set_aside(ledger: Ledger, tasks: Collection[Task]) -> None:
    """Move out the scores of songs that are not among `tasks`, and older scores of the tasks that have now failed."""
    songs = {PurePosixPath(task.name).name for task in tasks}
    with ledger.journal.locked():
        failed = {task.name for task in tasks if not ledger.is_done(task)}
        for (job, _), entry in ledger.journal.entries.items():
            for name in entry["owned"] if job == "evaluate" else ():
                path = PurePosixPath(name)
                if len(path.parts) == 3 and path.parts[1] == "test" and (path.name not in songs or name in failed):
                    _move(ledger.out / name, _waiting_place(ledger.out, name))


def _waiting_place(out: Path, name: str) -> Path:
    method, _, song = name.partition("/test/")
    return out / method / "left-out" / song


def _move(source: Path, target: Path) -> None:
    if source.is_file():
        target.parent.mkdir(exist_ok=True)
        source.replace(target)
        with suppress(OSError):  # unless it is now empty
            source.parent.rmdir()
