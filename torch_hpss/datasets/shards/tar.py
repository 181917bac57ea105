"""WebDataset's tars. Neighbouring members whose names agree up to the first dot are one sample."""

import io
import re
import tarfile
import threading
from collections.abc import Generator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...audio.discovery import AUDIO, VIDEO, is_litter
from ...audio.origins import Copy
from ...formats.places import MEMBER_LIMIT, TOO_LARGE, is_unsafe
from ...formats.tar_members import Member, members
from ...formats.tar_writing import TarWriter, compression_of
from ...formats.window import Window, spooled
from ...ops.checks import HPSSError
from .records import Columns, Record, Values

_KEY = re.compile(r"((?:.*/)?[^./]+)\.([^/]*)", re.DOTALL)
_SOUND = tuple((AUDIO | VIDEO) - {".ts", ".mts"})
_SHELF_IN_MEMORY = 2**20


class _Kept(NamedTuple):
    header: tarfile.TarInfo
    content: Window


class _Shelf:
    """Where a shard's other members wait for its results. There may be thousands, each of any size."""

    def __init__(self) -> None:
        self._file, self._mutex, self._size = spooled(_SHELF_IN_MEMORY), threading.Lock(), 0

    def keep(self, member: Member) -> _Kept:
        start, content = self._size, member.open()
        while block := content.read(_SHELF_IN_MEMORY):
            with self._mutex:
                self._file.seek(self._size)
                self._size += self._file.write(block)
        return _Kept(member.header, Window(self._file, start, self._size, self._mutex))


class _Sample:
    def __init__(self, shard: Path, key: str, progress: float, *, is_repeat: bool = False) -> None:
        self.key, self.endings = key, set[str]()
        self._shard, self._is_repeat = shard, is_repeat
        self._record = Record(key, f"{shard}: {key}", others=[], progress=progress)
        self._sounds: dict[str, Copy] = {}
        self._refused: list[Record] = []

    def add(self, member: Member, ending: str, is_audio: bool, shelf: _Shelf) -> None:
        name = member.header.name
        self.endings.add(ending.lower())
        if problem := _problem_of(member.header):
            label, problem = f"{self._shard}: {name}", f"{problem}, so it is left out"
            self._refused.append(self._record._replace(label=label, others=[], problem=problem))
        elif is_audio:
            self._sounds[ending] = Copy(self._shard / name, member.open())
        else:
            self._record.others.append(shelf.keep(member))

    def records(self, earlier_keys: set[str]) -> list[Record]:
        """A member that is refused comes as a record of its own."""
        record, key, endings = self._record, self.key, list(self._sounds)
        if self._is_repeat or (endings and key in earlier_keys):
            names = ", ".join(f"{key}.{ending}" for ending in sorted(self.endings))
            problem = f"repeats the key of an earlier sample, so {names} is left out; a key ends at the first dot"
            record = record._replace(others=[], problem=problem)
        elif len(endings) > 1:
            record = record._replace(
                problem=f"has two audio members, {key}.{endings[0]} and {key}.{endings[1]}, as a key ends at the "
                f"first dot. If they are two clips, rename them; otherwise choose one with --audio {endings[0]!r}"
            )
        elif endings:
            earlier_keys.add(key)
            record = record._replace(label=str(audio := self._sounds[endings[0]]), audio=audio)
        return [*self._refused, record] if record.others or record.audio or record.problem else self._refused


def _problem_of(header: tarfile.TarInfo) -> str | None:
    if is_unsafe(header.name):
        return "this name leads out of the archive"
    if not header.isreg():
        return "is a link" if header.issym() or header.islnk() else "is not a regular file"
    return TOO_LARGE.format(header.size) if header.size > MEMBER_LIMIT else None


def records(path: Path, audio: str | None) -> Generator[Record, None, None]:
    shelf, keys, sample = _Shelf(), set[str](), _Sample(path, "", 0.0)
    for member in members(path):
        if member.header.isdir():
            continue
        name = member.header.name
        key, ending = found.groups() if (found := _KEY.fullmatch(name)) else (name, "")
        if key != sample.key or ending.lower() in sample.endings:
            yield from sample.records(keys)
            sample = _Sample(path, key, member.progress, is_repeat=key == sample.key)
        sample.add(member, ending, _is_audio(name, ending, audio), shelf)
    yield from sample.records(keys)


def _is_audio(name: str, ending: str, wanted: str | None) -> bool:
    if wanted:
        return wanted.lower().lstrip(".") in (ending.lower(), ending.lower().rpartition(".")[0])
    return f".{ending.lower()}".endswith(_SOUND) and not any(map(is_litter, name.split("/")))


class _Writer:
    def __init__(self, path: Path, name: str, columns: Columns) -> None:
        self._tar = TarWriter(path, compression_of(name))
        self._suffixes = {name: x if isinstance(x, str) else ".npy" for name, x in columns.items()}

    def add(self, record: Record, values: Values) -> None:
        others: list[_Kept] = record.others or []
        names = [f"{record.key}.{name}{self._suffixes[name]}" for name in values]
        if taken := [kept.header.name for kept in others if kept.header.name in names]:
            raise HPSSError(f"the shard has a member {taken[0]} already")
        for name, value in zip(names, values.values()):
            if isinstance(value, Path):
                self._tar.add_file(name, value)
            else:
                self._tar.add_bytes(name, _npy_header(value.dtype, value.shape) + value.tobytes())
        for header, content in others:
            self._tar.add_member(header, content)

    def close(self) -> None:
        self._tar.close()


@lru_cache(maxsize=1024)
def _npy_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    """For a short clip, making it costs several times as much as the rest of `np.save`."""
    about = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), about)
    return file.getvalue()


writer = _Writer
