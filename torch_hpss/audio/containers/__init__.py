"""What a file's own structure says about whether it is whole.

Decoders return what they find without a word, and stop at the end of the first of several joined files. So the
containers are read here first, by one rule: find all the audio, fail on evidence of loss, and warn where there is no
telling. Each reader takes time in proportion to the file's size at most, and never trusts a size with memory.
"""

from ...formats.window import Window
from .flac import flac_streams
from .layout import Stream, Unreadable
from .mp3 import mp3_streams, past_tags
from .ogg import ogg_streams
from .pcm import CHUNKED, pcm_streams
from .video import check_size

__all__ = ["Stream", "Unreadable", "Window", "find_streams"]


def find_streams(file: Window, warnings: list[str]) -> list[Stream]:
    """The stretches of `file` to decode, in order. There are several where whole files were joined end to end."""
    head = file.at(0, 12)
    if head[:4] == b"PK\3\4" or file.at(257, 8) in (b"ustar\x0000", b"ustar  \0"):  # a decoder would join its members
        raise Unreadable(
            "is an archive, and not one sound; `separate` and `features` read it if it is named .zip or .tar"
        )
    if head[:4] in (*CHUNKED, b".snd") and head[8:] != b"AVI ":
        return pcm_streams(file, warnings)
    if head[:4] == b"OggS":
        return ogg_streams(file, warnings)
    if file.at(start := past_tags(file, 0), 4) == b"fLaC":
        return flac_streams(file, start)
    if streams := mp3_streams(file, warnings):
        return streams
    check_size(file, warnings)
    return [Stream(0, file.size, "frames" if start or head.startswith(b"\xff") else "other")]
