"""Output folders, and files that are either whole or absent."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path

from ..audio.origins import Origin, bytes_of
from ..formats.manifest import STATE_FOLDER
from .outcome import UsageError


def replace_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` fill a scratch file, then put it at `path` in one step."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        write(scratch)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def check_is_local(out: Path) -> None:
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:(/|$)", out.as_posix()) and not out.exists():
        raise UsageError("the output looks like a URL, but this command writes only to a local folder")


def make_folder(out: Path) -> None:
    check_is_local(out)
    try:
        (out / STATE_FOLDER).mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise UsageError(f"{out}: cannot be the output folder: {error.strerror}") from error


def digest(origin: Origin) -> str:
    """The SHA-256 of a file's content."""
    with bytes_of(origin) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
