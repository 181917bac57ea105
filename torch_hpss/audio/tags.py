"""What a song's stems keep of it: its title, artist and the like, and its speakers."""

from contextlib import suppress
from typing import NamedTuple

from ..ops.checks import HPSSError
from . import ffmpeg, id3
from .containers import Window
from .origins import Origin, bytes_of
from .speakers import mask_of

IN_LIBSNDFILE = {
    **{name: name for name in ("title", "artist", "album", "date", "genre", "comment", "copyright")},
    "track": "tracknumber",
}
"""The tags that WAV and FLAC get: FFmpeg's name for each, and soundfile's."""
_ONLY_IN_MP3 = ("album_artist", "composer", "disc")
_QUOTES_AND_DASHES = range(0x91, 0x98)
_LONGEST_BYTES = 2000
"""libsndfile reads no more of one tag."""


class Labels(NamedTuple):
    tags: dict[str, str]
    """By FFmpeg's names. Those that describe the sound, such as its loudness, would be wrong for a stem."""
    speakers: int = 0
    """The channel mask, or 0 if the channels need none."""
    warnings: tuple[str, ...] = ()


def read_labels(path: Origin, channels: int) -> Labels:
    """For stems of so many `channels`."""
    try:
        with bytes_of(path) as file:
            if channels <= 2 and _is_bare_wav(file):
                return Labels({})
            found, speakers = ffmpeg.metadata(file)
            found |= id3.lists_in(file)
    except HPSSError:  # the audio may be sound all the same
        return Labels({})
    tags, warnings = {}, []
    for name in (*IN_LIBSNDFILE, *_ONLY_IN_MP3):
        data = found.get(name, "").replace("\0", " ").strip().encode(errors="surrogateescape")
        if text := data.decode(encoding := _encoding_of(data), "replace"):
            tags[name] = text.encode()[:_LONGEST_BYTES].decode(errors="ignore")
        if encoding != "utf-8":
            warnings.append(f"{path}: its {name} is not UTF-8, and was read as {encoding}: {tags[name]!r:.100}")
    return Labels(tags, mask_of(speakers) if len(speakers) == channels > 2 else 0, tuple(warnings))


def _encoding_of(data: bytes) -> str:
    """WAV files do not say. Most of Shift-JIS's characters start with a byte that Western text seldom has."""
    looks_japanese = sum(0x81 <= byte <= 0x9F and byte not in _QUOTES_AND_DASHES for byte in data) >= max(
        2, len(data) / 5
    )
    for encoding in ("utf-8", "cp932") if looks_japanese else ("utf-8",):
        with suppress(UnicodeDecodeError):
            data.decode(encoding)
            return encoding
    return "cp1252"


def _is_bare_wav(file: Window) -> bool:
    """With no room for tags. To ask FFmpeg would take longer than to separate a short clip."""
    head = file.at(0, 128)
    start = head.find(b"data")
    is_plain = head.startswith(b"RIFF") and start > 0 and b"LIST" not in head[:start]
    return is_plain and start + 8 + file.number(start + 4, 4, "little") + 1 >= file.size
