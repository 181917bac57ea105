"""Decoding with soundfile: uncompressed audio and FLAC in place, and Vorbis and Opus from start to end."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import soundfile
from torch import Tensor

from ..formats.places import Place
from .containers import Stream, Unreadable, Window
from .origins import Copy, Origin, bytes_of, shown
from .sources import Source, Spool

_UNKNOWN_LENGTH = 2**62
_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_SAMPLE_BYTES |= dict.fromkeys(("PCM_S8", "PCM_U8", "ULAW", "ALAW"), 1)
_WAV_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
"""For each channel in a WAV file's order, its place in Vorbis's."""


@contextmanager
def _sound_file(origin: Origin, start: int, stop: int, **raw: Any) -> Iterator[soundfile.SoundFile]:
    with bytes_of(origin) as file:
        # Given a whole file on disk, libsndfile needs no call back to Python.
        is_whole = not isinstance(origin, Copy | Place) and (start, stop) == (0, file.size)
        with soundfile.SoundFile(
            file.fileno() if is_whole else file.within(start, stop), closefd=False, **raw
        ) as sound:
            yield sound


class Seekable(Source):
    """Bytes `start` to `stop` of a file. With `raw`, soundfile's description of samples, they have no header."""

    def __init__(self, origin: Origin, start: int, stop: int, raw: dict[str, Any]) -> None:
        self.path, self._bytes, self._raw = shown(origin), (origin, start, stop), raw
        with self.opened() as file:
            super().__init__(self.path, file.samplerate, file.channels, file.frames)

    @contextmanager
    def opened(self) -> Iterator[soundfile.SoundFile]:
        try:
            with _sound_file(*self._bytes, **self._raw) as sound:
                yield sound
        except soundfile.LibsndfileError as error:
            cause = "it ends before the length in its header" if "psf_fseek" in str(error) else error.error_string
            raise self.fail(f"truncated or damaged: {cause}") from error

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        with self.opened() as file:
            dtype = "int16" if file.subtype == "PCM_16" else "float32"  # libsndfile is slow to convert the commonest
            for span in spans:
                if span.start != file.tell() and span.start < span.stop:
                    file.seek(span.start)
                yield self.checked(file.read(span.stop - span.start, dtype, always_2d=True), span)


def open_in_place(origin: Origin, stream: Stream) -> Source | None:
    """`stream` as a source that reads from the file itself, if libsndfile can seek in it."""
    if stream.kind in ("ogg", "mp3", "frames"):  # seeking in these is inexact
        return None
    try:
        with _sound_file(origin, stream.start, stream.stop) as sound:
            usable = sound.seekable() and not sound.subtype.startswith(("MPEG", "VORBIS", "OPUS"))
            length, channels, subtype = sound.frames, sound.channels, sound.subtype
            little = sound.format in ("WAV", "WAVEX", "W64", "RF64")
            endian = sound.endian if sound.endian != "FILE" else "LITTLE" if little else "BIG"
            raw = {"format": "RAW", "samplerate": sound.samplerate, "channels": channels, "subtype": subtype}
    except soundfile.LibsndfileError:
        return None
    if stream.samples_from is not None:
        if subtype not in _SAMPLE_BYTES:
            return None
        start = stream.start + stream.samples_from
        if (stream.stop - start) % (channels * _SAMPLE_BYTES[subtype]) > 1:  # one byte may be padding
            raise Unreadable("truncated: it ends in the middle of a sample")
        return Seekable(origin, start, stream.stop, raw | {"endian": endian})
    if not usable or length >= _UNKNOWN_LENGTH:
        return None
    source = Seekable(origin, stream.start, stream.stop, {})
    if stream.kind == "flac" and length:
        source.read(slice(length - 1, length))  # shows at once whether the promised length is there
    return source


def decode_ogg(file: Window, spool_for: Callable[[int, int], Spool]) -> None:
    """Add one Vorbis or Opus stream to `spool_for(rate, channels)`, or raise soundfile's `LibsndfileError`."""
    with soundfile.SoundFile(file) as sound:
        spool, head = spool_for(sound.samplerate, sound.channels), file.at(28, 19)
        has_layout = not head.startswith(b"OpusHead") or head[18:] == b"\x01"
        order, start = _WAV_ORDER.get(sound.channels) if has_layout else None, spool.length
        sound.seekable = lambda: False  # or soundfile seeks after every read
        while len(block := sound.read(2**16, "float32", always_2d=True)):
            spool.append(block[:, order] if order else block)
        if sound.frames < _UNKNOWN_LENGTH and (found := spool.length - start) < sound.frames - 4096:
            raise Unreadable(f"truncated or damaged: it promises {sound.frames} samples but holds {found}")
