"""WAV, RF64, Wave64, AIFF, CAF and AU: a header that gives the size of the audio, and then the audio."""

import re
from typing import NamedTuple

from ...formats.window import Window
from .layout import Stream, Unreadable, require_bytes


class _Chunks(NamedTuple):
    """How a format lays out its chunks. All are in bytes."""

    first: int
    name: int
    size: int
    order: str
    align: int
    audio: bytes
    lead: int = 0
    """What the audio chunk holds before its samples."""
    counts_header: bool = False


_RIFF = _Chunks(12, 4, 4, "little", 2, b"data")
CHUNKED = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64"), _RIFF),
    b"RIFX": _RIFF._replace(order="big"),
    b"FORM": _Chunks(12, 4, 4, "big", 2, b"SSND", lead=8),
    b"riff": _Chunks(40, 16, 8, "little", 8, b"data", counts_header=True),
    b"caff": _Chunks(8, 4, 8, "big", 1, b"data", lead=4),
}
_CHUNK_NAME = re.compile(rb"[\w ]{4}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_STRAY_BYTES, _PADDING_BYTES = 1024, 2**16


def pcm_streams(file: Window, warnings: list[str]) -> list[Stream]:
    streams, start = [], 0
    while start < file.size:
        one = file.within(start, file.size)
        stop, samples_from = _extent(one, warnings)
        streams.append(Stream(start, start + stop, "pcm", samples_from))
        start += stop
    return streams


def _extent(file: Window, warnings: list[str]) -> tuple[int, int | None]:
    """Where this file ends and another may begin, and where its samples begin if the header has their size wrong."""
    layout = CHUNKED.get(file.at(0, 4))
    if (found := _audio_chunk(file, layout) if layout else (file.number(4, 4), file.number(8, 4))) is None:
        return file.size, None  # the decoder will say what is wrong
    start, promised = found
    if (joined := _joined_at(file, start + promised)) is not None:
        return joined, None
    if start + promised <= file.size and not _audio_follows(file, start + promised, layout):
        return file.size, None
    if promised >= 2**62:  # the format's own word for "to the end": no file is that large
        return file.size, start
    if start + promised > file.size and not _near_a_32_bit_limit(promised):
        require_bytes(promised, file.size - start)
    warnings.append("its header does not give its true length, so it was read to its end; it may have been cut short")
    return file.size, start


def _audio_chunk(file: Window, layout: _Chunks) -> tuple[int, int] | None:
    """The offset of the samples, and the bytes of them that the header promises."""
    offset, long_size, header = layout.first, None, layout.name + layout.size
    while len(name := file.at(offset, header)) == header and any(name):
        size = max(0, file.number(offset + layout.name, layout.size, layout.order) - header * layout.counts_header)
        if name.startswith(b"ds64"):
            long_size = file.number(offset + 16, 8, "little")
        if name.startswith(layout.audio):
            lead = layout.lead + (file.number(offset + header, 4) if layout.audio == b"SSND" else 0)
            return offset + header + lead, max(0, (size if long_size is None else long_size) - lead)
        offset += header + size + -size % layout.align
    if offset > file.size:
        raise Unreadable("truncated or damaged: it ends inside its header")
    return None


def _near_a_32_bit_limit(size: int) -> bool:
    """Programs that write to a pipe leave about the largest size that fits, each rounded in its own way."""
    return any(0.99 * limit <= size <= 1.0001 * limit for limit in (2**31, 2**32))


def _audio_follows(file: Window, end: int, layout: _Chunks | None) -> bool:
    """Whether what comes after the promised audio is more of it, not a chunk, a tag, padding or a few stray bytes."""
    left = file.size - end
    if left < _STRAY_BYTES or (left < _PADDING_BYTES and not any(file.at(end, left))):
        return False
    # The size of the whole, where there is one, vouches for a last chunk that was itself cut short.
    room = max(file.size, file.number(4, 4, layout.order) + 8 if layout and layout.size == 4 else 0)
    for offset in range(end, end + (layout.align if layout else 1)):
        if file.at(offset, 8).startswith(_TAGS):
            return False
        if layout and _CHUNK_NAME.fullmatch(file.at(offset, 4)):
            size = file.number(offset + layout.name, layout.size, layout.order)
            if offset + size <= (file.size if _near_a_32_bit_limit(room) else room):
                return False
    return True


def _joined_at(file: Window, audio_end: int) -> int | None:
    """The offset of a second file of the same format, straight after this one."""
    magic = file.at(0, 4)
    if magic in (b"RIFF", b"FORM"):
        end = max(audio_end, file.number(4, 4, CHUNKED[magic].order) + 8)
        for offset in (end, end + 1):
            if file.at(offset, 4) == magic:
                return offset
    return None
