"""Output folders, and files that are either whole or absent."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path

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


def make_folder(out: Path) -> None:
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:(/|$)", out.as_posix()) and not out.exists():
        raise UsageError(f"{out}: looks like a URL, but the output must be a local folder's path")
    try:
        (out / STATE_FOLDER).mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise UsageError(f"{out}: cannot be the output folder: {error.strerror}") from error


def digest(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
