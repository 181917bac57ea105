"""Songs with stems: DSD100, MUSDB18, MUSDB18-HQ, MoisesDB, Slakh and plain folders, told apart by their layout."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..audio.discovery import LOSSLESS, Folders, list_audio
from ..audio.origins import is_dead_link, why_dead
from ..audio.reading import open_audio
from ..formats.places import folder_names
from ..ops.checks import HPSSError
from .catalogues import Layout, layout_of, listed_stems
from .parts import Parts, StemFile, choose_parts
from .stem_names import FOUR_STEMS, MIXTURE, label_of, name_a_band
from .stems import Stems
from .subsets import MUSDB18_VALIDATION, subset_of

_PACKED = ".stem.mp4"
_STREAMS = (MIXTURE, *FOUR_STEMS)  # the order within a .stem.mp4
_MEDLEYDB = (
    "it is laid out as MedleyDB, which is not read: its stems are numbered, and its mixes are not their sums. For each "
    "song, put the stems in a folder under their instruments' names, such as drums.wav, with no mixture"
)


@dataclass(frozen=True)
class Song:
    name: str
    subset: str | None
    location: Path
    files: list[StemFile]
    """All that might be its mixture and stems. `open` chooses among them."""
    listed: bool = False
    """Whether the dataset's own metadata names the files."""
    problem: str | None = None
    """Why it cannot be opened, if that is known already."""
    lacks_a_part: bool = False
    is_gone: bool = False
    """Whether all that is left of it is a dead link."""

    def open(self, rate: int | None = None, *, listen: bool = True, by_name: bool = False) -> Parts:
        """The mixture and the stems, checked to go together. The options are those of `choose_parts`."""
        if self.problem:
            raise HPSSError(self.problem)
        opened = [(file, open_audio(file.path, stream=file.stream, rate=rate)) for file in self.files]
        try:
            listen = listen and not (self.listed or self.location.is_file())  # only a file's name can mislead
            return choose_parts(opened, title=self.location.name, listed=self.listed, listen=listen, by_name=by_name)
        except HPSSError as error:
            named = str(error).startswith(tuple(str(file.path) for file in self.files))
            raise HPSSError(str(error) if named else f"{self.location}: {error}") from error

    def load(self, rate: int | None = None) -> Stems:
        parts = self.open(rate)
        stems = {label: source.read() for label, source in parts.stems.items()}
        return Stems(parts.mixture.rate, parts.mixture.read(), stems, parts.notes)


_Songs = dict[tuple[str, ...], Song]
"""By the names of the folders that lead to each."""


@dataclass
class Survey:
    """What a dataset holds. Whatever might have been a song is in one of these lists."""

    songs: list[Song] = field(default_factory=list)
    one_part: list[Song] = field(default_factory=list)
    """Songs whose metadata lists no drums, or nothing else. Their `problem` says so."""
    notes: list[str] = field(default_factory=list)
    """A line for each folder of audio that is not a song."""

    def skipped(self) -> list[str]:
        return [*(str(song.problem) for song in self.one_part), *self.notes]

    def present(self, say: Callable[[str], object]) -> list[Song]:
        """The songs to train on, which are all but those behind a dead link. `say` hears of all that is left out."""
        gone = [song for song in self.songs if song.is_gone]
        for line in (*self.skipped(), *(f"{song.problem}, so it is skipped" for song in gone)):
            say(line)
        if len(gone) == len(self.songs):
            raise HPSSError(str(gone[0].problem))
        return [song for song in self.songs if not song.is_gone]


def find_songs(root: Path, subset: str | None = None) -> list[Song]:
    return survey(root, subset).songs


def survey(root: Path, subset: str | None = None, *, by_name: bool = False) -> Survey:
    """Every song under `root`, in order. `subset` is "train" (or "dev"), "valid" or "test".

    With `by_name`, a song needs no drums, and any folder of several files is taken for one.
    """
    found, notes = _songs_under(root, by_name)
    repeats = Counter(song.name.casefold() for song in found.values())
    songs = [replace(s, name=" - ".join(key)) if repeats[s.name.casefold()] > 1 else s for key, s in found.items()]
    result = Survey(notes=notes)
    for song in sorted(songs if subset is None else _in_subset(root, songs, subset), key=lambda song: song.name):
        (result.one_part if song.lacks_a_part else result.songs).append(song)
    if not result.songs:
        raise HPSSError(f"{root}: no song has both parts; {result.one_part[0].problem}")
    return result


def _in_subset(root: Path, songs: list[Song], subset: str) -> list[Song]:
    wanted = subset_of([subset])
    chosen = [song for song in songs if wanted and song.subset == wanted]
    if wanted == "valid" and not chosen:
        chosen = [song for song in songs if song.name in MUSDB18_VALIDATION]
    if not chosen:
        present = ", ".join(sorted({song.subset for song in songs if song.subset})) or "none"
        raise HPSSError(f"{root}: no songs in subset {subset!r}; its subsets: {present}")
    return chosen


