"""Opening audio files: decode all that is there, fail on evidence of loss, and warn where there is no telling."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from soundfile import LibsndfileError

from ..host.process import survive_forks
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from . import ffmpeg, libsndfile
from .containers import Stream, Unreadable, Window, find_streams
from .resampling import Converted
from .sources import Source, Spool


def open_audio(path: Path, *, stream: int = 0, rate: int | None = None, channels: list[int] | None = None) -> Source:
    """Check a file and learn its shape. A lossy file is decoded here, once.

    Args:
        path: The file. Its content decides how it is read, not its extension.
        stream: Which audio track to take, counting from 0.
        rate: Resample to this.
        channels: Take only these, counting from 0.
    """
    survive_forks()
    warnings: list[str] = []
    with _bytes_of(path) as file:
        source = _open(path, file, find_streams(file, warnings), stream, warnings)
    if source.length <= 0:
        raise source.fail("holds no samples")
    source.warnings = [f"{path}: {warning}" for warning in dict.fromkeys(warnings)]
    return source if rate in (None, source.rate) and not channels else Converted(source, rate or source.rate, channels)


def has_audio(path: Path) -> bool:
    """Whether a video has any sound."""
    with _bytes_of(path) as file:
        return ffmpeg.has_audio(file)


def is_dead_link(path: Path) -> bool:
    return os.path.islink(path) and not os.path.exists(path)


def why_dead(link: Path) -> str:
    return f"a link to {os.readlink(link)}, which is not there"


@contextmanager
def _bytes_of(path: Path) -> Iterator[Window]:
    try:
        if is_dead_link(path):
            raise Unreadable(why_dead(path))
        if not path.is_file():
            raise Unreadable("not a regular file" if path.exists() else "no such file")
        with path.open("rb") as file:
            yield Window(file, 0, path.stat().st_size)
    except Unreadable as error:
        raise HPSSError(f"{path}: {error}") from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise HPSSError(f"{path}: no room to decode it in the temporary folder; TMPDIR names another") from error
        raise HPSSError(f"{path}: cannot be read: {error.strerror}") from error


def _open(path: Path, file: Window, streams: list[Stream], track: int, warnings: list[str]) -> Source:
    if len(streams) == 1 and (source := libsndfile.open_in_place(path, streams[0])):
        return source
    try:
        return _decoded(path, file, streams, track, warnings)
    except LibsndfileError:  # Ogg with video or FLAC in it, or with the page positions that some phones write
        return _decoded(path, file, [stream._replace(kind="other") for stream in streams], track, warnings)


def _decoded(path: Path, file: Window, streams: list[Stream], track: int, warnings: list[str]) -> Source:
    spools: list[Spool] = []

    def spool_for(rate: int, channels: int) -> Spool:
        if not spools:
            spools.append(Spool(path, rate, channels))
        if (spools[0].rate, spools[0].channels) != (rate, channels):
            raise Unreadable("its sample rate or channel count changes part-way")
        return spools[0]

    for stream in streams:
        if stream.kind == "ogg":
            libsndfile.decode_ogg(file.within(stream.start, stream.stop), spool_for)
        elif source := libsndfile.open_in_place(path, stream):
            for piece in source.pieces(spans(source.length, 2**18)):
                spool_for(source.rate, source.channels).append(piece.numpy().T)
        else:
            ffmpeg.decode(file.within(stream.start, stream.stop), stream, track, spool_for, warnings)
    if not spools:
        raise Unreadable("holds no samples")
    return spools[0]
