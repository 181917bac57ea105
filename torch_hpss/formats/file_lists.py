"""Lists of inputs, as `find`, `ls`, a playlist, a text editor or a spreadsheet's column gives them."""

import os
import re
from pathlib import Path
from typing import BinaryIO
from urllib.parse import unquote

from ..host.errors import HPSSError
from .text import decode_text, read_bytes

_CONTROL_CODES = re.compile(r"[\x01-\x08\x0e-\x1f]")


def read_file_list(source: Path | BinaryIO) -> list[Path]:
    """A name on each line, or after `find -print0` between zero bytes. Blank lines and comments are passed over.

    A playlist's names start from its own folder, and any other list's from the working folder.
    """
    name, data = (source, read_bytes(source)) if isinstance(source, Path) else ("the pipe", source.read())
    is_playlist = isinstance(source, Path) and source.suffix.lower() in (".m3u", ".m3u8")
    folder = source.parent if isinstance(source, Path) and is_playlist else Path()
    lines = _lines(data, name, folder)
    if any(_CONTROL_CODES.search(line) or "\0" in line for line in lines):
        raise HPSSError(f"{name}: is not a list of names, but binary data; give an audio file as an argument")
    is_playlist = is_playlist or lines[0].startswith("#EXTM3U")
    if not (
        paths := [path for line in lines if (path := _entry(line, folder) if is_playlist else _path(line, folder))]
    ):
        raise HPSSError(f"{name}: the list names no files")
    return paths


def _lines(data: bytes, name: object, folder: Path) -> list[str]:
    *names, last = data.split(b"\0")
    if names and not last and 2 * sum(len(x) <= 1 for x in names) < len(names):  # UTF-16 would split into letters
        return list(map(os.fsdecode, names))
    try:
        return decode_text(data, name).split("\n")
    except HPSSError:  # the names are bytes as the file system has them, or are in Windows's old encoding
        return [
            os.fsdecode(line)
            if b"\0" in line or os.path.lexists(folder / os.fsdecode(line))
            else line.decode("cp1252", "replace")
            for line in data.splitlines()
        ]


def _entry(line: str, folder: Path) -> Path | None:
    """A playlist's line may also be a URL, and have Windows's slashes."""
    if line.strip().lower().startswith("file:"):
        from urllib.request import url2pathname  # slow to import, and `--help` imports this module

        return Path(url2pathname(re.sub(r"(?i)^file:(//localhost(?=/)|//(?=/))?", "", line.strip())))
    spellings = [_path(text, folder) for text in (line, unquote(line), line.replace("\\", "/"))]
    return spellings[0] and next((path for path in spellings if path and os.path.lexists(path)), spellings[0])


def _path(line: str, folder: Path) -> Path | None:
    """A line that is a file's name as it stands is taken so, whatever it looks like."""
    try:
        os.fsencode(line)
    except UnicodeEncodeError:  # the locale is ASCII, as in some containers, but the files' names are UTF-8
        line = os.fsdecode(line.encode())
    if line and os.path.lexists(folder / line):
        return folder / line
    text = line.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    return folder / os.path.expanduser(text) if text and not line.lstrip().startswith("#") else None
