"""MP3: a run of frames, the first of which may count the rest, among tags of several kinds."""

import re

from ...formats.window import Window
from .layout import Stream, Unreadable

_KBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_FRAME_OR_TAG = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]\x00")
_TAG = re.compile(rb"ID3|TAG|LYRICS")
_LEAD_BYTES, _FRAMES_OF_PROOF = 4096, 3


def mp3_streams(file: Window, warnings: list[str]) -> list[Stream]:
    """One stream for each run of frames; none if the file is not MP3."""
    streams: list[Stream] = []
    lead, counted = past_tags(file, 0), False
    if not (lead or file.at(0, 1) == b"\xff"):
        return []
    start = _next_run(file, lead, lead + _LEAD_BYTES)
    while start is not None:
        promised = _promised_frames(file, start)
        if streams and promised is None and file.find(_TAG, streams[-1].stop, start) is None:
            raise Unreadable(f"damaged: bytes {streams[-1].stop} to {start} are neither MP3 frames nor a tag")
        stop, frames = _run(file, start)
        if stop > file.size:
            raise Unreadable("truncated: its last MP3 frame is incomplete")
        if promised and promised > frames:
            raise Unreadable(f"truncated or damaged: its header promises {promised} MP3 frames but {frames - 1} follow")
        streams.append(Stream(start, stop, "mp3"))
        start, counted = _next_run(file, stop, file.size), bool(promised)
    end = streams[-1].stop if streams else file.size
    if file.size - end > 4 and not counted and file.find(_TAG, end, end + 256) is None:
        warnings.append(f"its last {file.size - end} bytes are not audio, so it may have been cut short")
    return streams


def past_tags(file: Window, offset: int) -> int:
    """The end of the ID3v2 tags, if any, that start at `offset`."""
    while size := _tag_size(file.at(offset, 10)):
        offset += size
    return offset


def _tag_size(head: bytes) -> int:
    """The size of the ID3v2 tag that `head` starts, or 0."""
    if len(head) < 10 or not head.startswith(b"ID3"):
        return 0
    return 10 + sum((byte & 0x7F) << 7 * (3 - index) for index, byte in enumerate(head[6:]))


def _frame_size(head: bytes) -> int:
    """The size of the layer III frame that `head` starts, or 0."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return 0
    version, rate = head[1] >> 3 & 3, head[2] >> 2 & 3
    if version == 1 or rate == 3 or not (kbits := _KBITS[version == 3][head[2] >> 4]):
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    return (144 if version == 3 else 72) * 1000 * kbits // hertz + (head[2] >> 1 & 1)


def _promised_frames(file: Window, offset: int) -> int | None:
    """The count in the Xing or VBRI header of the frame at `offset`: 0 if it gives none, `None` with no header."""
    frame = file.at(offset, 64)
    for place in (13, 21, 36):  # after the side information, whose size follows the version and the channels
        if frame[place : place + 4] in (b"Xing", b"Info"):
            has_count = int.from_bytes(frame[place + 4 : place + 8]) & 1
            return int.from_bytes(frame[place + 8 : place + 12]) if has_count else 0
    return int.from_bytes(frame[50:54]) if frame[36:40] == b"VBRI" else None


def _run(file: Window, start: int) -> tuple[int, int]:
    """The end and the number of the frames from `start`, up to anything else or to the next file's header."""
    offset, frames = start, 0
    while (size := _frame_size(file.at(offset, 4))) and (not frames or _promised_frames(file, offset) is None):
        offset, frames = offset + size, frames + 1
    return offset, frames


def _next_run(file: Window, offset: int, stop: int) -> int | None:
    """The first place at which several frames follow one another. One alone may be chance."""
    while (start := file.find(_FRAME_OR_TAG, offset, stop)) is not None:
        end, frames = start, 0
        while frames < _FRAMES_OF_PROOF and (size := _frame_size(file.at(end, 4))):
            end, frames = end + size, frames + 1
        if frames == _FRAMES_OF_PROOF or (frames and _promised_frames(file, start) is not None):
            return start
        tag_end = start + _tag_size(file.at(start, 10))
        offset = tag_end if start < tag_end <= file.size else start + 1
    return None
