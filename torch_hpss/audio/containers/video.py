"""MP4, Matroska, AVI, ASF, FLV and MPEG streams: containers that say how many bytes they, or their packets, hold."""

import math
import re
import struct

from ...formats.window import Window
from .layout import Unreadable, require_bytes

_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_ASF, _ASF_PROPERTIES = b"\x30\x26\xb2\x75", re.compile(rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11")
_FLV_SIZE = re.compile(rb"\0\x08filesize\0")
_PACK = b"\0\0\1\xba"
_NO_LENGTH = "it was written as a stream, with no length, so it may have been cut short"


def check_size(file: Window, warnings: list[str]) -> None:
    head = file.at(0, 12)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free"):
        _check_boxes(file)
    elif head.startswith(_MATROSKA):
        _check_segment(file, warnings)
    elif head.startswith(b"RIFF"):
        if (size := file.number(4, 4, "little")) in (0, 2**32 - 1):
            warnings.append(_NO_LENGTH)
        else:
            require_bytes(size + 8, file.size)
    elif head.startswith(_ASF):
        if (properties := file.find(_ASF_PROPERTIES, 0, 2**20)) is not None:
            require_bytes(file.number(properties + 40, 8, "little"), file.size)
    elif head.startswith(b"FLV"):
        _check_flv_tags(file)
    elif head.startswith(_PACK):
        _check_program_stream(file)
    else:
        _check_transport_stream(file)


def _check_boxes(file: Window) -> None:
    offset = 0
    while len(head := file.at(offset, 16)) >= 8:
        size = int.from_bytes(head[:4])
        size = int.from_bytes(head[8:]) if size == 1 else size
        if size < 8:
            return
        if head[4:8] in (b"mdat", b"moov", b"moof"):
            require_bytes(offset + size, file.size)
        offset += size


def _check_segment(file: Window, warnings: list[str]) -> None:
    start, size = _element(file, 0)
    if size is not None and file.at(start + size, 4) == _SEGMENT:
        start, size = _element(file, start + size)
        if size is None:
            warnings.append(_NO_LENGTH)
        else:
            require_bytes(start + size, file.size)


def _element(file: Window, offset: int) -> tuple[int, int | None]:
    """Where the content of a Matroska element with a four-byte name starts, and its size if that is known."""
    width = 9 - file.number(offset + 4, 1).bit_length()
    unknown = (1 << 7 * width) - 1
    size = file.number(offset + 4, width) & unknown
    return offset + 4 + width, None if size == unknown else size


def _check_flv_tags(file: Window) -> None:
    if (field := file.find(_FLV_SIZE, 0, 4096)) is not None:
        (size,) = struct.unpack(">d", file.at(field + 11, 8).ljust(8, b"\0"))
        require_bytes(int(size) if math.isfinite(size) else 0, file.size)
    offset = file.number(5, 4) + 4
    while file.number(offset, 1) in (8, 9, 18):  # audio, video and metadata
        offset += 11 + file.number(offset + 1, 3)
        require_bytes(offset, file.size)
        offset += 4


def _check_program_stream(file: Window) -> None:
    offset = 0
    while len(head := file.at(offset, 14)) >= 6 and head.startswith(b"\0\0\1") and head[3] >= _PACK[3]:
        if head.startswith(_PACK):
            offset += 14 + (head[-1] & 7) if head[4] >> 6 == 1 else 12  # MPEG-2, or MPEG-1
        else:
            offset += 6 + int.from_bytes(head[4:6])
        require_bytes(offset, file.size)


def _check_transport_stream(file: Window) -> None:
    for first, size in ((0, 188), (4, 192)):
        if all(file.at(first + index * size, 1) == b"G" for index in range(4)) and file.size % size:
            raise Unreadable("truncated: its last transport packet is incomplete")
