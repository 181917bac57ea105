"""The stored form of an output folder's manifest: manifest.json, and the journals of runs not yet folded into it."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..ops.checks import HPSSError
from .places import Place, is_url
from .text import decode_text, read_bytes

STATE_FOLDER = ".torch-hpss"
"""Marks an output folder, and holds its journals and unfinished files."""
MANIFEST, JOURNAL = "manifest.json", "journal.jsonl"
RECORDS = f"{STATE_FOLDER}/records"
"""In a store, it holds a manifest of one entry for each task."""
FORMAT, VERSION = "torch_hpss.manifest", 1

Entry = dict[str, Any]
Key = tuple[str, str]
"""A job and an input."""
Entries = dict[Key, Entry]

_KEYS = {"job": str, "input": str, "name": str, "status": str, "revision": int, "owned": list}


def read_manifest(out: Path) -> list[Entry]:
    path = out / MANIFEST
    return _entries_in(read_bytes(path), path) if path.is_file() else []


def read_records(out: Place, names: Iterable[str] | None = None) -> list[Entry]:
    """Of an output in a store: all its records, or those of these `names` that are there."""
    folder = out / RECORDS
    urls = [f"{folder}/{name}" for name in (out.store.files_below(str(folder)) if names is None else names)]
    return [entry for content in out.store.read_all(urls) for entry in _entries_in(content, folder)]


def _entries_in(content: bytes, path: Path) -> list[Entry]:
    foreign = HPSSError(f"{path}: not a torch_hpss manifest, or damaged; move it or use another folder")
    try:
        manifest = json.loads(decode_text(content, path))
        kind, version, entries = manifest["format"], manifest["version"], manifest["entries"]
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise foreign from error
    if (kind, version) != (FORMAT, VERSION):
        raise HPSSError(f"{path}: {kind} version {version} is not one this torch_hpss reads ({VERSION})")
    if not (isinstance(entries, list) and all(map(_is_entry, entries))):
        raise foreign
    return entries


def manifest_text(entries: Entries) -> str:
    lines = ",\n".join(json.dumps(entries[key]) for key in sorted(entries))
    return f'{{"format": "{FORMAT}", "version": {VERSION}, "entries": [\n{lines}\n]}}\n'


def run_folders(out: Path) -> list[Path]:
    """One for each process that is writing to `out`, or was killed while it did."""
    return sorted((out / STATE_FOLDER).glob("run-*"))


def read_journal(run: Path, offset: int = 0) -> tuple[list[Entry], int]:
    """The entries in a run's journal from byte `offset`, and the offset from which to go on."""
    try:
        with (run / JOURNAL).open("rb") as file:
            file.seek(offset)
            data = file.read()
    except FileNotFoundError:
        return [], offset
    whole, entries = data[: data.rfind(b"\n") + 1], []
    for line in filter(None, whole.splitlines()):
        with suppress(ValueError):  # a line that a full disk cut short
            entries.append(json.loads(line))
    return list(filter(_is_entry, entries)), offset + len(whole)


def merge(entries: Entries, records: Iterable[Entry]) -> None:
    """Keep the latest revision of each entry."""
    for record in map(_migrated, records):
        key = record["job"], record["input"]
        if record["revision"] >= entries.get(key, record)["revision"]:
            entries[key] = record


def settings_if_done(entry: Entry) -> dict[str, Any]:
    """What the entry's results were made with. It is empty if there are none."""
    settings = entry.get("settings")
    return settings if entry["status"] == "done" and isinstance(settings, dict) else {}


def read_entries(out: Path) -> list[Entry]:
    """What is known of `out` now. It takes no lock: journals come first, since they are folded before they go."""
    if isinstance(out, Place):
        journals = read_records(out) if is_url(out) else []
    else:
        journals = [entry for run in run_folders(out) for entry in read_journal(run)[0]]
    entries: Entries = {}
    with suppress(HPSSError):  # a folder of inputs may hold any file of that name
        merge(entries, read_manifest(out))
    merge(entries, journals)
    return list(entries.values())


def comparable(*parts: str | os.PathLike[str]) -> str:
    """The joined path in one spelling, whichever slashes, and on Windows whichever case, it came in."""
    return os.path.normcase(os.path.normpath(os.path.join(*parts)))


def _migrated(entry: Entry) -> Entry:
    """The release that had only version 1 of the drum network did not record it."""
    settings = entry.get("settings")
    if entry["job"] == "drums" and isinstance(settings, dict) and settings.get("method") == "neural":
        settings.setdefault("version", 1)
    return entry


def _is_entry(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(value.get(key), kind) for key, kind in _KEYS.items())
