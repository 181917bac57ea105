"""`Place`: a `Path` such as `songs.zip/a/b.wav` or `s3://bucket/a/b.wav`."""

import errno
import os
import re
import stat
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, Self
from urllib.parse import unquote

from ...host.errors import HPSSError
from .holders import FOLDER, Holder, Status
from .stores import Store
from .zips import Zip

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+]+):(?:[/\\]+|$)")
"""`Path` has made one slash of a URL's two. A single letter is a drive."""
_SECRET_IN_URL = re.compile(r"://[^/]*:[^/]*@|^https?://[^/]*@|^https?://.*\?|\?[^/]*=|://[^/]*:(?!\d*(/|$)).*@")

_Concrete = Path if TYPE_CHECKING else type(Path())


class Place(_Concrete):  # type: ignore[misc,valid-type]
    """It has the methods of `Path` that look and read. `os` and `os.path` do not understand it."""

    def __str__(self) -> str:
        text: str = super().__str__()
        return _SCHEME.sub(r"\1://", text, 1).replace(os.sep, "/") if _SCHEME.match(text) else text

    @property
    def store(self) -> Store:
        return _store(f"{self.parts[0]}//{''.join(self.parts[1:2])}")

    @property
    def status(self) -> Status | None:
        holder, name = self._held()
        return holder.status(name)

    @property
    def reads_in_place(self) -> bool:
        """Otherwise each `open` downloads or unpacks the file again."""
        holder, name = self._held()
        return holder.reads_in_place(name) if isinstance(holder, Zip) else isinstance(holder, _Disk)

    def _held(self) -> tuple[Holder, str]:
        outer: Holder = self.store if is_url(self) else _DISK
        for depth, part in enumerate(self.parts, 1):
            if part.lower().endswith(".zip"):
                archive = str(Place(*self.parts[:depth]))
                if (found := outer.status(archive)) and not found.is_folder:
                    whole = archive if is_url(self) else os.path.abspath(archive)
                    return _zip(outer, whole, found), "/".join(self.parts[depth:])
        return outer, str(self)

    def _status_or_none(self) -> Status | None:
        """A damaged zip passes for a folder, so that searching it tells the cause."""
        try:
            return self.status
        except OSError:
            return FOLDER if self.suffix.lower() == ".zip" else None

    def exists(self, **_: Any) -> bool:
        return self._status_or_none() is not None

    def is_dir(self, **_: Any) -> bool:
        return (found := self._status_or_none()) is not None and found.is_folder

    def is_file(self, **_: Any) -> bool:
        return (found := self._status_or_none()) is not None and not found.is_folder

    def stat(self, **_: Any) -> os.stat_result:
        if (found := self.status) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))
        return os.stat_result((stat.S_IFDIR if found.is_folder else stat.S_IFREG, 0, 0, 1, 0, 0, found.size, 0, 0, 0))

    def resolve(self, strict: bool = False) -> Self:
        return self if is_url(self) else type(self)(os.path.realpath(self))

    def iterdir(self) -> Iterator[Self]:
        holder, name = self._held()
        return (self / child for child in {below.partition("/")[0] for below in holder.files_below(name)})

    def open(self, mode: str = "rb", *_: Any, **__: Any) -> IO[bytes]:
        if mode != "rb":
            raise OSError(errno.EROFS, "it can only be read, as bytes", str(self))
        holder, name = self._held()
        return holder.open(name)

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()


class _Disk:
    """What holds a zip, and the folders above it."""

    def status(self, name: str) -> Status | None:
        try:
            found = os.stat(name)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return FOLDER if stat.S_ISDIR(found.st_mode) else Status(found.st_size, f"{found.st_ino} {found.st_ctime_ns}")

    def files_below(self, name: str) -> Iterator[str]:
        return (path.relative_to(name).as_posix() for path in Path(name).rglob("*") if path.is_file())

    def open(self, name: str) -> IO[bytes]:
        return open(name, "rb")


_DISK = _Disk()
_store = lru_cache(maxsize=None)(Store)


@lru_cache(maxsize=8)
def _zip(outer: Holder, name: str, version: Status) -> Zip:
    return Zip(partial(outer.open, name), is_on_disk=outer is _DISK)


def is_url(path: object) -> bool:
    return isinstance(path, Place) and bool(path.parts) and bool(_SCHEME.fullmatch(path.parts[0]))


def as_place(given: str | os.PathLike[str]) -> Path:
    """A `Place` for a URL, a zip or a path into one, and otherwise a plain `Path`."""
    text = os.fspath(given)
    if re.match(r"[a-z]+::|[a-z]+:/.*::[a-z]", text) and not os.path.lexists(text):
        raise HPSSError("chained URLs, with '::' in them, are not read; give the plain URL. A zip there is a folder")
    if (scheme := _SCHEME.match(text)) and ("://" in text or not os.path.lexists(scheme[1] + ":")):
        if scheme[1].lower() != "file":
            return _url(Place(text))
        text = re.sub(r"(?i)^file:(//localhost(?=/)|/+(?=[a-z]:)|//)?", "", text)
        text = text if os.path.lexists(text) else unquote(text, errors="surrogateescape")
    path = Path(text)
    if ".zip" in text.lower() and any(x.suffix.lower() == ".zip" and os.path.isfile(x) for x in (path, *path.parents)):
        return Place(path)
    return path


def _url(url: Place) -> Place:
    if _SECRET_IN_URL.search(str(url)):
        raise HPSSError(
            f"a URL for {url.parts[0]}// holds a password, a token or a query, which manifests and messages would "
            "show; give credentials in the environment or in fsspec's configuration"
        )
    url.store.forget()
    return url


def folder_names(root: Path, folder: Path) -> tuple[str, ...]:
    """The name of `root`, and then the names that lead from there to `folder`. A zip's is that less `.zip`."""
    names = (root.resolve().name, *folder.parts[len(root.parts) :])
    return tuple(re.sub(r"(?i)(?<=[^.])\.zip$", "", x) for x in names) if isinstance(folder, Place) else names


def walk(
    root: Path, on_error: Callable[[OSError], object], *, links: bool = True
) -> Iterator[tuple[Path, list[str], list[str]]]:
    """As `os.walk`. The caller may remove names from the list of subfolders."""
    if not isinstance(root, Place):
        for folder, subfolders, names in os.walk(root, onerror=on_error, followlinks=links):
            yield Path(folder), subfolders, names
        return
    try:
        holder, name = root._held()
        names = list(holder.files_below(name))
    except OSError as error:
        on_error(OSError(error.errno, error.strerror, str(root)))
        return
    for unsafe in holder.unsafe_names if isinstance(holder, Zip) and not name else ():
        on_error(OSError(errno.EINVAL, f"its member {unsafe} would lie outside it, and is left out", str(root)))
    folders, files = defaultdict(set), defaultdict(list)
    for path in map(PurePosixPath, names):
        files[path.parent].append(path.name)
        for parent in path.parents[:-1]:
            folders[parent.parent].add(parent.name)
    waiting = [PurePosixPath()]
    while waiting:
        below = waiting.pop()
        yield root.joinpath(str(below)), (children := sorted(folders[below])), files[below]
        waiting += [below / child for child in reversed(children)]
