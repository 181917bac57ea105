"""FLAC. Its header counts its samples, and its frames carry checksums, so the decoder finds any loss."""

import re
from itertools import pairwise

from ...formats.window import Window
from .layout import Stream

SEARCHED_BYTES = 2**23
"""A larger file is searched for joined streams only if its frames' numbers give reason to."""

_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
"""The signature, and the header of the block that always follows it."""
_FRAME = re.compile(rb"\xff[\xf8\xf9]")
_PROBES, _PROBED_BYTES = 32, 2**16


def flac_streams(file: Window, start: int) -> list[Stream]:
    starts = [start]
    if file.size <= SEARCHED_BYTES or not _counts_up(file, start):
        while (following := file.find(_START, starts[-1] + 1)) is not None:
            starts.append(following)
    return [Stream(first, last, "flac") for first, last in zip(starts, [*starts[1:], file.size])]


def _counts_up(file: Window, start: int) -> bool:
    """Whether frames from all over the file are in order, and the last ends at the length in the header.

    Where files were joined, the count starts again. This reads a few hundred kB, however long the file is.
    """
    block_size, total = file.number(start + 10, 2), file.number(start + 21, 5) % 2**36
    first, is_last = start + 4, False
    while not is_last and first < file.size:  # past the blocks of tags and pictures
        is_last, first = file.number(first, 1) >= 128, first + 4 + file.number(first + 1, 3)
    frames = _Frames(file, first, block_size)
    size = file.size - first
    # Also ever nearer the start, since a stream of silence takes few bytes.
    offsets = {size * index // _PROBES for index in range(_PROBES)} | {size >> shift for shift in range(5, 32)}
    places = [frames.first_after(first + offset) for offset in sorted(offsets)]
    last = frames.last()
    if last is None or not last < total <= last + block_size:
        return False
    return all(a is not None and b is not None and a <= b for a, b in pairwise([*places, last]))


class _Frames:
    """Finds frames with the sample rate and depth of the one at `first`, and gives the sample at which each starts."""

    def __init__(self, file: Window, first: int, block_size: int) -> None:
        self._file, self._block_size, self._model = file, block_size, file.at(first, 4).ljust(4)

    def first_after(self, offset: int) -> int | None:
        stop = offset + _PROBED_BYTES
        while (found := self._file.find(_FRAME, offset, stop)) is not None:
            if (sample := self._first_sample(self._file.at(found, 16))) is not None:
                return sample
            offset = found + 1
        return None

    def last(self) -> int | None:
        tail = self._file.at(max(0, self._file.size - _PROBED_BYTES), _PROBED_BYTES)
        starts = [found.start() for found in _FRAME.finditer(tail)]
        samples = (self._first_sample(tail[start : start + 16]) for start in reversed(starts))
        return next((sample for sample in samples if sample is not None), None)

    def _first_sample(self, header: bytes) -> int | None:
        """`None` if these bytes only look like the start of a frame. RFC 9639, section 9.1, has the layout."""
        header, model = header.ljust(16), self._model
        if (header[1], header[2] & 15, header[3] & 15) != (model[1], model[2] & 15, model[3] & 15):
            return None
        ones = 8 - (header[4] ^ 255).bit_length()  # the number is coded as UTF-8 is
        number, end = header[4] & (127 >> ones), 4 + max(1, ones)
        for byte in header[5:end]:
            number = number << 6 | byte & 63
        end += {6: 1, 7: 2}.get(header[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(header[2] & 15, 0)
        if ones in (1, 8) or _crc8(header[: end + 1]):
            return None
        return number if header[1] & 1 else number * self._block_size


def _crc8(data: bytes) -> int:
    """It is 0 for bytes that end in their own checksum."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (7 if crc & 128 else 0)) & 255
    return crc
