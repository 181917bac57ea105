"""Plain songs with no stems, whose parts a larger model gives."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from filelock import FileLock

from ..audio.discovery import list_audio
from ..audio.origins import why_dead
from ..audio.reading import open_audio
from ..audio.writing import write_stems
from ..bss.spatial import SpatialSeparator
from ..datasets.stem_names import MIXTURE, label_of
from ..datasets.subsets import subset_of
from ..evaluation.scores import PARTS
from ..formats.places import folder_names
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from ..runs.chunks import read_chunks
from ..runs.devices import Capacity
from ..runs.files import replace_whole
from ..runs.outcome import UsageError, explain
from ..runs.separators import ChunkedSeparator, reach_of
from ..runs.stamps import stamp
from ..runs.variants import Variant
from .decoded import SongParts

_CHUNK_SAMPLES = 2**21


@dataclass(frozen=True)
class PlainSong:
    name: str
    subset: str | None
    path: Path


class Teacher:
    """It separates each song once, into a folder that the run's processes share."""

    def __init__(self, variant: Variant, device: torch.device, say: Callable[[str], object]) -> None:
        if isinstance(variant.own if variant.own is not None else variant.build(), SpatialSeparator):
            raise UsageError(f"{variant.label} is for two microphones, and cannot be a teacher")
        self._variant, self._capacity, self._say = variant, Capacity(device, say), say
        self.settings = variant.settings()
        for note in variant.notes:
            say(note)

    def songs(self, root: Path) -> list[PlainSong]:
        """Every audio file below `root`. Of a folder that has a mixture, that alone."""
        if not root.is_dir():
            raise HPSSError(f"{root}: no such folder of songs")
        listing, songs = list_audio(root, video=True), []
        for line in (*listing.notes(), *(f"{error.filename}: skipped: {error.strerror}" for error in listing.errors)):
            self._say(line)
        for link in listing.dead_links:
            self._say(f"{link}: {why_dead(link)}, so it is skipped")
        for folder, paths in listing.without(set(listing.outputs)).items():
            mixtures = [path for path in paths if label_of(path, folder.name) == MIXTURE]
            if mixtures and len(mixtures) < len(paths):
                self._say(f"{folder}: only {mixtures[0].name} is used, as the teacher makes the stems")
            subset = subset_of(folder_names(root, folder))
            songs += [PlainSong(path.relative_to(root).as_posix(), subset, path) for path in mixtures or paths]
        if not songs:
            raise HPSSError(f"{root}: holds no audio files")
        return songs

    def open(self, songs: list[PlainSong], rate: int | None, cache: Path) -> dict[str, SongParts]:
        """By name, every song at `rate`, or else at the first one's. One that fails is skipped, with its cause."""
        cache.mkdir(parents=True, exist_ok=True)
        opened = {}
        with self._variant.running(), torch.no_grad():
            for number, song in enumerate(songs, 1):
                self._say(f"{self._variant.label} separates song {number} of {len(songs)}: {song.name}")
                try:
                    opened[song.name] = self._parts(song, rate, cache)
                    rate = opened[song.name].percussive.rate
                except Exception as error:
                    self._say(f"{explain(song.path, error)}; it is skipped")
        return opened

    def _parts(self, song: PlainSong, rate: int | None, cache: Path) -> SongParts:
        key = (
            cache / hashlib.sha256(repr([song.name, rate, stamp([song.path]), self.settings]).encode()).hexdigest()[:24]
        )
        paths, notes = [key.with_suffix(f".{part}.wav") for part in PARTS], key.with_suffix(".json")
        with FileLock(key.with_suffix(".lock")):
            if not notes.exists():
                source = open_audio(song.path, rate=rate)
                layer = self._variant.layer(source.rate, source.channels, self._capacity.device)
                separator, margin = ChunkedSeparator(layer, self._capacity, None, self._say), sum(reach_of(layer))
                cores = spans(source.length, max(_CHUNK_SAMPLES // source.channels, 4 * margin))
                drums = (
                    (chunk.trim(chunk.samples), separator(chunk)[1]) for chunk in read_chunks(source, cores, margin)
                )
                pieces = ([mixture - percussive, percussive] for mixture, percussive in drums)
                write_stems(paths, pieces, source.rate, (source.channels, source.length))
                replace_whole(notes, lambda path: path.write_text(json.dumps(source.warnings)))  # it marks them whole
        for note in (warnings := json.loads(notes.read_text())):
            self._say(note)
        return SongParts(open_audio(paths[0]), open_audio(paths[1]), warnings)
