"""What FFmpeg lacks of ID3v2.4: it reads only the first of several artists, and writes no `COMM` frame."""

from collections.abc import Mapping

from .containers import Window

_TEXT_FRAMES = {"title": b"TIT2", "artist": b"TPE1", "album": b"TALB", "date": b"TDRC", "genre": b"TCON"}
_TEXT_FRAMES |= {"copyright": b"TCOP", "track": b"TRCK", "album_artist": b"TPE2", "composer": b"TCOM", "disc": b"TPOS"}
_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
_SIGNATURE, _HEADER, _LONGEST_FRAME = b"ID3\x04\x00", 10, 2**16


def lists_in(file: Window) -> dict[str, str]:
    """The tags that have several values, joined by semicolons. Packed or extended tags are left to FFmpeg."""
    if (header := file.at(0, _HEADER))[:6] != _SIGNATURE + b"\0":
        return {}
    names, found = {frame: name for name, frame in _TEXT_FRAMES.items()}, {}
    offset, end = _HEADER, _HEADER + _size_in(header[6:])
    while offset < end and len(header := file.at(offset, _HEADER)) == _HEADER and header[0]:
        size = _size_in(header[4:8])
        if header[:4] in names and not header[9] and (body := file.at(offset + _HEADER, min(size, _LONGEST_FRAME))):
            text = body[1:].decode(_ENCODINGS[body[0] % 4], "replace").replace("\ufeff", "")
            if len(values := list(filter(None, text.split("\0")))) > 1:
                found[names[header[:4]]] = "; ".join(values)
        offset += _HEADER + size
    return found


def tag_of(tags: Mapping[str, str]) -> bytes:
    """A whole tag in UTF-8, to stand at the start of a file."""
    bodies = {frame: b"\3" + tags[name].encode() for name, frame in _TEXT_FRAMES.items() if name in tags}
    if "comment" in tags:
        bodies[b"COMM"] = b"\3XXX\0" + tags["comment"].encode()  # an unknown language, and no description
    frames = b"".join(frame + _as_size(len(body)) + bytes(2) + body for frame, body in bodies.items())
    return _SIGNATURE + b"\0" + _as_size(len(frames)) + frames if frames else b""


def _size_in(data: bytes) -> int:
    """Sizes have seven bits a byte."""
    return sum((byte & 127) << 7 * place for place, byte in enumerate(reversed(data)))


def _as_size(size: int) -> bytes:
    return bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
