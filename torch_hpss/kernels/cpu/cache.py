"""Compiled kernels on disk. Where the folder cannot be read or written, they are compiled afresh."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path


def cache_folder() -> Path:
    if chosen := os.environ.get("TORCH_HPSS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_hpss"


@cache
def _generator() -> bytes:
    """A digest of the code that writes kernels, so that no release loads another's."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not sources:
        raise FileNotFoundError("the package is installed without its source")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def cached(recipe: str, make: Callable[[], bytes]) -> bytes:
    """`make()`, which `recipe` must determine. A stored copy starts with a checksum, as a damaged one would crash."""
    try:
        path = cache_folder() / hashlib.sha256(_generator() + recipe.encode()).hexdigest()[:32]
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return make()

    def checksum(data: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + data).digest()

    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == checksum(stored[32:]):
            return stored[32:]
    data = make()
    with suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as staging:
            Path(staging, path.name).write_bytes(checksum(data) + data)
            Path(staging, path.name).replace(path)
    return data