def _songs_under(root: Path, by_name: bool) -> tuple[_Songs, list[str]]:
    if not root.exists():
        raise HPSSError(f"{root}: {why_dead(root) if is_dead_link(root) else 'no such folder'}")
    if not root.is_dir():
        if not root.name.lower().endswith(_PACKED):
            raise HPSSError(f"{root}: one audio file is not a song with stems; give the folder that holds them all")
        return _songs_in(root.parent, {root.parent: [root]}, by_name)
    listing = list_audio(root)
    if listing.errors:
        raise HPSSError(f"{listing.errors[0].filename}: cannot be searched for songs: {listing.errors[0].strerror}")
    # What our own commands wrote is no part of a dataset, unless the folder given is itself their output.
    from_below = {path for path, out in listing.outputs.items() if out != root}
    for unwanted in (set(listing.outputs), from_below | listing.superseded):
        found, notes = _songs_in(root, listing.without(unwanted), by_name)
        if found:
            return found, notes + listing.notes() + _add_dead_links(root, listing.dead_links, found)
    if any(note.endswith(_MEDLEYDB) for note in notes):
        raise HPSSError(f"{root}: {_MEDLEYDB}")
    if listing.dead_links:
        raise HPSSError(f"{root}: no songs found; {listing.dead_links[0]} is {why_dead(listing.dead_links[0])}")
    hint = "; for a corpus, give --config configs/neural.yaml" if (root / "drum-hits").is_dir() else ""
    raise HPSSError(f"{root}: no songs found; a song is a folder with drums and other stems, or a .stem.mp4{hint}")


def _place(root: Path, folder: Path) -> tuple[tuple[str, ...], str | None]:
    """The names that lead to a folder, and its subset. DSD100 keeps a song's mixture and stems in parallel trees."""
    top, *below = folder_names(root, folder)
    names = tuple(name for name in below if name.lower() not in ("mixtures", "sources"))
    return names, subset_of((top, *names))


def _songs_in(root: Path, folders: Folders, by_name: bool) -> tuple[_Songs, list[str]]:
    """The songs, and a note on each folder whose audio is not one."""
    found: _Songs = {}
    catalogued: set[Path] = set()
    notes = []
    for folder, paths in folders.items():
        if not catalogued.isdisjoint(folder.parents):  # its stems, and submixes of them
            continue
        names, subset = _place(root, folder)
        key = names or folder_names(folder, folder)
        for path in (packed := [path for path in paths if path.name.lower().endswith(_PACKED)]):
            name, streams = path.name[: -len(_PACKED)], [StemFile(path, x, i) for i, x in enumerate(_STREAMS)]
            found[*names, name] = Song(name, subset, path, streams)
        if _is_medleydb(folder, paths, folders):
            catalogued.add(folder)
            notes.append(f"{folder}: skipped, as {_MEDLEYDB}")
            continue
        if layout := layout_of(folder, folders):
            catalogued.add(folder)
            if "omitted" not in names:  # where Slakh keeps the duplicates that it took out of its splits
                found[key] = _listed_song(Song(key[-1], subset, folder, []), layout, folders, by_name)
            continue
        files = [StemFile(path, label_of(path, key[-1])) for path in _best_copies(paths) if path not in packed]
        if key in found or name_a_band([file.label for file in files]) or (by_name and len(files) > 1):
            found[key] = Song(key[-1], subset, folder, (found[key].files if key in found else []) + files)
        elif files:
            notes.append(
                f"{folder}: skipped, as none of its {len(files)} audio file(s), such as {files[0].path.name}, is named "
                "as a song's stem is: mixture, drums, bass, other or vocals"
            )
    return found, notes


def _is_medleydb(folder: Path, paths: Sequence[Path], folders: Folders) -> bool:
    """Whether it holds SONG_MIX.wav beside a folder SONG_STEMS, or is such a folder, of numbered stems."""
    has_stems = any(path.stem.endswith("_MIX") and folder / f"{path.stem[:-4]}_STEMS" in folders for path in paths)
    return has_stems or (folder.name.endswith("_STEMS") and any(re.search(r"_STEM_\d+$", x.stem) for x in paths))


def _listed_song(song: Song, layout: Layout, folders: Folders, by_name: bool) -> Song:
    try:
        files = listed_stems(layout, song.location, folders)
    except HPSSError as error:
        return replace(song, problem=str(error))
    parts = {file.is_percussive for file in files if file.label != MIXTURE}
    if len(parts) == 1 and not by_name:
        reason = "nothing but drums" if True in parts else "no drums"
        return replace(song, problem=f"{song.location}: skipped, as it has {reason}", lacks_a_part=True)
    return replace(song, files=files, listed=True)


def _add_dead_links(root: Path, links: Sequence[Path], found: _Songs) -> list[str]:
    """Each becomes a song that fails. One that is within a song's folder, or is its other half, gets a note instead."""
    notes, locations = [], {song.location for song in found.values()}
    for link in links:
        (key, subset), problem = _place(root, link), f"{link}: {why_dead(link)}"
        if not key or key in found or not locations.isdisjoint(link.parents):
            notes.append(problem)
        else:
            found[key] = Song(key[-1], subset, link, [], problem=problem, is_gone=True)
    return notes


def _best_copies(paths: Sequence[Path]) -> list[Path]:
    """Of drums.flac and drums.mp3, the lossless one."""
    lossless = {path.stem.casefold() for path in paths if path.suffix.lower() in LOSSLESS}
    return [path for path in paths if path.suffix.lower() in LOSSLESS or path.stem.casefold() not in lossless]
