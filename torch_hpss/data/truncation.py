"""Spot files that were cut short. Decoders return what is there without a word, so the containers are read here."""

import os
import struct
from pathlib import Path
from typing import BinaryIO

_UNKNOWN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000)  # what encoders leave when writing to a pipe
_MP3_KBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


def _at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _short(promised: int, present: int) -> str | None:
    return f"its header promises {promised} bytes of audio but {present} are there" if promised > present else None


def _chunks(file: BinaryIO, size: int, order: str, audio: bytes) -> str | None:
    offset, long_size = 12, None
    while len(head := _at(file, offset, 8)) == 8:
        name, length = struct.unpack(f"{order}4sI", head)
        if name == b"ds64":
            long_size = int.from_bytes(_at(file, offset + 16, 8), "little")
        if name == audio:
            if long_size is None and length in _UNKNOWN_SIZES:
                return None
            return _short(length if long_size is None else long_size, size - offset - 8)
        offset += 8 + length + length % 2
    return None


def _boxes(file: BinaryIO, size: int) -> str | None:
    offset = 0
    while len(head := _at(file, offset, 16)) >= 8:
        length, name = struct.unpack(">I4s", head[:8])
        length = int.from_bytes(head[8:]) if length == 1 else length
        if length < 8:
            return None
        if name in (b"mdat", b"moov") and offset + length > size:
            return _short(length, size - offset)
        offset += length
    return None


def last_ogg_page(file: BinaryIO) -> bytes:
    tail = _at(file, max(0, file.seek(0, os.SEEK_END) - 2**17), 2**17)
    return tail[tail.rfind(b"OggS\0") :]


def _ogg(file: BinaryIO) -> str | None:
    page = last_ogg_page(file)
    if len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
        return "its last Ogg page is incomplete"
    return None if page[5] & 4 else "its Ogg stream has no closing page"


def _mp3_frame_size(head: bytes) -> int:
    """The size of the layer III frame that `head` starts, or 0."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return 0
    version, rate = head[1] >> 3 & 3, head[2] >> 2 & 3
    if version == 1 or rate == 3 or not (kbits := _MP3_KBITS[version == 3][head[2] >> 4]):
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    return (144 if version == 3 else 72) * 1000 * kbits // hertz + (head[2] >> 1 & 1)


def _mp3(file: BinaryIO, size: int, start: int) -> str | None:
    lead = _at(file, start, 4096)
    start += next((i for i in range(len(lead)) if _mp3_frame_size(lead[i : i + 4])), 0)
    first, offset, frames = _at(file, start, 64), start, 0
    while length := _mp3_frame_size(_at(file, offset, 4)):
        offset, frames = offset + length, frames + 1
    if offset > size:
        return "its last MP3 frame is incomplete"
    tag = max(first.find(b"Xing"), first.find(b"Info"))
    if tag >= 0 and int.from_bytes(first[tag + 4 : tag + 8]) & 1 and size - offset < 4:
        promised = int.from_bytes(first[tag + 8 : tag + 12])
        return f"its header promises {promised} MP3 frames but {frames - 1} are there" if promised > frames else None
    return None


def truncation(path: Path) -> str | None:
    """The sign that `path` was cut short, if there is one. FLAC needs none: its decoder fails."""
    with path.open("rb") as file:
        size, head, start = os.fstat(file.fileno()).st_size, file.read(12), 0
        if head[:4] in (b"RIFF", b"RF64", b"BW64", b"RIFX"):
            return _chunks(file, size, ">" if head[:4] == b"RIFX" else "<", b"data")
        if head[:4] == b"FORM":
            return _chunks(file, size, ">", b"SSND")
        if head[4:8] == b"ftyp":
            return _boxes(file, size)
        if head[:4] == b"OggS":
            return _ogg(file)
        while head[:3] == b"ID3" and len(head) >= 10:
            start += 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:10]))
            head = _at(file, start, 12)
        return _mp3(file, size, start) if _mp3_frame_size(head) or (start and head[:4] != b"fLaC") else None
