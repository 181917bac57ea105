"""Where a file's bytes come from: a path, or a file object of the caller's."""

import errno
import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..ops.checks import HPSSError
from .containers import Unreadable, Window
from .sources import SPOOL_BYTES


class FileObject:
    """An open binary file, from where it stands to its end. It is never closed, and is for one thread."""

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

    def __str__(self) -> str:
        return self._name

    def rewind(self) -> None:
        """To where it stood, if it can seek, so that the caller can read it again."""
        if self._start is not None:
            self._file.seek(self._start)

    def _in_place(self, file: Any, start: int) -> Window:
        file.seek(0, os.SEEK_END)
        if 0 < (stop := file.tell()) <= start:
            raise HPSSError(f"{self}: stands at its end, with nothing left to read; call seek(0) first")
        return Window(file, start, stop)

    def _copied(self, file: Any) -> Window:
        copy: Any = tempfile.SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
        weakref.finalize(self, copy.close)
        shutil.copyfileobj(file, copy)
        return Window(copy, 0, copy.tell())


Origin = Path | FileObject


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
    try:
        if isinstance(origin, FileObject):
            yield origin.window.within(0, origin.window.size)
            return
        if not origin.is_file():
            missing = why_dead(origin) if is_dead_link(origin) else "no such file"
            raise Unreadable("not a regular file" if origin.exists() else missing)
        with origin.open("rb") as file:
            yield Window(file, 0, os.fstat(file.fileno()).st_size)
    except Unreadable as error:
        raise HPSSError(f"{origin}: {error}") from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise HPSSError(f"{origin}: no room to decode it in the temporary folder; TMPDIR names another") from error
        raise HPSSError(f"{origin}: cannot be read: {error.strerror or error}") from error
