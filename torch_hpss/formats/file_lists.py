"""Lists of inputs, as `find`, `ls`, a playlist, a text editor or a spreadsheet's column gives them."""

import os
import re
from pathlib import Path
from typing import BinaryIO

from ..host.errors import HPSSError
from .text import decode_text, read_bytes

_CONTROL_CODES = re.compile(r"[\x01-\x08\x0e-\x1f]")


def read_file_list(source: Path | BinaryIO) -> list[Path]:
    """A name on each line, or after `find -print0` between zero bytes. Blank lines and comments are passed over."""
    name, data = (source, read_bytes(source)) if isinstance(source, Path) else ("the pipe", source.read())
    lines = _lines(data, name)
    if any(_CONTROL_CODES.search(line) or "\0" in line for line in lines):
        raise HPSSError(f"{name}: is not a list of names, but binary data; give an audio file as an argument")
    if not (paths := [path for path in map(_path, lines) if path]):
        raise HPSSError(f"{name}: the list names no files")
    return paths


def _lines(data: bytes, name: object) -> list[str]:
    if data.endswith(b"\0") and os.path.lexists(data.partition(b"\0")[0]):
        return [os.fsdecode(line) for line in data.split(b"\0")]
    try:
        return decode_text(data, name).split("\n")
    except HPSSError:  # the names are bytes as the file system has them, or are in Windows's old encoding
        return [
            os.fsdecode(line) if b"\0" in line or os.path.lexists(line) else line.decode("cp1252", "replace")
            for line in data.splitlines()
        ]


def _path(line: str) -> Path | None:
    """A line that is a file's name as it stands is taken so, whatever it looks like."""
    try:
        os.fsencode(line)
    except UnicodeEncodeError:  # the locale is ASCII, as in some containers, but the files' names are UTF-8
        line = os.fsdecode(line.encode())
    if os.path.lexists(line):
        return Path(line)
    text = line.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    return Path(os.path.expanduser(text)) if text and not line.lstrip().startswith("#") else None
