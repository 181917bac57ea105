"""The record that all processes writing to one output folder share.

Each appends to a journal of its own, and holds a lock for as long as it lives. Whoever closes the folder folds the
journals into manifest.json, and clears away what unlocked, and so dead, processes left.
"""

import json
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..formats.manifest import (
    JOURNAL,
    MANIFEST,
    STATE_FOLDER,
    Entries,
    Entry,
    Key,
    manifest_text,
    merge,
    read_journal,
    read_manifest,
    run_folders,
)
from ..ops.checks import HPSSError
from .files import make_folder, replace_whole
from .outcome import UsageError

_REFRESH_SECONDS = 0.2


class Journal:
    def __init__(self, out: Path) -> None:
        """Open `out`, making it if need be. A manifest that is not ours is refused before anything is written."""
        self.out, self.folder = out, out / STATE_FOLDER / f"run-{uuid.uuid4().hex}"
        self.entries: Entries = {}
        self._mutex, self._offsets = threading.RLock(), dict[Path, int]()
        self._manifest_seen: tuple[int, ...] | None = None
        self._lock = FileLock(out / STATE_FOLDER / "lock", thread_local=False)
        self._alive = FileLock(self.folder / "alive", thread_local=False)
        self.refresh()
        make_folder(out)
        with self.locked():
            self._clear_scratch_of_the_dead()
            self.folder.mkdir()
            self._alive.acquire()
        self._file = (self.folder / JOURNAL).open("ab", buffering=0)

    def close(self, *, failing: bool) -> None:
        self._file.close()
        with self.locked(), suppress(*([OSError] if failing else [])):  # on a full disk the journals stay
            self._alive.release()
            dead = self._clear_scratch_of_the_dead()
            replace_whole(self.out / MANIFEST, lambda path: path.write_text(manifest_text(self.entries)))
            for run in dead:
                shutil.rmtree(run, ignore_errors=True)

    @contextmanager
    def locked(self, key: Key | None = None) -> Iterator[None]:
        """Keep every other process and thread out, with `entries` up to date."""
        with self._mutex, self._lock.acquire(poll_interval=0.002):
            self.refresh()
            yield

    def summing_up(self) -> AbstractContextManager[Any]:
        """One process at a time writes a job's summary."""
        return FileLock(self.out / STATE_FOLDER / "summary")

    def catch_up(self, key: Key) -> None:
        """Make that entry, or all of them, no more than a moment old."""
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self.refresh()

    def refresh(self) -> None:
        """Take in what other processes have recorded since the last time."""
        with self._mutex:
            self._refreshed = time.monotonic()
            for run in run_folders(self.out):  # before the manifest, since a journal is folded into it and then goes
                if run != self.folder:
                    records, self._offsets[run] = read_journal(run, self._offsets.get(run, 0))
                    merge(self.entries, records)
            if (version := _version_of(self.out / MANIFEST)) != self._manifest_seen:
                try:
                    merge(self.entries, read_manifest(self.out))
                except HPSSError as error:
                    raise UsageError(str(error)) from error
                self._manifest_seen = version

    def append(self, entry: Entry) -> None:
        """Call it while `locked`."""
        self._file.write(b"\n" + json.dumps(entry).encode() + b"\n")
        merge(self.entries, [entry])

    def holds(self, name: str) -> bool:
        return os.path.lexists(self.out / name)

    def put(self, scratch: Path, name: str) -> None:
        """Make a whole file of `folder` the output of that `name`."""
        (self.out / name).parent.mkdir(parents=True, exist_ok=True)
        scratch.replace(self.out / name)

    def follows_another(self) -> bool:
        """Whether another run is at work here, so that this one had better start from the other end."""
        with self.locked():
            return bool(self.live_neighbours())

    def live_neighbours(self) -> list[Path]:
        """The folders of the other processes at work here. Call it while `locked`."""
        return [run for run in run_folders(self.out) if run != self.folder and _is_held(run / "alive")]

    def _clear_scratch_of_the_dead(self) -> list[Path]:
        dead = [run for run in run_folders(self.out) if not _is_held(run / "alive")]
        for run in dead:
            for scratch in run.glob("tmp*"):
                shutil.rmtree(scratch, ignore_errors=True)
        return dead


def _version_of(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
