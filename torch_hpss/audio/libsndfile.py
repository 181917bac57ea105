"""Decoding with soundfile: uncompressed audio and FLAC in place, and Vorbis and Opus from start to end."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import soundfile
from torch import Tensor

from ..formats.places import Place
from ..ops.checks import HPSSError
from .containers import Stream, Unreadable, Window
from .origins import Copy, Origin, bytes_of, shown
from .sources import InMemory, Source, Spool

_UNKNOWN_LENGTH, _SHORT_SAMPLES = 2**62, 2**20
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


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except soundfile.LibsndfileError as error:
        cause = "it ends before the length in its header" if "psf_fseek" in str(error) else error.error_string
        raise HPSSError(f"{path}: truncated or damaged: {cause}") from error


class Seekable(Source):
    """Bytes `start` to `stop` of a file, open now as `sound`. With `raw`, which describes them, they have no header."""

    def __init__(self, origin: Origin, start: int, stop: int, sound: soundfile.SoundFile, **raw: Any) -> None:
        super().__init__(shown(origin), sound.samplerate, sound.channels, sound.frames)
        self._bytes, self._raw = (origin, start, stop), raw

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        with _naming_damage(self.path), _sound_file(*self._bytes, **self._raw) as sound:
            yield from (self.piece_of(sound, span) for span in spans)

    def piece_of(self, sound: soundfile.SoundFile, span: slice) -> Tensor:
        if span.start != sound.tell() and span.start < span.stop:
            sound.seek(span.start)
        return self.checked(sound.read(span.stop - span.start, _dtype_for(sound), always_2d=True), span)


def open_in_place(origin: Origin, stream: Stream, *, whole_if_short: bool = False) -> Source | None:
    """`stream` as a source that reads from the file itself, if libsndfile can seek in it.

    With `whole_if_short`, a short one is decoded now. To open a clip again costs as much as to decode it.
    """
    if stream.kind in ("ogg", "mp3", "frames"):  # seeking in these is inexact
        return None
    with ExitStack() as stack:
        try:
            sound = stack.enter_context(_sound_file(origin, stream.start, stream.stop))
        except soundfile.LibsndfileError:
            return None
        if stream.samples_from is not None:
            return _without_header(origin, stream.start + stream.samples_from, stream.stop, sound)
        if (
            not sound.seekable()
            or sound.subtype.startswith(("MPEG", "VORBIS", "OPUS"))
            or sound.frames >= _UNKNOWN_LENGTH
        ):
            return None
        source = Seekable(origin, stream.start, stream.stop, sound)
        with _naming_damage(source.path):
            if whole_if_short and 0 < source.channels * source.length <= _SHORT_SAMPLES:
                sound.seekable = lambda: False  # or soundfile seeks after the read
                frames = sound.read(source.length, _dtype_for(sound), always_2d=True)
                return InMemory(source.path, source.rate, source.checked(frames, slice(0, source.length)))
            if stream.kind == "flac" and source.length:  # shows at once whether the promised length is there
                source.piece_of(sound, slice(source.length - 1, source.length))
        return source


def _dtype_for(sound: soundfile.SoundFile) -> str:
    return "int16" if sound.subtype == "PCM_16" else "float32"  # libsndfile is slow to convert the commonest


def _without_header(origin: Origin, start: int, stop: int, sound: soundfile.SoundFile) -> Source | None:
    """The samples from `start` to `stop`, of the kind that the header of `sound` states."""
    if sound.subtype not in _SAMPLE_BYTES:
        return None
    if (stop - start) % (sound.channels * _SAMPLE_BYTES[sound.subtype]) > 1:  # one byte may be padding
        raise Unreadable("truncated: it ends in the middle of a sample")
    little = sound.format in ("WAV", "WAVEX", "W64", "RF64")
    raw = {"format": "RAW", "samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
    raw["endian"] = sound.endian if sound.endian != "FILE" else "LITTLE" if little else "BIG"
    with _naming_damage(shown(origin)), _sound_file(origin, start, stop, **raw) as samples:
        return Seekable(origin, start, stop, samples, **raw)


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
