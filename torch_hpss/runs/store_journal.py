"""The journal of an output in a store, which has no locks and no renaming.

Each task has a record of its own, which is replaced whole. manifest.json is a copy of them all, for people to read.
"""

import hashlib
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..formats.manifest import (
    MANIFEST,
    RECORDS,
    STATE_FOLDER,
    Entries,
    Entry,
    Key,
    manifest_text,
    merge,
    read_manifest,
    read_records,
)
from ..formats.places import Place
from ..host.errors import HPSSError, StoreError
from .outcome import UsageError

_RUNS = f"{STATE_FOLDER}/runs"


class StoreJournal:
    """It has the methods of `Journal`."""

    def __init__(self, out: Place) -> None:
        self.out, self._store = out, out.store
        self.entries: Entries = {}
        self._mark = out / _RUNS / f"{time.time_ns():020}-{uuid.uuid4().hex}"
        self._store.files_below(str(out))  # every output's size in one request
        try:
            merge(self.entries, read_manifest(out))
            self.refresh()
        except StoreError:
            raise
        except HPSSError as error:
            raise UsageError(str(error)) from error
        self._store.write(str(self._mark), b"\n")  # which also shows at once whether we may write
        self.folder = Path(tempfile.mkdtemp(prefix="torch-hpss-"))

    def close(self, *, failing: bool) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        if not failing:  # the store may be gone, and each request would wait for it
            self._store.remove(str(self._mark))
            self.refresh()
            self._store.write(str(self.out / MANIFEST), manifest_text(self.entries).encode())

    @contextmanager
    def locked(self, key: Key | None = None) -> Iterator[None]:
        """Nothing is locked. With a `key`, its entry is up to date."""
        if key:
            self.catch_up(key)
        yield

    def summing_up(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def refresh(self) -> None:
        merge(self.entries, read_records(self.out))

    def catch_up(self, key: Key) -> None:
        merge(self.entries, read_records(self.out, [_record_name(key)]))

    def append(self, entry: Entry) -> None:
        key = entry["job"], entry["input"]
        self._store.write(str(self.out / RECORDS / _record_name(key)), manifest_text({key: entry}).encode())
        merge(self.entries, [entry])

    def holds(self, name: str) -> bool:
        return (self.out / name).is_file()

    def put(self, scratch: Path, name: str) -> None:
        self._store.write(str(self.out / name), scratch)

    def live_neighbours(self) -> list[Path]:
        """Their folders are on their own machines."""
        return []

    def follows_another(self) -> bool:
        """Every second run does. A killed run's mark stays, and so the two after it still differ."""
        return sum(name < self._mark.name for name in self._store.files_below(str(self.out / _RUNS))) % 2 == 1


def _record_name(key: Key) -> str:
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:32] + ".json"
