"""Steps that say what they are doing, but only if they turn out to take long, and only if someone listens."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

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


@cache
def tell_once(message: str) -> None:
    """For what a user must hear even with no listener. Then it goes to the `torch_hpss` logger."""
    if _listeners:
        _listeners[-1](message)
    else:
        logging.getLogger("torch_hpss").warning("torch_hpss: %s", message)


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
