"""A range of bytes as a file of its own."""

import io
import os
import re
import tempfile
import threading
from typing import IO, Any

SPOOL_BYTES = 2**24
_BLOCK, _LONGEST_MATCH = 2**16, 16


class _Spooled(tempfile.SpooledTemporaryFile[bytes]):
    def __del__(self) -> None:
        self.close()


def spooled(in_memory: int = SPOOL_BYTES) -> Any:
    """A temporary file, which stays in memory while it is small, and is closed once nothing refers to it."""
    return _Spooled(in_memory)


class Window(io.RawIOBase):
    """Bytes `start` to `stop` of `file`. No offset makes it raise, since decoders call it from C with any number.

    The windows `within` it take turns at the file, so each thread may have one.
    """

    def __init__(self, file: IO[bytes], start: int, stop: int, mutex: "threading.Lock | None" = None) -> None:
        self._file, self._start, self._position, self._mutex = file, start, 0, mutex or threading.Lock()
        self.size = max(0, stop - start)

    def within(self, start: int, stop: int) -> "Window":
        return Window(self._file, self._start + start, self._start + min(stop, self.size), self._mutex)

    def at(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes, or fewer at the end."""
        if not 0 <= offset < self.size:
            return b""
        with self._mutex:
            self._file.seek(self._start + offset)
            return self._file.read(min(count, self.size - offset))

    def number(self, offset: int, count: int, order: Any = "big") -> int:
        return int.from_bytes(self.at(offset, count), order)

    def find(self, pattern: re.Pattern[bytes], offset: int, stop: int | None = None) -> int | None:
        """Where a short `pattern` first matches, from `offset` up to `stop`."""
        stop, size = self.size if stop is None else min(stop, self.size), 256
        while offset < stop:
            if found := pattern.search(self.at(offset, size + _LONGEST_MATCH)):
                return offset + found.start() if offset + found.start() < stop else None
            offset, size = offset + size, min(2 * size, _BLOCK)
        return None

    def fileno(self) -> int:
        return self._file.fileno()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_CUR: self._position, os.SEEK_END: self.size}.get(whence, 0)
        self._position = min(max(0, origin + offset), 2**62)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
