"""A tar's members, read once from start to end. `tarfile` alone takes a cut-off or damaged tar for a shorter one."""

import bz2
import gzip
import lzma
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..host.errors import HPSSError

_OPENERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_ZSTANDARD = b"\x28\xb5\x2f"
_LARGEST_READ = 2**22
"""Content is read in smaller blocks, so only a damaged header asks for more."""
_CUT_OFF, _DAMAGED = "cut off", "damaged, or not a tar"


class Member(NamedTuple):
    header: tarfile.TarInfo
    open: Callable[[], Any]
    """Its content, until the next member is taken."""
    progress: float


class _Forward:
    """A stream for `tarfile`, which gives all that is asked for or raises."""

    def __init__(self, file: Any, path: Path) -> None:
        self._file, self._path, self._position, self._ahead = file, path, 0, b""
        self.last_name, self.last_block = "", b""

    def fault(self, cause: str) -> HPSSError:
        where = f" at or after its member {self.last_name}" if self.last_name else ""
        return HPSSError(f"{self._path}: {cause}{where}; copy or download it again")

    def _up_to(self, count: int) -> bytes:
        try:
            return bytes(self._file.read(count))
        except EOFError as error:
            raise self.fault(_CUT_OFF) from error
        except (zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):  # the disk's fault, and not a decompressor's
                raise
            raise self.fault(_DAMAGED) from error

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _LARGEST_READ:
            raise self.fault(_DAMAGED)
        data, self._ahead = self._ahead[:count], self._ahead[count:]
        data += self._up_to(count - len(data))
        if len(data) < count:
            raise self.fault(_CUT_OFF if self._position else f"{_CUT_OFF}, or not a tar")
        self._position, self.last_block = self._position + count, data
        return data

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> None:
        if position < self._position:
            raise self.fault(_DAMAGED)
        while self._position < position:
            self.read(min(position - self._position, _LARGEST_READ))

    def goes_on(self) -> bool:
        """After a tar's end: whether another is joined to it. Reading to the end also checks a checksum."""
        while (block := self._up_to(tarfile.BLOCKSIZE)) and not any(block):
            self._position += len(block)
        self._ahead = block
        return bool(block)


@contextmanager
def _decompressed(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file, and what it unpacks to. Its content decides, and not its name."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        head = file.read(tarfile.BLOCKSIZE)
        file.seek(0)
        magic = b"" if head[257:262] == b"ustar" else head[:3]
        if magic == _ZSTANDARD:
            raise HPSSError(f"{path}: Zstandard is not read; unpack it to a plain tar with `zstd -d`")
        yield file, stack.enter_context(_OPENERS[magic](file)) if magic in _OPENERS else file


def members(path: Path) -> Iterator[Member]:
    with _decompressed(path) as (file, unpacked):
        stream: Any = _Forward(unpacked, path)
        size = max(1, path.stat().st_size)
        while True:
            try:
                tar: Any = tarfile.TarFile(fileobj=stream)
                while header := tar.next():
                    tar.members.clear()
                    stream.last_name = header.name
                    yield Member(header, partial(tar.extractfile, header), file.tell() / size)
            except HPSSError:
                raise
            except (tarfile.TarError, ValueError, RecursionError) as error:
                raise stream.fault(_DAMAGED) from error
            if any(stream.last_block):
                raise stream.fault(_DAMAGED)
            if not stream.goes_on():
                return
