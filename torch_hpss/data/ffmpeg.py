"""Decoding with PyAV, which carries FFmpeg's libraries: every format that soundfile does not read exactly."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .containers import Stream, Unreadable, Window
from .sources import Spool

# Playlist formats are left out: they would have the decoder open other files or addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,loas,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,ogg,rm,"
    "tak,truehd,tta,w64,wav,wv"
)
_COUNT_SAMPLES = {"mov", "flac", "wv", "ape", "tta"}
"""Formats whose header gives the audio's own length. For others FFmpeg may only guess it."""
_HAVE_CLOCKS = {"mov", "matroska", "flv", "mpegts", "mpeg", "ogg"}
"""Formats whose timestamps are exact enough to show a gap."""
_EVEN_FRAMES = ("ac3", "eac3", "mp1", "mp2", "dca")
"""Codecs whose frames have one size, and whose decoders make up the rest of a short one."""
_NOT_AUDIO = (b"TAG", b"ID3", b"APETAGEX", b"LYRICS", bytes(8))
_CODEC_PADDING = 4096
_SHORTEST_GAP, _LONGEST_GAP, _LATE_START = 0.03, 600.0, 0.1


@contextmanager
def _opened(file: Window, stream: Stream) -> Iterator[Any]:
    import av

    options = {"format_whitelist": _CONTAINERS} | ({} if stream.samples_from is None else {"ignore_length": "1"})
    known = "mp3" if stream.kind == "mp3" else None
    try:
        with av.open(file, "r", known, container_options=options, metadata_errors="ignore") as container:
            yield container
    except (av.FFmpegError, UnicodeError) as error:
        raise Unreadable(f"not audio, or damaged: {getattr(error, 'strerror', error)}") from error


def has_audio(file: Window) -> bool:
    with _opened(file, Stream(0, file.size)) as container:
        return bool(container.streams.audio)


def decode(
    file: Window, stream: Stream, track: int, spool_for: Callable[[int, int], Spool], warnings: list[str]
) -> None:
    """Add the audio track numbered `track` to `spool_for(rate, channels)`."""
    with _opened(file, stream) as container:
        tracks = container.streams.audio
        if len(tracks) <= track or not tracks[track].codec_context:
            raise Unreadable(f"has no audio stream {track}" if track else "has no audio stream")
        _Decoding(container, tracks[track], spool_for, warnings).run()


class _Decoding:
    def __init__(self, container: Any, audio: Any, spool_for: Callable[[int, int], Spool], warnings: list[str]) -> None:
        self.container, self.audio, self.spool_for, self.warnings = container, audio, spool_for, warnings
        self.format = container.format.name.partition(",")[0]
        self.spool: Spool | None = None
        self.converters: dict[tuple[str, str], Any] = {}
        self.first_sample = 0
        """Where in the spool this stream began."""
        self.origin = 0.0
        """The timestamp of that sample, in seconds."""
        self.gaps: list[tuple[float, float]] = []

    def run(self) -> None:
        reached, smallest, last = 0.0, math.inf, math.inf
        for packet in self._packets():
            if packet.pts is not None:
                reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if frames := self._frames(packet):
                smallest, last = (min(smallest, last), packet.size) if packet.size else (smallest, last)
            for frame in frames:
                self._add(frame)
        if self.spool is None:
            raise Unreadable("truncated or damaged: no audio could be decoded")
        if self.audio.codec_context.name.startswith(_EVEN_FRAMES) and last + 2 < smallest < math.inf:
            raise Unreadable("truncated: its last frame is incomplete")
        if self.format in _COUNT_SAMPLES and self.audio.duration:
            self._hold_to_header(self.spool, reached)
        if self.gaps:
            self.warnings.append(
                f"its audio has {len(self.gaps)} gap(s), the first at {self.gaps[0][0]:.2f} s; "
                f"{sum(length for _, length in self.gaps):.2f} s of silence fills them"
            )

    def _packets(self) -> Iterator[Any]:
        try:
            yield from self.container.demux(self.audio)
        except IndexError as error:  # how PyAV meets a stream that the header did not list
            raise Unreadable("damaged: a new stream appears part-way") from error

    def _frames(self, packet: Any) -> list[Any]:
        import av

        try:
            if not packet.is_corrupt or self.audio.codec_context.name.startswith(("pcm", "adpcm")):
                return list(packet.decode())
        except av.FFmpegError:
            pass
        if bytes(packet).startswith(_NOT_AUDIO):
            return []
        if self.spool is not None:
            raise Unreadable(
                f"truncated or damaged: the frame at {self.spool.length / self.spool.rate:.2f} s is broken"
            )
        if not any(warning.startswith("it starts") for warning in self.warnings):
            self.warnings.append("it starts with frames that cannot be decoded, which were left out")
        return []

    def _add(self, frame: Any) -> None:
        import av

        spool = self.spool_for(frame.sample_rate, frame.layout.nb_channels)
        time = frame.time if self.format in _HAVE_CLOCKS else None
        if self.spool is None:
            self.spool, self.first_sample, self.origin = spool, spool.length, self._origin(time or 0.0)
        if time is not None:
            self._catch_up(spool, time)
        if (kind := (frame.format.name, frame.layout.name)) not in self.converters:
            self.converters[kind] = av.AudioResampler(format="flt")  # packed: PyAV misreads 8 planes or more
        for packed in self.converters[kind].resample(frame):
            spool.append(packed.to_ndarray().reshape(-1, spool.channels))

    def _origin(self, first_sound: float) -> float:
        """The start of the picture, if the sound begins well after it."""
        starts = [float(v.start_time * v.time_base) for v in self.container.streams.video if v.start_time is not None]
        pictures = any(not v.disposition & v.disposition.attached_pic for v in self.container.streams.video)
        return min(starts) if pictures and starts and first_sound - min(starts) > _LATE_START else first_sound

    def _catch_up(self, spool: Spool, time: float) -> None:
        """Fill with silence up to the timestamp `time`, so that what follows stays in step with a video."""
        played = (spool.length - self.first_sample) / spool.rate
        gap = time - self.origin - played
        # A Vorbis frame's timestamp can be off by half of its longest block.
        if gap < _SHORTEST_GAP + (1024 / spool.rate if self.audio.codec_context.name == "vorbis" else 0):
            return
        if gap + sum(length for _, length in self.gaps) > _LONGEST_GAP:
            raise Unreadable(f"damaged: its timestamps jump by {gap:.0f} s at {played:.2f} s")
        self.gaps.append((played, gap))
        spool.append_silence(round(gap * spool.rate))

    def _hold_to_header(self, spool: Spool, reached: float) -> None:
        """Compare with the length in the header. `reached` is the end of the last packet."""
        promised = float(((self.audio.start_time or 0) + self.audio.duration) * self.audio.time_base)
        if reached < promised - _CODEC_PADDING / spool.rate:
            raise Unreadable(f"truncated: it promises {promised:.2f} s but ends at {reached:.2f} s")
        if self.format == "mov":
            self._catch_up(spool, min(reached, promised))
            padding = spool.length - self.first_sample - round((promised - self.origin) * spool.rate)
            if 0 < padding <= _CODEC_PADDING:  # AAC fills up its last frame
                spool.length -= padding
