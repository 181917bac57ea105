"""The manifest of an output folder, and the only way that files get into one.

Each process appends to a journal of its own and holds a lock for as long as it lives. Whoever opens or closes
the folder folds the journals into manifest.json, and clears away what unlocked, and so dead, processes left.
"""

import json
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from filelock import FileLock, Timeout

from ..data.discovery import STATE_FOLDER
from ..data.text import read_text
from ..ops.checks import HPSSError
from .outcome import UsageError

MANIFEST, FORMAT, VERSION = "manifest.json", "torch_hpss.manifest", 1


class Task(NamedTuple):
    """One unit of work. It is done again when `stamp` or `settings` changes."""

    job: str
    input: str
    name: str
    stamp: Any
    settings: Any


def stamp(paths: Iterable[Path]) -> list[Any]:
    """Each file's size and modification time, or `None` for one that is not there."""

    def one(path: Path) -> list[int] | None:
        try:
            status = path.stat()
        except OSError:
            return None
        return [status.st_size, status.st_mtime_ns]

    return [one(path) for path in paths]


def replace_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` fill a scratch file, then put it at `path` in one step."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        write(scratch)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def make_folder(out: Path) -> None:
    try:
        (out / STATE_FOLDER).mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise UsageError(f"{out}: cannot be the output folder: {error.strerror}") from error


class Ledger:
    def __init__(self, out: Path, *, overwrite: bool = False) -> None:
        self.out, self.overwrite = out, overwrite
        self.entries: dict[tuple[str, str], dict[str, Any]] = {}
        self.inputs: set[str] = set()
        """Real paths that must never be written."""
        self._state, self._mutex = out / STATE_FOLDER, threading.Lock()
        self._own = self._state / f"run-{uuid.uuid4().hex}"
        self._alive = FileLock(self._own / "alive")

    def __enter__(self) -> Self:
        self._read_manifest()
        make_folder(self.out)
        with FileLock(self._state / "lock"):
            self._fold(save=False)
            self._own.mkdir()
            self._alive.acquire()
        self._journal = (self._own / "journal.jsonl").open("ab", buffering=0)
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._journal.close()
        with FileLock(self._state / "lock"):
            self._alive.release()
            with suppress(*([OSError] if kind else [])):  # on a full disk the journals stay, and hold it all
                self._fold(save=True)

    def refresh(self) -> None:
        """Take in what other processes have recorded."""
        with FileLock(self._state / "lock"):
            self._fold(save=False)

    def is_done(self, task: Task) -> bool:
        entry = self.entries.get((task.job, task.input), {})
        if (entry.get("status"), entry.get("stamp"), entry.get("settings")) != ("done", task.stamp, task.settings):
            return False
        found = stamp(self.out / name for name in entry["files"])
        return entry["name"] == task.name and [mark and mark[0] for mark in found] == list(entry["files"].values())

    def result(self, task: Task) -> dict[str, Any]:
        return dict(self.entries[task.job, task.input]["result"])

    def owned(self) -> set[str]:
        """The real path of every file that a job wrote here."""
        root = os.path.realpath(self.out)
        return {os.path.join(root, name) for entry in self.entries.values() for name in entry["owned"]}

    def fail(self, task: Task, message: str) -> None:
        self._record(task, "failed", error=message)

    @contextmanager
    def publish(self, task: Task) -> Iterator[tuple[Callable[[str], Path], dict[str, Any]]]:
        """Gives `stage(name)`, the scratch path for OUT/name, and a result to fill. The files land on success."""
        scratch = Path(tempfile.mkdtemp(dir=self._own))
        staged: dict[str, Path] = {}
        result: dict[str, Any] = {}
        owned = self.entries.get((task.job, task.input), {}).get("owned", [])

        def stage(name: str) -> Path:
            target = self.out / name
            if os.path.lexists(target):
                if os.path.realpath(target) in self.inputs:
                    raise HPSSError(f"its output {target} is one of the inputs; choose another output folder")
                if name not in owned and not self.overwrite:
                    raise HPSSError(f"{target} exists and was not written for it; move it, or pass --overwrite")
            return staged.setdefault(name, scratch / f"{len(staged)}{target.suffix}")

        try:
            yield stage, result
            # Claimed first, so that a kill between the renames leaves files that a later run knows for its own.
            self._record(task, "started", owned=sorted({*owned, *staged}))
            sizes = {name: path.stat().st_size for name, path in staged.items()}
            for name, path in staged.items():
                (self.out / name).parent.mkdir(parents=True, exist_ok=True)
                path.replace(self.out / name)
            self._record(task, "done", files=sizes, result=result)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _record(self, task: Task, status: str, **details: Any) -> None:
        with self._mutex:
            last = self.entries.get((task.job, task.input), {"revision": 0, "owned": []})
            entry = (
                task._asdict() | {"status": status, "revision": last["revision"] + 1, "owned": last["owned"]} | details
            )
            self._journal.write(b"\n" + json.dumps(entry).encode() + b"\n")
            self.entries[task.job, task.input] = entry

    def _read_manifest(self) -> list[dict[str, Any]]:
        path = self.out / MANIFEST
        if not path.is_file():
            return []
        try:
            manifest = json.loads(read_text(path))
            kind, version, entries = manifest["format"], manifest["version"], manifest["entries"]
        except (ValueError, TypeError, KeyError) as error:
            raise UsageError(f"{path}: not a torch_hpss manifest, or damaged; move it or use another folder") from error
        if (kind, version) != (FORMAT, VERSION):
            raise UsageError(f"{path}: {kind} version {version} is not one this torch_hpss reads ({VERSION})")
        return list(entries)

    def _fold(self, *, save: bool) -> None:
        runs, records = sorted(self._state.glob("run-*")), self._read_manifest()
        for run in runs:
            with suppress(FileNotFoundError):
                for line in (run / "journal.jsonl").read_bytes().splitlines():
                    with suppress(ValueError):  # the last line of a killed process
                        records.append(json.loads(line))
        for entry in records:
            key = entry["job"], entry["input"]
            if entry["revision"] >= self.entries.get(key, entry)["revision"]:
                self.entries[key] = entry
        dead = [run for run in runs if not _is_held(run / "alive")]
        for scratch in (path for run in dead for path in run.glob("tmp*")):
            shutil.rmtree(scratch, ignore_errors=True)
        if save:
            lines = ",\n".join(json.dumps(self.entries[key]) for key in sorted(self.entries))
            text = f'{{"format": "{FORMAT}", "version": {VERSION}, "entries": [\n{lines}\n]}}\n'
            replace_whole(self.out / MANIFEST, lambda path: path.write_text(text))
            for run in dead:
                shutil.rmtree(run, ignore_errors=True)


def _is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
