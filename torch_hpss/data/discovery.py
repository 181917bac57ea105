"""Finding the audio in folders as people keep them."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

_UNCOMPRESSED = {".wav", ".wave", ".rf64", ".bwf", ".w64", ".aif", ".aiff", ".aifc", ".caf", ".au"}
SUFFIXES = _UNCOMPRESSED | {".flac", ".wv", ".mp3", ".ogg", ".oga", ".opus", ".m4a", ".mp4", ".aac", ".wma"}
STATE_FOLDER = ".torch-hpss"
"""Marks an output folder, and holds its journals and unfinished files."""

_LITTER = {"__macosx", "$recycle.bin", "system volume information", "@eadir", "lost+found", "#recycle"}


def _hidden(name: str) -> bool:
    """Dot files are litter, but a title may start with an ellipsis."""
    return name.startswith(".") and not name.startswith("..")


def audio_folders(
    root: Path, unreadable: Callable[[OSError], object] | None = None
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder from `root` down, in order, with its audio files. Litter and earlier outputs are passed over."""
    seen: set[str] = set()
    for name, folders, files in os.walk(root, onerror=unreadable, followlinks=True):
        folder, real = Path(name), os.path.realpath(name)
        if real in seen or (folder != root and STATE_FOLDER in folders):
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(n for n in folders if not _hidden(n) and n.lower() not in _LITTER)
        yield folder, [folder / n for n in sorted(files) if not _hidden(n) and Path(n).suffix.lower() in SUFFIXES]
