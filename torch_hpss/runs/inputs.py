"""From the files and folders that a command is given to the list of its inputs."""

import fnmatch
import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..audio.discovery import list_audio
from ..audio.origins import why_dead
from ..datasets.shards import holds_audio
from ..formats.places import Place, expanded, folder_names, is_url
from ..ops.checks import HPSSError
from .outcome import PathLike, UsageError
from .progress import Tracker

_LIST_SUFFIXES = (".txt", ".lst", ".list", ".m3u", ".m3u8")


class Input(NamedTuple):
    path: Path
    below: PurePosixPath
    """Its path below the folder that was given."""


def as_paths(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    """With brace patterns expanded."""
    try:
        return [x for given in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs) for x in expanded(given)]
    except HPSSError as error:
        raise UsageError(str(error)) from error


def folded(name: str) -> str:
    """One spelling for the names that a case-blind or normalising file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


def find_inputs(given: Sequence[Path], include: str | None, tracker: Tracker, shards: bool) -> list[Input]:
    """Each file once. In folders, `include` narrows the search, and what is not audio is counted."""
    found: dict[str, Input] = {}
    for path in given:
        if path.suffix.lower() in _LIST_SUFFIXES and os.path.isfile(path):
            tracker.warn(f"{path}: is taken for audio; if it is a list of inputs, give it with --files-from")
        is_folder = path.is_dir() if isinstance(path, Place) else os.path.isdir(path)
        for one in _search(path, include, tracker, shards) if is_folder else [Input(path, PurePosixPath(path.name))]:
            found.setdefault(os.path.abspath(one.path), one)
    return _told_apart(list(found.values()))


def _told_apart(inputs: list[Input]) -> list[Input]:
    """Inputs of one name from several folders, as songs' mixture.wav are, keep the folders in which they differ."""
    namesakes = defaultdict(list)
    for index, one in enumerate(inputs):
        namesakes[folded(os.path.splitext(one.below)[0])].append(index)
    for group in (group for group in namesakes.values() if len(group) > 1):
        # The folders that were given, less the root or the drive.
        folders = [_absolute(inputs[i].path).parts[1 : -len(inputs[i].below.parts)] for i in group]
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, zip(*folders))))
        for index, folder in zip(group, folders):
            inputs[index] = inputs[index]._replace(below=PurePosixPath(*folder[shared:], inputs[index].below))
    return inputs


def _absolute(path: Path) -> Path:
    return path if is_url(path) else Path(os.path.abspath(path))


def _search(folder: Path, include: str | None, tracker: Tracker, shards: bool) -> list[Input]:
    listing = list_audio(folder, video=True, shards=shards)
    files = [path for paths in listing.folders.values() for path in paths]
    # Beside loose audio, a Parquet file may be a table of labels, and a tar anything.
    others = {path for path in listing.shards if files and not holds_audio(path)}
    files += [path for path in listing.shards if path not in others]
    listing.passed_over.update(path.suffix.lower() for path in others)
    for error in listing.errors:
        tracker.refuse(f"{error.filename}: {error.strerror}")
    for link in listing.dead_links:
        tracker.refuse(f"{link}: {why_dead(link)}")
    tracker.warn(*listing.notes())
    tracker.outcome.passed_over = dict(Counter(tracker.outcome.passed_over) + listing.passed_over)
    if include:
        files = [path for path in files if fnmatch.fnmatchcase(folded(path.name), folded(include))]
    chosen = [path for path in files if path not in listing.outputs]
    if not chosen and not _is_same(folder, tracker.ledger.out):  # another run's output folder, given on purpose
        chosen = [path for path in files if listing.outputs[path] == folder]
    if not chosen and not listing.errors:
        tracker.refuse(f"{folder}: holds no audio files" + (f" named {include}" if include else ""))
    return [Input(path, _below(folder, path)) for path in chosen]


def _is_same(folder: Path, out: Path) -> bool:
    return folder == out if isinstance(folder, Place) or isinstance(out, Place) else folder.samefile(out)


def _below(folder: Path, path: Path) -> PurePosixPath:
    """A zip that was given counts as a folder below the one that holds it."""
    if not isinstance(path, Place):
        return PurePosixPath(*path.parts[len(folder.parts) :])
    names = folder_names(folder, path)
    return PurePosixPath(*names[folder.suffix.lower() != ".zip" or not isinstance(folder, Place) :])
