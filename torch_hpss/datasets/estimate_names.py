"""Which song, and which stem of it, each file of another tool's output is named for."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..audio.discovery import Folders
from ..formats.places import folder_names
from .parts import StemFile
from .stem_names import MIXTURE, flat_name, label_of

FORMS = (
    "SONG/drums.wav, SONG_MODEL/drums.wav, SONG_drums.wav, SONG-drums.wav, SONG - drums.wav, "
    "SONG_(Drums)_MODEL.wav or 1_SONG_MODEL_(Drums).wav"
)
_A_MIXTURE = re.compile(r"(\d+_)?(mix|mixtures?)(_.*)?")
_TITLE_THEN_STEM = re.compile(r"(?P<title>.+?)( - |[-_ ])(?P<stem>((no|minus)[-_ ])?[^\W\d_]+)", re.IGNORECASE)


class FileSet(NamedTuple):
    """Files of one folder that are named alike."""

    files: list[StemFile]
    is_exact: bool
    """Whether they bear the song's name as it is, with no model's name after it."""


def sets_by_song(root: Path, folders: Folders, songs: Collection[str]) -> dict[str, list[FileSet]]:
    """For each of `songs`, in lower case, the sets of files that are named for it."""
    known, found = {song.casefold() for song in songs}, defaultdict(list)
    for folder, paths in folders.items():
        names = [name.casefold() for name in folder_names(root, folder)]
        by_title: dict[str | None, list[StemFile]] = defaultdict(list)
        for path in paths:
            title, label = _title_and_label(path, names, known)
            if label != MIXTURE:
                by_title[title].append(StemFile(path, label))
        for title, files in by_title.items():
            for song, is_exact in _songs_named([*names, title] if title else names, known):
                found[song].append(FileSet(files, is_exact))
    return found


def _title_and_label(path: Path, folders: list[str], songs: Collection[str]) -> tuple[str | None, str]:
    """What comes before the stem in a file's name, if that stands for a song; and the stem."""
    if flat := flat_name(path):
        return None if flat[0].casefold() == folders[-1] else flat[0].casefold(), label_of(path, "")
    in_song_folder = any(is_exact for _, is_exact in _songs_named(folders, songs))
    if (split := _TITLE_THEN_STEM.fullmatch(path.stem)) and (title := split["title"].casefold()):
        label = label_of(path.with_stem(split["stem"]), "")
        if _A_MIXTURE.fullmatch(title) or title == folders[-1]:
            return None, label
        if not in_song_folder and any(_songs_named([*folders, title], songs)):
            return title, label
    return None, label_of(path, next(iter(_without_mixtures(folders, songs)[::-1]), ""))


def _without_mixtures(names: Sequence[str], songs: Collection[str]) -> list[str]:
    """A tool that is given SONG/mixture.wav names its output after the file."""
    return [name for name in names if name in songs or not _A_MIXTURE.fullmatch(name)]


def _songs_named(names: Sequence[str], songs: Collection[str]) -> Iterator[tuple[str, bool]]:
    """The songs that a path leads to, and whether exactly. Namesakes in a dataset are called "FOLDER - SONG"."""
    *parents, last = _without_mixtures(names, songs) or [""]
    for name, is_exact in _readings(last):
        keys = {" - ".join([*parents[start:], name]) for start in range(len(parents) + 1)}
        if matches := [key for key in keys if key in songs]:
            yield from ((key, is_exact) for key in matches)
            return


def _readings(name: str) -> Iterator[tuple[str, bool]]:
    """The titles that a name may stand for, the likeliest first."""
    titles = dict.fromkeys([name, re.sub(r"^\d+_", "", name)])  # Ultimate Vocal Remover numbers its inputs
    for title in titles:
        yield from ((title, True), (title.removesuffix(".stem"), True))
    for title in titles:
        for model in reversed(list(re.finditer(r"_(?=[^\W\d_]|\d+_[^\W\d_])", title))):
            yield title[: model.start()].removesuffix(".stem"), False
