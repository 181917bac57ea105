"""Telling cheaply whether a file has changed."""

import hashlib
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..formats.places import Place
from ..models.responses import responses_agree

_SAMPLES, _SAMPLE_BYTES = 16, 4096


def stamp(paths: Iterable[Path]) -> list[Any]:
    """Each file's size, its modification time and a digest of samples from it; or `None` for one that is not there.

    An archive gives all its files one time, and clips of one length have one size, so only content tells them apart.
    """
    return [_stamp(path) for path in paths]


def agree(stored: Any, current: Any) -> bool:
    """Whether two JSON values are equal, a model's `response` to within rounding.

    Earlier releases stored stamps with no digest, which agree with any.
    """
    if stored == current:
        return True
    if isinstance(stored, dict) and isinstance(current, dict):
        keys = stored.keys() - {"response"}
        is_equal = keys == current.keys() - {"response"} and all(agree(stored[key], current[key]) for key in keys)
        return is_equal and responses_agree(stored.get("response"), current.get("response"))
    if not (isinstance(stored, list) and isinstance(current, list)):
        return False
    if list(map(type, current)) == [int, int, str] and stored == current[:2]:
        return True
    return len(stored) == len(current) and all(map(agree, stored, current))


def _stamp(path: Path) -> list[Any] | None:
    try:
        if isinstance(path, Place):  # its zip or its store has a digest already
            return (found := path.status) and [found.size, 0, found.tag]
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, _sampled(path, status.st_size) if stat.S_ISREG(status.st_mode) else ""]


def _sampled(path: Path, size: int) -> str:
    digest = hashlib.sha256()
    try:
        with path.open("rb", buffering=0) as file:
            if size <= _SAMPLES * _SAMPLE_BYTES:
                digest.update(file.read())
            else:
                for index in range(_SAMPLES):
                    file.seek((size - _SAMPLE_BYTES) * index // (_SAMPLES - 1))
                    digest.update(file.read(_SAMPLE_BYTES))
    except OSError:  # reading it as audio will say why
        return ""
    return digest.hexdigest()[:16]
