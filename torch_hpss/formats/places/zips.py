"""A zip's members, checked against their sizes and checksums. No file stays open, so any thread or fork may read."""

import bz2
import errno
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import PurePosixPath
from typing import IO, Any

from ..window import Window, spooled
from .holders import FOLDER, MEMBER_LIMIT, TOO_LARGE, Status, is_unsafe

_BLOCK = 2**15
_UTF8_FLAG, _ENCRYPTED_FLAG = 0x800, 0x1
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, OverflowError)


def _fault(cause: str) -> OSError:
    return OSError(errno.EINVAL, cause)


class Zip:
    def __init__(self, open_archive: Callable[[], IO[bytes]], *, is_on_disk: bool) -> None:
        self._open_archive, self._is_on_disk = open_archive, is_on_disk
        self._members: dict[str, zipfile.ZipInfo] = {}
        self._folders, self._repeated, self._checked = {""}, set[str](), set[str]()
        self.unsafe_names: list[str] = []
        try:
            with open_archive() as file, zipfile.ZipFile(file) as archive:
                members = archive.infolist()
        except (*_DAMAGE, NotImplementedError) as error:
            raise _fault("cut off or damaged, or not a zip; copy or download it again") from error
        for member in members:
            self._add(_name_of(member), member)

    def _add(self, name: str, member: zipfile.ZipInfo) -> None:
        if is_unsafe(name):
            self.unsafe_names.append(name)
        elif not name.endswith("/") and (path := PurePosixPath(name)).name:
            if self._members.setdefault(str(path), member) is not member:
                self._repeated.add(str(path))
            self._folders.update(map(str, path.parents))

    def status(self, name: str) -> Status | None:
        if member := self._members.get(name):
            return Status(member.file_size, f"{member.CRC:08x}")
        return FOLDER if name in self._folders else None

    def files_below(self, name: str) -> Iterator[str]:
        prefix = name and f"{name}/"
        return (member.removeprefix(prefix) for member in self._members if member.startswith(prefix))

    def reads_in_place(self, name: str) -> bool:
        """Otherwise every `open` unpacks the whole member."""
        return self._is_on_disk and name in self._members and self._members[name].compress_type == zipfile.ZIP_STORED

    def open(self, name: str) -> IO[bytes]:
        member = self._usable(name)
        with ExitStack() as unless_in_place:
            packed = _packed(unless_in_place.enter_context(self._open_archive()), member)
            if not self.reads_in_place(name):
                return _copy_of(_unpacked(packed, member))
            if name not in self._checked:
                for _ in _unpacked(packed, member):
                    pass
                self._checked.add(name)
            return _Closing(packed.within(0, packed.size), unless_in_place.pop_all())

    def _usable(self, name: str) -> zipfile.ZipInfo:
        if (member := self._members.get(name)) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        if name in self._repeated:
            raise _fault("the zip has several members of this name")
        if stat.S_ISLNK(member.external_attr >> 16):
            raise _fault("it is a link, and links in archives are not followed")
        if member.flag_bits & _ENCRYPTED_FLAG:
            raise _fault("it is encrypted")
        if member.file_size > MEMBER_LIMIT and not self.reads_in_place(name):
            raise _fault(f"it {TOO_LARGE.format(member.file_size)}")
        return member


def _name_of(member: zipfile.ZipInfo) -> str:
    """macOS and Linux write UTF-8 without saying so, and some programs on Windows write backslashes."""
    name = member.filename
    if not member.flag_bits & _UTF8_FLAG:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


def _packed(archive: Any, member: zipfile.ZipInfo) -> Window:
    """The bytes after the member's own header, which is 30 bytes and then two fields whose sizes it ends with."""
    header = Window(archive, max(0, member.header_offset), member.header_offset + 30)
    if header.at(0, 4) != b"PK\3\4":
        raise _fault("the zip is damaged at this member")
    start = member.header_offset + 30 + header.number(26, 2, "little") + header.number(28, 2, "little")
    return Window(archive, start, start + member.compress_size)


def _unpacked(packed: Any, member: zipfile.ZipInfo) -> Iterator[bytes]:
    size = checksum = 0
    try:
        # zipfile would unpack each block of bzip2 whole, however much memory that takes.
        is_bzip2 = member.compress_type == zipfile.ZIP_BZIP2
        with bz2.BZ2File(packed) if is_bzip2 else zipfile.ZipExtFile(packed, "r", member) as file:
            while size <= member.file_size and (block := file.read(_BLOCK)):
                size, checksum = size + len(block), zlib.crc32(block, checksum)
                yield block
    except NotImplementedError as error:
        raise _fault("its compression is not one that Python reads; unpack the zip with another program") from error
    except (*_DAMAGE, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not bzip2's
            raise
        size = -1
    if (size, checksum) != (member.file_size, member.CRC):
        raise _fault(f"it is damaged, or does not unpack to the {member.file_size:,} bytes that the zip states")


def _copy_of(blocks: Iterator[bytes]) -> IO[bytes]:
    copy: IO[bytes] = spooled()
    for block in blocks:
        copy.write(block)
    copy.seek(0)
    return copy


class _Closing(io.BufferedReader):
    """A window that closes the archive with it."""

    def __init__(self, window: Window, archive: ExitStack) -> None:
        super().__init__(window)
        self._archive = archive

    def close(self) -> None:
        super().close()
        self._archive.close()
