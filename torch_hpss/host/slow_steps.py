"""Steps that say what they are doing, but only if they turn out to take long, and only if someone listens."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE_SECONDS = 2.0

Listener = Callable[[str], object]
_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Have `listener` told of the slow steps of every thread. It is called from a thread of its own."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce(doing: str) -> None:
    """For work that is known to be slow."""
    if _listeners:
        _listeners[-1](f"{doing} ...")


@contextmanager
def slow_step(doing: str) -> Iterator[None]:
    """`doing` is such as "decoding song.mp3"."""
    if not _listeners:
        yield
        return
    timer = threading.Timer(PATIENCE_SECONDS, announce, [doing])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
