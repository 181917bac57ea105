"""FLAC. Its header counts its samples, and its frames carry checksums, so the decoder finds any loss."""

import re

from .layout import Stream
from .window import Window

_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
"""The signature, and the header of the block that always follows it."""


def flac_streams(file: Window, start: int) -> list[Stream]:
    starts = [start]
    while (following := file.find(_START, starts[-1] + 1)) is not None:
        starts.append(following)
    return [Stream(first, last, "flac") for first, last in zip(starts, [*starts[1:], file.size])]
