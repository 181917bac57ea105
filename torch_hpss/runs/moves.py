"""Telling a file that has moved from another with the same name, size and time."""

import os
from pathlib import Path
from typing import Any

from ..audio.reading import open_audio
from ..audio.sources import Sum
from ..formats.manifest import Entry
from ..formats.places import as_place
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from .files import digest
from .stamps import agree


def has_moved_to(entry: Entry, path: Path, marks: Any, out: Path) -> bool:
    """Whether the input of `entry` is gone, and `path`, whose stamp is `marks`, has its content."""
    if not (entry["status"] == "done" and agree(entry["stamp"], marks)):
        return False
    key = entry["input"]
    if as_place(key if "://" in key else os.path.normpath(os.path.join(os.path.abspath(out), key))).exists():
        return False
    if "clips" in entry["result"]:  # a shard is known by its stamp alone
        return True
    try:
        known = entry["result"].get("sha256")
        return digest(path) == known if known else _stems_add_up_to(entry, path, out)
    except (OSError, HPSSError):
        return False


def _stems_add_up_to(entry: Entry, path: Path, out: Path) -> bool:
    """For an entry with no digest, its stems are the only record of its input."""
    settings, result = entry["settings"], entry["result"]
    if entry["job"] != "separate" or settings["remix_db"] is not None:
        return False
    source = open_audio(path, rate=settings["sample_rate"], channels=[n - 1 for n in settings["channels"] or ()])
    stems = [open_audio(out / name) for name in entry["files"]]
    if any((stem.channels, stem.length) != (source.channels, source.length) for stem in stems):
        return False
    blocks = spans(source.length, 2**20)
    pairs = zip(source.pieces(blocks), Sum(stems, source.channels, source.length).pieces(blocks))
    return all((x * result["gain"] - total).abs().max() <= 1e-4 * (1 + x.abs().max()) for x, total in pairs)
