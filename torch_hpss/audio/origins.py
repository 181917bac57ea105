"""Where a file's bytes come from: a path, a file object of the caller's, or a copy of ours."""

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..formats.places import Place
from ..formats.window import Window, spooled
from ..ops.checks import HPSSError
from .containers import Unreadable


class Copy:
    """The rest of `file`, in memory or in a temporary file. Messages call it `name`."""

    def __init__(self, name: object, file: Any) -> None:
        self._name, self.window = str(name), self._copied(file)

    def __str__(self) -> str:
        return self._name

    def _copied(self, file: Any) -> Window:
        shutil.copyfileobj(file, copy := spooled())
        return Window(copy, 0, copy.tell())


class FileObject(Copy):
    """The rest of an open binary file. It is never closed, and is copied only if it cannot seek."""

    def __init__(self, file: Any) -> None:
        name = getattr(file, "name", None)
        self._name = os.fsdecode(name) if name and isinstance(name, str | bytes | Path) else "the file object"
        try:
            if isinstance(file, io.TextIOBase) or not isinstance(file.read(0), bytes):
                raise HPSSError(f"{self}: is open as text; open it with the mode 'rb'")
            self._file, self._start = file, file.tell() if _can_seek(file) else None
            self.window = self._copied(file) if self._start is None else self._in_place(file, self._start)
        except HPSSError:
            raise
        except (OSError, ValueError) as error:  # it is closed, or open for writing
            raise HPSSError(f"{self}: cannot be read: {error}") from error

    def rewind(self) -> None:
        """To where it stood, if it can seek, so that the caller can read it again."""
        if self._start is not None:
            self._file.seek(self._start)

    def _in_place(self, file: Any, start: int) -> Window:
        file.seek(0, os.SEEK_END)
        if 0 < (stop := file.tell()) <= start:
            raise HPSSError(f"{self}: stands at its end, with nothing left to read; call seek(0) first")
        return Window(file, start, stop)


Origin = Path | Copy


def at_hand(origin: Origin) -> Origin:
    """A copy, if each look at `origin` would unpack or download it again."""
    if not isinstance(origin, Place):
        return origin
    with _naming_errors(origin):
        if origin.reads_in_place or not origin.is_file():
            return origin
        with origin.open() as file:
            return Copy(origin, file)


def shown(origin: Origin | str) -> Path:
    """A path that prints as `origin` does."""
    return origin if isinstance(origin, Path) else Place(str(origin))


def _can_seek(file: Any) -> bool:
    try:
        return bool(file.seekable())
    except AttributeError:  # also from within, for a member of a tar that is read as a stream
        return False


def is_dead_link(path: Path) -> bool:
    return os.path.islink(path) and not os.path.exists(path)


def why_dead(link: Path) -> str:
    return f"a link to {os.readlink(link)}, which is not there"


@contextmanager
def bytes_of(origin: Origin) -> Iterator[Window]:
    """What goes wrong inside becomes an `HPSSError` that names the file."""
    with _naming_errors(origin):
        if isinstance(origin, Copy):
            yield origin.window.within(0, origin.window.size)
            return
        check_is_file(origin)
        with origin.open("rb") as file:
            yield Window(file, 0, origin.stat().st_size)


def check_is_file(path: Path) -> None:
    if not path.is_file():
        missing = why_dead(path) if is_dead_link(path) else "no such file"
        raise HPSSError(f"{path}: {'not a regular file' if path.exists() else missing}")


@contextmanager
def _naming_errors(origin: Origin) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise HPSSError(f"{origin}: {error}") from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise HPSSError(f"{origin}: no room to decode it in the temporary folder; TMPDIR names another") from error
        raise HPSSError(f"{origin}: cannot be read: {error.strerror or error}") from error
