"""What the readers of containers report."""

from typing import NamedTuple


class Unreadable(Exception):
    """Why a file cannot be used. Whoever catches it adds the file's name."""


class Stream(NamedTuple):
    """A stretch of a file that a decoder can take as a file of its own."""

    start: int
    stop: int
    kind: str = "other"
    """One of "pcm", "flac", "ogg", "mp3", "frames" (AAC or other MPEG audio with no container) and "other"."""
    samples_from: int | None = None
    """If the header's size is wrong: where the samples begin, from `start`. They go on until `stop`."""


def require_bytes(promised: int, present: int) -> None:
    if promised > present:
        raise Unreadable(f"truncated: its header promises {promised} bytes but {max(0, present)} are there")
