"""From the files and folders that a command is given to the list of its inputs."""

import fnmatch
import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..data.discovery import list_audio
from .outcome import PathLike
from .progress import Tracker


class Input(NamedTuple):
    path: Path
    below: PurePosixPath
    """Its path below the folder that was given."""


def as_paths(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else [Path(path) for path in inputs]


def folded(name: str) -> str:
    """One spelling for the names that a case-blind or normalising file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


def find_inputs(given: Sequence[Path], include: str | None, tracker: Tracker) -> list[Input]:
    """Each file once. In folders, `include` narrows the search, and what is not audio is counted."""
    found: dict[str, Input] = {}
    names = _names_of_files([path for path in given if not path.is_dir()])
    for path in given:
        for one in [Input(path, names[path])] if path in names else _search(path, include, tracker):
            found.setdefault(os.path.abspath(one.path), one)
    return list(found.values())


def _names_of_files(files: Sequence[Path]) -> dict[Path, PurePosixPath]:
    """Each one's own name; or where several share it, as songs' mixture.wav do, its path below their common folder."""
    namesakes = defaultdict(list)
    for path in files:
        namesakes[folded(path.stem)].append(path)
    names: dict[Path, PurePosixPath] = {}
    for group in namesakes.values():
        folders = [Path(os.path.abspath(path)).parent.parts[1:] for path in group]  # less the root or the drive
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, zip(*folders))))
        names |= {path: PurePosixPath(*folder[shared:], path.name) for path, folder in zip(group, folders)}
    return names


def _search(folder: Path, include: str | None, tracker: Tracker) -> list[Input]:
    listing = list_audio(folder, video=True)
    for error in listing.errors:
        tracker.refuse(f"{error.filename}: {error.strerror}")
    tracker.outcome.passed_over = dict(Counter(tracker.outcome.passed_over) + listing.passed_over)
    files = [path for paths in listing.folders.values() for path in paths]
    if include:
        files = [path for path in files if fnmatch.fnmatchcase(folded(path.name), folded(include))]
    chosen = [path for path in files if path not in listing.outputs]
    if not chosen and not folder.samefile(tracker.ledger.out):  # another run's output folder, given on purpose
        chosen = [path for path in files if listing.outputs[path] == folder]
    if not chosen:
        tracker.refuse(f"{folder}: holds no audio files" + (f" named {include}" if include else ""))
    return [Input(path, PurePosixPath(*path.parts[len(folder.parts) :])) for path in chosen]
