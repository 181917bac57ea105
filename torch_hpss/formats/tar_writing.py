"""Writing a tar from start to end. For members of a few kilobytes, `tarfile` spends most of its time on headers."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import time
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

_OPENERS: dict[str, Callable[..., Any]] = {
    "": open,
    "gz": partial(gzip.open, compresslevel=1),
    "bz": partial(bz2.open, compresslevel=1),
    "xz": partial(lzma.open, preset=0),
}
_CHECKSUM = slice(148, 154)
"""Of a header: the sum of its bytes, in octal digits."""
_LARGEST_PLAIN_SIZE = 8**11 - 1


def compression_of(name: str) -> str:
    """By a tar's name: "gz", "bz", "xz", or "" for none."""
    found = re.search(r"\.t?(gz|bz|xz)2?$", name.lower())
    return "" if found is None else found[1]


class TarWriter:
    """It compresses at the quickest level."""

    def __init__(self, path: Path, compression: str) -> None:
        self._file, self._time, self._size = _OPENERS[compression](path, "wb"), int(time.time()), 0

    def add_bytes(self, name: str, content: bytes) -> None:
        self._write(_header(name, len(content), self._time) + content + bytes(-len(content) % tarfile.BLOCKSIZE))

    def add_file(self, name: str, path: Path) -> None:
        with path.open("rb") as content:
            self._copy(_header(name, size := path.stat().st_size, self._time), content, size)

    def add_member(self, header: tarfile.TarInfo, content: Any) -> None:
        """One from another tar, with its owner, mode and time."""
        if header.issparse():  # its holes are filled now
            header.type, header.pax_headers = tarfile.REGTYPE, {}
        self._copy(header.tobuf(), content, header.size)

    def close(self) -> None:
        with self._file:
            ending = 2 * tarfile.BLOCKSIZE
            self._write(bytes(ending + -(self._size + ending) % tarfile.RECORDSIZE))

    def _copy(self, header: bytes, content: IO[bytes], size: int) -> None:
        self._write(header)
        shutil.copyfileobj(content, self._file)
        self._size += size
        self._write(bytes(-size % tarfile.BLOCKSIZE))

    def _write(self, data: bytes) -> None:
        self._size += self._file.write(data)


def _header(name: str, size: int, modified: int) -> bytes:
    """A short name goes into a header that is otherwise ready."""
    if not name.isascii() or len(name) > tarfile.LENGTH_NAME or size > _LARGEST_PLAIN_SIZE:
        return _made_by_tarfile(name, size, modified)
    header = bytearray(_unnamed_header(size, modified))
    header[: len(name)] = spelt = name.encode()
    header[_CHECKSUM] = b"%06o" % (int(header[_CHECKSUM], 8) + sum(spelt))
    return bytes(header)


def _made_by_tarfile(name: str, size: int, modified: int) -> bytes:
    header = tarfile.TarInfo(name)
    header.size, header.mtime = size, modified
    return header.tobuf()


_unnamed_header = lru_cache(maxsize=1024)(partial(_made_by_tarfile, ""))
