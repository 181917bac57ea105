"""A song's title, artist and the like, which its stems keep."""

from pathlib import Path

from ..ops.checks import HPSSError
from . import ffmpeg
from .containers import Window
from .origins import bytes_of

IN_LIBSNDFILE = {
    **{name: name for name in ("title", "artist", "album", "date", "genre", "comment", "copyright")},
    "track": "tracknumber",
}
"""The tags that WAV and FLAC get: FFmpeg's name for each, and soundfile's."""
_ONLY_IN_MP3 = ("album_artist", "composer", "disc")
_LONGEST_BYTES = 2000
"""libsndfile reads no more of one tag."""


def read_tags(path: Path) -> dict[str, str]:
    """By FFmpeg's names. Those that describe the sound, such as its loudness, would be wrong for a stem."""
    try:
        with bytes_of(path) as file:
            found = {} if _is_bare_wav(file) else ffmpeg.metadata(file)
    except HPSSError:  # the audio may be sound all the same
        return {}
    texts = {name: found.get(name, "").replace("\0", " ").strip() for name in (*IN_LIBSNDFILE, *_ONLY_IN_MP3)}
    return {name: text.encode()[:_LONGEST_BYTES].decode(errors="ignore") for name, text in texts.items() if text}


def _is_bare_wav(file: Window) -> bool:
    """With no room for tags. To ask FFmpeg would take longer than to separate a short clip."""
    head = file.at(0, 128)
    start = head.find(b"data")
    is_plain = head.startswith(b"RIFF") and start > 0 and b"LIST" not in head[:start]
    return is_plain and start + 8 + file.number(start + 4, 4, "little") + 1 >= file.size
