"""Ogg: numbered pages, with flags on the first and the last of a stream."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ...formats.window import Window
from .layout import Stream, Unreadable

_SIGNATURE = re.compile(rb"OggS\0")
_HEADER = struct.Struct("<5xBqII4xB")
_FIRST, _LAST = 2, 4


class _Page(NamedTuple):
    offset: int
    flags: int
    position: int
    """How far the stream has played: 0 in its headers, and -1 in the middle of a packet."""
    serial: int
    number: int


def ogg_streams(file: Window, warnings: list[str]) -> list[Stream]:
    """One stream for each link of a chain, even where two links have the same serial number."""
    starts, unfinished, opening = [0], False, True
    playing: dict[int, _Page] = {}
    for page in _pages(file):
        if page.flags & _FIRST and not opening:
            starts.append(page.offset)
            unfinished, playing = unfinished or bool(playing), {}
        opening = bool(page.flags & _FIRST)
        # A recording of a broadcast joins it anywhere, so the numbers may jump straight after the headers.
        if (before := playing.get(page.serial)) and before.position > 0 and page.number != before.number + 1:
            raise Unreadable(f"damaged: Ogg pages are missing before byte {page.offset}")
        playing[page.serial] = page
        if page.flags & _LAST:
            del playing[page.serial]
    if unfinished or playing:
        warnings.append("its Ogg stream has no closing page, so it may have been cut short")
    return [Stream(first, last, "ogg") for first, last in zip(starts, [*starts[1:], file.size])]


def _pages(file: Window) -> Iterator[_Page]:
    end = 0
    while (offset := file.find(_SIGNATURE, end)) is not None:
        header = file.at(offset, _HEADER.size).ljust(_HEADER.size, b"\0")
        *fields, segments = _HEADER.unpack(header)
        end = offset + _HEADER.size + segments + sum(file.at(offset + _HEADER.size, segments))
        if end > file.size:
            raise Unreadable("truncated: its last Ogg page is incomplete")
        yield _Page(offset, *fields)
