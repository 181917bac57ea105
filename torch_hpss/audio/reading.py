"""Opening audio files: decode all that is there, fail on evidence of loss, and warn where there is no telling."""

from pathlib import Path

from soundfile import LibsndfileError

from ..host.process import survive_forks
from ..host.slow_steps import slow_step
from ..ops.blocks import spans
from . import ffmpeg, libsndfile
from .containers import Stream, Unreadable, Window, find_streams
from .origins import Origin, at_hand, bytes_of, shown
from .resampling import Converted
from .sources import Source, Spool


def open_audio(
    path: Origin,
    *,
    stream: int | None = None,
    rate: int | None = None,
    channels: list[int] | None = None,
    whole: bool = False,
) -> Source:
    """Check a file and learn its shape. A lossy file is decoded here, once.

    Args:
        path: The file. Its content decides how it is read, not its extension.
        stream: Which audio track to take, counting from 0. By default the one that the file marks so, or its first.
        rate: Resample to this.
        channels: Take only these, counting from 0.
        whole: Whether all of it will be read at once, so that a short file is best decoded now.
    """
    survive_forks()
    warnings: list[str] = []
    with bytes_of(origin := at_hand(path)) as file:
        streams = find_streams(file, warnings)
        source = libsndfile.open_in_place(origin, streams[0], whole_if_short=whole) if len(streams) == 1 else None
        source = source or _decode(origin, file, streams, stream, warnings)
    source.lossy = source.lossy or origin is not path
    if source.length <= 0:
        raise source.fail("holds no samples")
    source.warnings = [f"{path}: {warning}" for warning in dict.fromkeys(warnings)]
    return source if rate in (None, source.rate) and not channels else Converted(source, rate or source.rate, channels)


def stated_rate(path: Path) -> int:
    """The sample rate, found without decoding the file."""
    with bytes_of(origin := at_hand(path)) as file:
        source = libsndfile.open_in_place(origin, Stream(0, file.size))
        return source.rate if source else ffmpeg.stated_rate(file)


def has_audio(path: Path) -> bool:
    """Whether a video has any sound."""
    with bytes_of(path) as file:
        return ffmpeg.has_audio(file)


def _decode(path: Origin, file: Window, streams: list[Stream], track: int | None, warnings: list[str]) -> Source:
    with slow_step(f"decoding {path}"):
        try:
            return _decoded(path, file, streams, track, warnings)
        except LibsndfileError:  # Ogg with video or FLAC in it, or with the page positions that some phones write
            return _decoded(path, file, [stream._replace(kind="other") for stream in streams], track, warnings)


def _decoded(path: Origin, file: Window, streams: list[Stream], track: int | None, warnings: list[str]) -> Source:
    spools: list[Spool] = []

    def spool_for(rate: int, channels: int) -> Spool:
        if not spools:
            spools.append(Spool(shown(path), rate, channels))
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
