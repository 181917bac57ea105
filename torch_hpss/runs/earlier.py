"""What a new result does to the files that an earlier run wrote for the same input."""

from collections.abc import Collection
from pathlib import PurePosixPath
from typing import Any

from .ledger import Ledger, Task
from .stamps import agree

_CHOOSE_FILES = ("only", "remix_db", "format", "bitrate")
"""The settings that decide what is written, and not what the parts are."""


def notes_on_earlier_files(ledger: Ledger, task: Task, written: Collection[str]) -> list[str]:
    """Of a remix that is replaced, and of files that stay though they no longer go with the `written` ones."""
    entry, notes = ledger.entry(task), []
    present = [name for name in entry["owned"] if (ledger.out / name).exists()]
    if not present or not isinstance(then := entry.get("settings"), dict):
        return []
    remixes = [name for name in present if name in written and PurePosixPath(name).stem == "remix"]
    if remixes and then.get("remix_db") != task.settings["remix_db"]:
        notes.append(f"{ledger.out / remixes[0]} replaces an earlier remix; give each level its own output folder")
    is_alike = agree([entry["stamp"], _of_the_parts(then)], [task.stamp, _of_the_parts(task.settings)])
    if not is_alike and (stale := [str(ledger.out / name) for name in present if name not in written]):
        notes.append(f"{' and '.join(stale)}: left by an earlier run, on other audio or with other settings")
    return notes


def _of_the_parts(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in _CHOOSE_FILES}
