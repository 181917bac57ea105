"""Songs with stems: DSD100, MUSDB18, MUSDB18-HQ and plain folders, told apart by their layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.checks import HPSSError
from .discovery import audio_folders
from .reading import Source, open_audio

_STREAMS = ("mixture", "drums", "bass", "other", "vocals")  # the order within a .stem.mp4
_ALIASES = {"mix": "mixture", "percussive": "drums", "vocal": "vocals"}
_SUMS = {"accompaniment", "linear_mixture"}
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
        return self.stems["drums"]

    @property
    def harmonic(self) -> Tensor:
        return sum((x for name, x in self.stems.items() if name != "drums"), torch.zeros_like(self.mixture))


@dataclass(frozen=True)
class Song:
    name: str
    subset: str | None
    location: Path
    files: dict[str, tuple[Path, int]]
    """The file and stream of the mixture and of each stem."""

    def open(self, rate: int | None = None) -> dict[str, Source]:
        """The mixture, if there is one, and the stems, checked to go together."""
        stems = set(self.files) - {"mixture"}
        if "drums" not in stems or len(stems) < 2:
            missing = "the drums stem" if "drums" not in stems else "a stem besides drums (bass, other, vocals)"
            raise HPSSError(f"{self.location}: {missing} is missing; found {', '.join(sorted(self.files))}")
        sources = {name: open_audio(path, stream=stream, rate=rate) for name, (path, stream) in self.files.items()}
        drums = sources["drums"]
        for source in sources.values():
            if (source.rate, source.channels) != (drums.rate, drums.channels):
                raise source.fail(
                    f"has {source.channels} channel(s) at {source.rate} Hz, but the drums have {drums.channels} "
                    f"at {drums.rate} Hz"
                )
        return sources

    def load(self, rate: int | None = None) -> Stems:
        sources = self.open(rate)
        notes: list[str] = []
        length = sources.get("mixture", max(sources.values(), key=lambda source: source.length)).length
        stems = {name: fit_length(source.read(), length, name, notes) for name, source in sources.items()}
        mixture = stems.pop("mixture", None)
        total = sum(stems.values(), torch.zeros_like(stems["drums"]))
        absent = [] if "harmonic" in stems else [name for name in _STREAMS[1:] if name not in stems]
        if mixture is not None and absent and (mixture - total).square().sum() > 1e-3 * mixture.square().sum():
            raise HPSSError(
                f"{self.location}: the stem {' and '.join(absent)} is missing: the rest do not make the mixture"
            )
        if mixture is None and absent:
            notes.append(f"no {' or '.join(absent)} stem and no mixture; the other stems were added up")
        return Stems(sources["drums"].rate, total if mixture is None else mixture, stems, notes)


def fit_length(samples: Tensor, length: int, name: str, notes: list[str]) -> Tensor:
    """Cut or zero-pad as museval does, and say so in `notes`."""
    if (size := samples.shape[-1]) == length:
        return samples
    notes.append(f"{name} has {size} samples and was {'cut' if size > length else 'padded'} to {length}")
    return pad(samples, (0, length - size))


def by_stem(files: Sequence[Path]) -> dict[str, Path]:
    """A folder's files under their stem names. Of drums.flac and drums.mp3, the lossless one is taken."""
    ranked = sorted(files, key=lambda path: path.suffix.lower() in (".wav", ".flac"))
    return {_ALIASES.get(path.stem.lower(), path.stem.lower()): path for path in ranked}


def _subset_of(parts: Sequence[str]) -> str | None:
    return next((_SUBSETS[part.lower()] for part in reversed(parts) if part.lower() in _SUBSETS), None)


def find_songs(root: Path, subset: str | None = None) -> list[Song]:
    """Every song under `root`, in order. `subset` is "train" (or "dev"), "valid" or "test"."""
    if not root.exists():
        raise HPSSError(f"{root}: no such folder")
    found: dict[tuple[str, ...], Song] = {}
    for folder, files in audio_folders(root) if root.is_dir() else [(root.parent, [root])]:
        below = folder.relative_to(root).parts if root.is_dir() else ()
        # DSD100 keeps a song's mixture and its stems in parallel trees.
        parts = tuple(part for part in below if part.lower() not in ("mixtures", "sources"))
        where = _subset_of((root.resolve().name, *parts))
        for path in (packed := [path for path in files if path.name.lower().endswith(".stem.mp4")]):
            streams = {name: (path, stream) for stream, name in enumerate(_STREAMS)}
            found[*parts, path.name[:-9]] = Song(path.name[:-9], where, path, streams)
        named = {name: (path, 0) for name, path in by_stem(files).items() if name not in _SUMS and path not in packed}
        if set(named) & {*_STREAMS, "harmonic"}:
            key = parts or (folder.resolve().name,)
            found[key] = Song(key[-1], where, folder, (found[key].files if key in found else {}) | named)
    if not found:
        raise HPSSError(f"{root}: no songs found; a song is a folder with drums and other stems, or a .stem.mp4")
    repeats = Counter(song.name.casefold() for song in found.values())
    songs = [replace(s, name=" - ".join(key)) if repeats[s.name.casefold()] > 1 else s for key, s in found.items()]
    chosen = [song for song in songs if subset is None or song.subset == _SUBSETS.get(subset.lower(), "")]
    if not chosen:
        present = ", ".join(sorted({song.subset for song in songs if song.subset})) or "none"
        raise HPSSError(f"{root}: no songs in subset {subset!r}; its subsets: {present}")
    return sorted(chosen, key=lambda song: song.name)
