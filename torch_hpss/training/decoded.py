"""A dataset's songs, ready to be cropped anywhere. Compressed stems are decoded once, to a folder on disk."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock
from torch import Tensor
from torch.nn.functional import pad

from ..audio.reading import open_audio
from ..audio.sources import Source
from ..audio.writing import write_stems
from ..datasets.songs import Song
from ..datasets.stem_names import DRUMS
from ..evaluation.scores import PARTS
from ..formats.manifest import STATE_FOLDER
from ..host.threads import Threads
from ..ops.blocks import spans
from ..runs.files import replace_whole
from ..runs.pipeline import thread_count
from ..runs.stamps import stamp


class SongParts(NamedTuple):
    harmonic: Source
    percussive: Source
    notes: list[str]

    @property
    def length(self) -> int:
        return self.percussive.length

    def read(self, start: int, size: int, channel: int) -> Tensor:
        """(2, size) of one channel, with zeros past the end."""
        span = slice(start, min(self.length, start + size))
        parts = torch.stack([self.harmonic.read(span)[channel], self.percussive.read(span)[channel]])
        return pad(parts, (0, size - parts.shape[1]))


def decoded_folder(out: Path) -> Path:
    return out / STATE_FOLDER / "decoded"


def open_parts(songs: Sequence[Song], rate: int | None, cache: Path, say: Callable[[str], object]) -> list[SongParts]:
    """Every song at `rate`, or else at the first one's. Processes that share `cache` share the decoding."""
    cache.mkdir(parents=True, exist_ok=True)
    opened = [_open(cache, rate, songs[0])]
    threads = Threads(thread_count("readers", None))
    try:
        opened += threads.map(partial(_open, cache, opened[0].percussive.rate), songs[1:])
    finally:
        threads.shutdown(cancel_futures=True)
    for song, parts in zip(songs, opened):
        for note in parts.notes:
            say(f"{song.name}: {note}")
    return opened


def _open(cache: Path, rate: int | None, song: Song) -> SongParts:
    described = repr([song.name, rate, [file.label for file in song.files], stamp(file.path for file in song.files)])
    key = cache / hashlib.sha256(described.encode()).hexdigest()[:24]
    paths, notes = [key.with_suffix(f".{part}.wav") for part in PARTS], key.with_suffix(".json")
    with FileLock(key.with_suffix(".lock")):
        if not notes.exists():
            parts = song.open(rate)
            if not any(stem.lossy for stem in parts.stems.values()):
                return SongParts(parts.harmonic, parts.percussive, parts.notes)
            drums = parts.stems[DRUMS]
            blocks = spans(drums.length, 2**18)
            pieces = zip(parts.harmonic.pieces(blocks), drums.pieces(blocks))
            write_stems(paths, pieces, drums.rate, (drums.channels, drums.length))
            replace_whole(notes, lambda path: path.write_text(json.dumps(parts.notes)))  # last: it marks them whole
    return SongParts(open_audio(paths[0]), open_audio(paths[1]), json.loads(notes.read_text()))
