"""Reading, computing and writing at once.

Threads read the coming inputs, the calling thread computes, and other threads write. Each input flows through as a
series of values, so a long one is never held whole, and an error travels with it to its writer. Queues are bounded by
the samples in their tensors.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, Self, TypeVar

from torch import Tensor

from ..host.resources import usable_cores, usable_memory
from ..host.threads import Threads
from ..ops import checks
from ..ops.checks import HPSSError
from .courier import Parcel
from .outcome import UsageError
from .team import place

T = TypeVar("T")

SONG_SAMPLES = 24_000_000
"""What one reader may hold, about 4.5 minutes of stereo. A writer may hold the two parts of that."""
MAX_THREADS = 256
_BYTES_A_PAIR = 2**30
"""Of the memory, for each reader and writer. Together they hold up to 600 MB."""
_MOST_INPUTS = 2048
"""How many inputs may wait to be computed, or to be written."""


def thread_count(name: str, given: int | None) -> int:
    """`given`, or else one for each of this process's cores, as far as its memory allows."""
    if given is None:
        most = min(usable_cores(), usable_memory() // _BYTES_A_PAIR)
        return min(MAX_THREADS, max(1, most // place().local_size))
    try:
        return checks.check_int(name, given, 1, MAX_THREADS)
    except HPSSError as error:
        raise UsageError(str(error)) from error


def _samples_in(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.numel()
    if hasattr(value, "nbytes"):  # an array
        return int(value.size)
    if isinstance(value, Parcel):
        return value.part_count * value.mixture.numel()
    members = value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple | list) else ()
    return sum(map(_samples_in, members))


class _Stopped(BaseException):
    """The run is ending early. No input is at fault, so no `except Exception` should take it for a failure."""


class _Side:
    """What the queues on one side of the device share."""

    def __init__(self, samples_each: int, threads: int) -> None:
        self.changed = threading.Condition()
        self.samples_each, self._most_samples = samples_each, samples_each * threads
        self.samples = self.queues = 0
        self.stopped = False

    def has_room(self) -> bool:
        return self.samples < self._most_samples and self.queues < _MOST_INPUTS

    def stop(self) -> None:
        with self.changed:
            self.stopped = True
            self.changed.notify_all()


class _Queue:
    """One input's values, from one thread to another."""

    def __init__(self, side: _Side) -> None:
        self._side, self._values, self._samples = side, deque[tuple[Any, int]](), 0
        self._filled = self._dropped = False
        self._error: BaseException | None = None
        self.most_values = _MOST_INPUTS

    def fill(self, values: Iterable[Any]) -> None:
        """Pass on all of `values`, and then the error that ended them, if one did."""
        side = self._side
        try:
            for value in values:
                size = _samples_in(value)
                with side.changed:
                    side.changed.wait_for(lambda: self._dropped or side.stopped or self._has_room())
                    if self._dropped or side.stopped:
                        raise _Stopped
                    self._values.append((value, size))
                    self._count(size)
        except BaseException as error:
            self._error = error
            if not isinstance(error, Exception | _Stopped):
                raise
        finally:
            with side.changed:
                self._filled = True
                side.changed.notify_all()

    def drain(self) -> Iterator[Any]:
        while True:
            with self._side.changed:
                self._side.changed.wait_for(lambda: self._values or self._filled)
                if not self._values:
                    break
                value, size = self._values.popleft()
                self._count(-size)
            yield value
        if self._error:
            raise self._error

    def drop(self) -> None:
        """Its consumer wants no more."""
        with self._side.changed:
            self._dropped = True
            self._values.clear()
            self._side.queues -= 1
            self._count(-self._samples)

    def _has_room(self) -> bool:
        return self._samples < self._side.samples_each and len(self._values) < self.most_values

    def _count(self, samples: int) -> None:
        self._samples += samples
        self._side.samples += samples
        self._side.changed.notify_all()


class Pipeline:
    """With `start`, each reader and writer calls that first."""

    def __init__(self, readers: int, writers: int, start: Callable[[], object] | None = None) -> None:
        self._readers, self._writers, self._start = readers, Threads(writers, "write", start), start
        self._reading, self._writing = _Side(SONG_SAMPLES, readers), _Side(2 * SONG_SAMPLES, writers)
        self._threads: list[threading.Thread] = []
        self._fatal: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        """Wait for every write; or after an error, only for those under way."""
        self._reading.stop()
        try:
            if kind is None:
                self._wait_for_writers(lambda: self._writing.queues == 0)
        finally:
            self._writing.stop()
            self._writers.shutdown(cancel_futures=True)
            for thread in self._threads:
                thread.join()

    def read(
        self, items: Iterable[T], read: Callable[[T], Generator[Any, None, None]]
    ) -> Iterator[tuple[T, Iterator[Any]]]:
        """Each item in order, with the values of `read(item)`. Other threads take the items and read ahead of time."""
        side, coming, turn = self._reading, iter(items), threading.Lock()
        started = deque[tuple[T, _Queue] | BaseException]()

        def start() -> tuple[T, _Queue] | BaseException:
            with turn:
                with side.changed:
                    side.changed.wait_for(lambda: side.stopped or side.has_room())
                try:
                    taken: tuple[T, _Queue] | BaseException = (
                        _Stopped() if side.stopped else (next(coming), _Queue(side))
                    )
                except BaseException as end:
                    taken = end
                with side.changed:
                    started.append(taken)
                    side.queues += isinstance(taken, tuple)
                    side.changed.notify_all()
            return taken

        def reader() -> None:
            if self._start:
                self._start()
            while isinstance(taken := start(), tuple):
                with closing(read(taken[0])) as values:
                    taken[1].fill(values)

        for _ in range(self._readers):
            self._threads.append(threading.Thread(target=reader, name="read"))
            self._threads[-1].start()
        while True:
            with side.changed:
                side.changed.wait_for(lambda: started)
                if isinstance(taken := started.popleft(), StopIteration):
                    return
                if isinstance(taken, BaseException):
                    raise taken
                item, queue = taken
                queue.most_values = 2  # now that its turn has come, to be further ahead would only take memory
            yield item, queue.drain()
            queue.drop()

    def write(self, write: Callable[[Iterator[Any]], object], values: Iterable[Any]) -> None:
        """Make `values` in this thread while `write` takes them in another. An error in making them is raised there."""
        self._wait_for_writers(self._writing.has_room)
        queue = _Queue(self._writing)
        with self._writing.changed:
            self._writing.queues += 1
        self._writers.submit(self._writer, write, queue)
        queue.fill(values)

    def _writer(self, write: Callable[[Iterator[Any]], object], queue: _Queue) -> None:
        try:
            if not self._writing.stopped:
                write(queue.drain())
        except BaseException as error:  # what gets past a task's own handler, such as a full disk, ends the run
            self._fatal = self._fatal or error
            self._writing.stop()
        finally:
            queue.drop()

    def _wait_for_writers(self, ready: Callable[[], bool]) -> None:
        with self._writing.changed:
            self._writing.changed.wait_for(lambda: self._fatal or ready())
        if self._fatal:
            raise self._fatal
