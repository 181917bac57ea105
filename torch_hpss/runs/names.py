"""Each input's folder in the output. An input keeps its folder from run to run, whatever else is added."""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ..audio.discovery import SHARD
from ..formats.manifest import MANIFEST, STATE_FOLDER, Entry
from ..formats.places import is_url
from .files import replace_whole
from .inputs import Input, folded
from .ledger import Ledger, Task
from .moves import has_moved_to
from .stamps import stamp

_RESERVED = (MANIFEST, STATE_FOLDER, "scores.json", "table.csv", "index.html")
_LONGEST_NAME = 255
"""In bytes, on the usual file systems."""


class Item(NamedTuple):
    path: Path
    below: PurePosixPath
    task: Task


def input_key(path: str | os.PathLike[str], out: str | os.PathLike[str]) -> str:
    """How the manifest names an input: by its path from `out`, so that the two can move together."""
    if is_url(path):
        return str(path)
    try:
        key = os.path.abspath(path) if is_url(out) else os.path.relpath(path, out)
    except ValueError:  # they are on different drives
        key = os.path.abspath(path)
    return key.replace(os.path.sep, "/")


def name_outputs(job: str, inputs: Sequence[Input], settings: Any, ledger: Ledger) -> list[Item]:
    """A task for every input. Each process that is given the same inputs comes to the same names."""
    stamps = [stamp([one.path]) for one in inputs]
    keys = _keys(job, inputs, stamps, ledger)
    with ledger.journal.locked():
        names = _promised_by_neighbours(job, ledger) | {
            key: entry["name"] for key, entry in _owners(job, ledger).items()
        }
        free = _FreeNames(names.values())
        new = {key: free.take(one.below) for key, one in zip(keys, inputs) if key not in names}
        replace_whole(ledger.journal.folder / f"{job}.json", lambda path: path.write_text(json.dumps(new)))
    names |= new
    return [Item(*one, Task(job, key, names[key], marks, settings)) for one, key, marks in zip(inputs, keys, stamps)]


def _owners(job: str, ledger: Ledger) -> dict[str, Entry]:
    """The entries that have files, by input."""
    return {key: entry for (its_job, key), entry in ledger.journal.entries.items() if its_job == job and entry["owned"]}


def _keys(job: str, inputs: Sequence[Input], stamps: list[Any], ledger: Ledger) -> list[str]:
    """Each input's key. A file that has moved goes on under its old one."""
    owners, out, keys = _owners(job, ledger), os.path.abspath(ledger.out), []
    holders = {folded(entry["name"]): entry for entry in owners.values()}
    for one, marks in zip(inputs, stamps):
        key, name = input_key(one.path, out), folded(natural_name(one.below))
        if key not in owners and name in holders and has_moved_to(holders[name], one.path, marks, ledger.out):
            key = holders.pop(name)["input"]
        keys.append(key)
    return keys


def _promised_by_neighbours(job: str, ledger: Ledger) -> dict[str, str]:
    """The names that other live runs have chosen for inputs that they have yet to do."""
    promised: dict[str, str] = {}
    for run in ledger.journal.live_neighbours():
        with suppress(FileNotFoundError):
            promised |= json.loads((run / f"{job}.json").read_text())
    return promised


def natural_name(below: PurePosixPath) -> str:
    """A shard keeps its name, and a file's folder is named as the file less its extension."""
    return str(below if below.stem.strip(".") == "" or SHARD.search(below.name) else below.with_suffix(""))


def _shortened(name: str, most_bytes: int) -> str:
    while len(os.fsencode(name)) > most_bytes:
        name = name[:-1]
    return name


class _FreeNames:
    """Gives `take`, then `take.wav`, `take.wav (2)` and so on."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {folded(name) for name in (*_RESERVED, *taken)}
        self._numbers: dict[str, Iterator[int]] = {}

    def take(self, below: PurePosixPath) -> str:
        name = natural_name(below)
        if folded(name) in self._taken:
            name = str(below)
        while folded(name) in self._taken:  # counting goes on from where the last input of this name left it
            number = f" ({next(self._numbers.setdefault(folded(str(below)), itertools.count(2)))})"
            suffix = found[0] if (found := SHARD.search(below.name)) else ""
            start = _shortened(below.name.removesuffix(suffix), _LONGEST_NAME - len(number + suffix))
            name = str(below.with_name(start + number + suffix))
        self._taken.add(folded(name))
        return name
