"""Object stores and other file systems, through fsspec, which is imported on first use."""

import errno
import hashlib
import io
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ...host.errors import HPSSError, StoreError
from .holders import FOLDER, Status

_BLOCK = 2**20
_VERSION_MARKS = ("ETag", "etag", "md5Hash", "generation", "sha256", "blob_id", "mtime", "last_modified", "created")
"""What the various stores tell of a file that changes with its content, the most exact first."""
_SECRET_NAME = re.compile("KEY|SECRET|TOKEN|PASSW|CREDENTIAL", re.IGNORECASE)
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


class Store:
    """The files of one scheme and host. Their names are whole URLs."""

    def __init__(self, root: str) -> None:
        self._root, self._known = root, dict[str, Status]()
        self._file_system()

    def _file_system(self) -> Any:
        """fsspec keeps one for each process."""
        from fsspec.core import url_to_fs

        scheme = self._root.partition(":")[0]
        try:
            return url_to_fs(self._root, **({} if scheme.startswith("http") else {"use_listings_cache": False}))[0]
        except ImportError as error:
            cause = f"pip install {_PACKAGES[scheme]}" if scheme in _PACKAGES else error
            raise StoreError(f"{self._root}: a package for {scheme}:// is missing: {cause}") from None
        except Exception as error:
            raise StoreError(f"{self._root}: cannot be opened: {_without_secrets(error)}") from None

    @contextmanager
    def reaching(self, name: str, *, to_write: bool = False) -> Iterator[Any]:
        """The file system. Its errors are not chained to ours, since a traceback would show what they quote."""
        try:
            yield self._file_system()
        except HPSSError:
            raise
        except Exception as error:
            cause = _without_secrets(error)
            if isinstance(error, FileNotFoundError) and not to_write:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name) from None
            if isinstance(error, FileNotFoundError):
                raise StoreError(f"{name}: cannot be written ({cause}); make the bucket or folder first") from None
            if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
                raise StoreError(f"{name}: access is refused ({cause}); check the store's credentials") from None
            raise StoreError(
                f"{name}: the store failed or cannot be reached ({cause}). What is finished is kept; "
                "once the store answers, run the same command to go on"
            ) from None

    def forget(self) -> None:
        """Ask the store again for what it has told of its files. Each job starts so."""
        self._known = {}

    def status(self, name: str) -> Status | None:
        if (found := self._known.get(name)) is None:
            with suppress(FileNotFoundError), self.reaching(name) as files:
                found = self._known[name] = _status_of(files.info(name))
        return found

    def files_below(self, name: str) -> list[str]:
        found: dict[str, Status] = {}
        with suppress(FileNotFoundError), self.reaching(name) as files:
            prefix = files._strip_protocol(name).rstrip("/") + "/"
            for path, details in files.find(name, detail=True).items():
                if path.startswith(prefix) and not path.endswith("/"):
                    found[path.removeprefix(prefix)] = _status_of(details)
        self._known |= {f"{name}/{below}": status for below, status in found.items()}
        return list(found)

    def matching(self, pattern: str) -> list[str]:
        with self.reaching(pattern) as files:
            return [files.unstrip_protocol(path).replace(":///", "://") for path in sorted(files.glob(pattern))]

    def open(self, name: str) -> IO[bytes]:
        with self.reaching(name) as files:
            return io.BufferedReader(_Reader(self, name, files.open(name, "rb", block_size=_BLOCK)), _BLOCK)

    def read_all(self, names: Sequence[str]) -> list[bytes]:
        """Small files, many at a time. Those that are not there are left out."""
        if not names:
            return []
        with self.reaching(names[0]) as files:
            starts = [None] * len(names)  # unlike `cat`, this takes no name for a pattern
            found = files.cat_ranges(list(names), starts, starts, on_error="return")
            if failed := [x for x in found if isinstance(x, Exception) and not isinstance(x, FileNotFoundError)]:
                raise failed[0]
        return [content for content in found if isinstance(content, bytes)]

    def write(self, name: str, content: Path | bytes) -> None:
        """The file appears whole or not at all."""
        source = io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")
        with source, self.reaching(name, to_write=True) as files:
            if not files.async_impl:  # object stores have no folders, and would make a bucket for a misspelt one
                files.makedirs(name.rpartition("/")[0], exist_ok=True)
            target = files.open(name, "wb", autocommit=False)
            try:
                with target:
                    shutil.copyfileobj(source, target, _BLOCK)
                target.commit()
            except BaseException:
                with suppress(Exception):
                    target.discard()
                raise
        self._known.pop(name, None)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError), self.reaching(name) as files:
            files.rm_file(name)
        self._known.pop(name, None)


class _Reader(io.RawIOBase):
    """An open file, whose errors are those of its store."""

    def __init__(self, store: Store, name: str, file: Any) -> None:
        self._store, self._name, self._file = store, name, file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            self._file.seek(offset, whence)
        except ValueError as error:
            raise OSError(errno.ESPIPE, "the store cannot seek to that place") from error
        return self.tell()

    def tell(self) -> int:
        return int(self._file.tell())

    def readinto(self, buffer: Any) -> int:
        with self._store.reaching(self._name):
            data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        super().close()
        with suppress(Exception):
            self._file.close()


def _status_of(details: dict[str, Any]) -> Status:
    if details.get("type") == "directory":
        return FOLDER
    mark = next((details[key] for key in _VERSION_MARKS if details.get(key)), "")
    mark = mark.timestamp() if hasattr(mark, "timestamp") else mark  # a listing may give a time in another form
    return Status(details.get("size") or 0, hashlib.sha256(str(mark).strip('"').encode()).hexdigest()[:16])


def _without_secrets(error: Exception) -> str:
    """A server's answer may quote a key, and an endpoint's URL may hold a password or a signature."""
    from fsspec.config import conf

    text = re.sub(r"(?<=://)[^/\s]*@|(?<=\S)\?\S*=[^\s\"']*", "", " ".join(str(error).split()) or type(error).__name__)
    for secret in sorted({*_secrets_in(os.environ), *_secrets_in(conf)}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _secrets_in(settings: Any) -> Iterator[str]:
    for name, value in settings.items():
        if hasattr(value, "items"):
            yield from _secrets_in(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(name)):
            yield value
