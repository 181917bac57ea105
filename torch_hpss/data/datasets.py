"""Songs with stems: DSD100, MUSDB18, MUSDB18-HQ, MoisesDB, Slakh and plain folders, told apart by their layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from ..ops.checks import HPSSError
from .catalogues import Folders, has_catalogue, listed_stems
from .discovery import LOSSLESS, list_audio
from .parts import Parts, StemFile, choose_parts
from .reading import open_audio
from .stem_names import DRUMS, FOUR_STEMS, MIXTURE, is_known, label_of

_PACKED = ".stem.mp4"
_STREAMS = (MIXTURE, *FOUR_STEMS)  # the order within a .stem.mp4
_SUBSETS = {"dev": "train", "train": "train", "test": "test", "valid": "valid", "validation": "valid"}


@dataclass(frozen=True)
class Stems:
    """A song in memory. Every tensor is (channel, time), of one shape."""

    rate: int
    mixture: Tensor
    stems: dict[str, Tensor]
    notes: list[str] = field(default_factory=list)

    @property
    def percussive(self) -> Tensor:
        return self.stems[DRUMS]

    @property
    def harmonic(self) -> Tensor:
        return sum((x for name, x in self.stems.items() if name != DRUMS), torch.zeros_like(self.mixture))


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

    def open(self, rate: int | None = None) -> Parts:
        """The mixture and the two parts, checked to go together."""
        if self.problem:
            raise HPSSError(self.problem)
        opened = [(file, open_audio(file.path, stream=file.stream, rate=rate)) for file in self.files]
        try:
            return choose_parts(opened, title=self.location.name, listed=self.listed)
        except HPSSError as error:
            named = str(error).startswith(tuple(str(file.path) for file in self.files))
            raise HPSSError(str(error) if named else f"{self.location}: {error}") from error

    def load(self, rate: int | None = None) -> Stems:
        parts = self.open(rate)
        stems = {label: source.read() for label, source in parts.stems.items()}
        return Stems(parts.mixture.rate, parts.mixture.read(), stems, parts.notes)


def find_songs(root: Path, subset: str | None = None) -> list[Song]:
    """Every song under `root`, in order. `subset` is "train" (or "dev"), "valid" or "test"."""
    found = _songs_under(root)
    repeats = Counter(song.name.casefold() for song in found.values())
    songs = [replace(s, name=" - ".join(key)) if repeats[s.name.casefold()] > 1 else s for key, s in found.items()]
    chosen = [song for song in songs if subset is None or song.subset == _SUBSETS.get(subset.lower(), "")]
    if not chosen:
        present = ", ".join(sorted({song.subset for song in songs if song.subset})) or "none"
        raise HPSSError(f"{root}: no songs in subset {subset!r}; its subsets: {present}")
    return sorted(chosen, key=lambda song: song.name)


def _songs_under(root: Path) -> dict[tuple[str, ...], Song]:
    if not root.exists():
        raise HPSSError(f"{root}: no such folder")
    if not root.is_dir():
        if not root.name.lower().endswith(_PACKED):
            raise HPSSError(f"{root}: one audio file is not a song with stems; give the folder that holds them all")
        return _songs_in(root.parent, {root.parent: [root]})
    listing = list_audio(root)
    if listing.errors:
        raise HPSSError(f"{listing.errors[0].filename}: cannot be searched for songs: {listing.errors[0].strerror}")
    # What our own commands wrote is no part of a dataset, unless the folder given is itself their output.
    from_below = {path for path, out in listing.outputs.items() if out != root}
    for unwanted in (set(listing.outputs), from_below | listing.superseded):
        if found := _songs_in(root, listing.without(unwanted)):
            return found
    hint = "; for a corpus, give --config configs/neural.yaml" if (root / "drum-hits").is_dir() else ""
    raise HPSSError(f"{root}: no songs found; a song is a folder with drums and other stems, or a .stem.mp4{hint}")


def _songs_in(root: Path, folders: Folders) -> dict[tuple[str, ...], Song]:
    """Each song under the names of the folders that lead to it."""
    found: dict[tuple[str, ...], Song] = {}
    catalogued: set[Path] = set()
    for folder, paths in folders.items():
        if folder.parent in catalogued:
            continue
        # DSD100 keeps a song's mixture and its stems in parallel trees.
        names = tuple(name for name in folder.relative_to(root).parts if name.lower() not in ("mixtures", "sources"))
        key, subset = names or (folder.resolve().name,), _subset_of((root.resolve().name, *names))
        for path in (packed := [path for path in paths if path.name.lower().endswith(_PACKED)]):
            name, streams = path.name[: -len(_PACKED)], [StemFile(path, x, i) for i, x in enumerate(_STREAMS)]
            found[*names, name] = Song(name, subset, path, streams)
        if has_catalogue(folder, folders):
            catalogued.add(folder)
            if "omitted" in names:  # where Slakh keeps the duplicates that it took out of its splits
                continue
            try:
                found[key] = Song(key[-1], subset, folder, listed_stems(folder, folders), listed=True)
            except HPSSError as error:
                found[key] = Song(key[-1], subset, folder, [], problem=str(error))
            continue
        files = [StemFile(path, label_of(path, key[-1])) for path in _best_copies(paths) if path not in packed]
        if key in found or any(is_known(file.label) for file in files):
            found[key] = Song(key[-1], subset, folder, (found[key].files if key in found else []) + files)
    return found


def _best_copies(paths: Sequence[Path]) -> list[Path]:
    """Of drums.flac and drums.mp3, the lossless one."""
    lossless = {path.stem.casefold() for path in paths if path.suffix.lower() in LOSSLESS}
    return [path for path in paths if path.suffix.lower() in LOSSLESS or path.stem.casefold() not in lossless]


def _subset_of(names: Sequence[str]) -> str | None:
    return next((_SUBSETS[name.lower()] for name in reversed(names) if name.lower() in _SUBSETS), None)
