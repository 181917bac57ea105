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
        with av.open(file, "r", known, container_options=options, metadata_errors="surrogateescape") as container:
            yield container
    except (av.FFmpegError, UnicodeError) as error:
        raise Unreadable(f"not audio, or damaged: {getattr(error, 'strerror', error)}") from error


def has_audio(file: Window) -> bool:
    with _opened(file, Stream(0, file.size)) as container:
        return bool(container.streams.audio)


def stated_rate(file: Window) -> int:
    with _opened(file, Stream(0, file.size)) as container:
        return int(_track_of(container, None).rate)


def metadata(file: Window) -> tuple[dict[str, str], list[str]]:
    """The file's tags, by their names in lower case; and the names of its channels. Ogg keeps tags with its audio.

    Bytes of a tag that are not UTF-8 come as surrogates.
    """
    with _opened(file, Stream(0, file.size)) as container:
        holders = [container, *container.streams.audio[: container.format.name == "ogg"]]
        tags = {name.lower(): text for holder in holders for name, text in holder.metadata.items()}
        return tags, [channel.name for channel in _track_of(container, None).codec_context.layout.channels]


def decode(
    file: Window, stream: Stream, track: int | None, spool_for: Callable[[int, int], Spool], warnings: list[str]
) -> None:
    """Add the audio track numbered `track`, or else the one that a player takes, to `spool_for(rate, channels)`."""
    with _opened(file, stream) as container:
        _Decoding(container, _track_of(container, track), spool_for, warnings).run()


def _track_of(container: Any, number: int | None) -> Any:
    tracks = container.streams.audio
    if number is None:
        number = next((n for n, x in enumerate(tracks) if x.disposition & x.disposition.default and x.codec_context), 0)
    if len(tracks) <= number or not tracks[number].codec_context:
        raise Unreadable(f"has no audio stream {number}" if number else "has no audio stream")
    return tracks[number]


class _Timeline:
    """Puts decoded frames in a spool, each at its time. They are converted many at once, which is far quicker."""

    def __init__(self, spool: Spool, origin: float, tolerance: float) -> None:
        """`origin` is the timestamp of the first sample. A gap shorter than `tolerance` is taken for rounding."""
        self.spool, self.origin, self._tolerance, self._first = spool, origin, tolerance, spool.length
        self.samples = 0
        self.gaps: list[tuple[float, float]] = []
        """The start and length of each, in seconds."""
        self._waiting: Any = None
        self._converter: Any = None
        self._kind: tuple[str, str] | None = None

    def add(self, frame: Any) -> None:
        import av

        if (kind := (frame.format.name, frame.layout.name)) != self._kind:
            self.flush()
            # To packed samples, since PyAV misreads planar frames of 8 channels or more.
            self._kind, self._waiting, self._converter = kind, av.AudioFifo(), av.AudioResampler(format="flt")
        elif self._waiting.samples >= 2**16:
            self.flush()
        frame.pts = None
        self._waiting.write(frame)
        self.samples += frame.samples

    def flush(self) -> None:
        if self._waiting is not None and self._waiting.samples:
            for packed in self._converter.resample(self._waiting.read()):
                self.spool.append(packed.to_ndarray().reshape(-1, self.spool.channels))

    def wait_until(self, time: float) -> None:
        """Fill with silence up to the timestamp `time`, so that what follows stays in step with a video."""
        played = self.samples / self.spool.rate
        if (gap := time - self.origin - played) < self._tolerance:
            return
        if gap + sum(length for _, length in self.gaps) > _LONGEST_GAP:
            raise Unreadable(f"damaged: its timestamps jump by {gap:.0f} s at {played:.2f} s")
        self.flush()
        self.gaps.append((played, gap))
        self.spool.append_silence(round(gap * self.spool.rate))
        self.samples = self.spool.length - self._first


class _Decoding:
    def __init__(self, container: Any, audio: Any, spool_for: Callable[[int, int], Spool], warnings: list[str]) -> None:
        self.container, self.audio, self.spool_for, self.warnings = container, audio, spool_for, warnings
        self.format, self.codec = container.format.name.partition(",")[0], audio.codec_context.name
        self.timeline: _Timeline | None = None

    def run(self) -> None:
        last_tick, smallest, last = 0, math.inf, math.inf
        for packet in self._packets():
            last_tick = max(last_tick, (packet.pts or 0) + (packet.duration or 0))
            if (frames := self._frames(packet)) and packet.size:
                smallest, last = min(smallest, last), packet.size
            for frame in frames:
                self._add(frame)
        if (timeline := self.timeline) is None:
            raise Unreadable("truncated or damaged: no audio could be decoded")
        timeline.flush()
        if self.codec.startswith(_EVEN_FRAMES) and last + 2 < smallest < math.inf:
            raise Unreadable("truncated: its last frame is incomplete")
        if self.format in _COUNT_SAMPLES and self.audio.duration:
            self._hold_to_header(timeline, float(last_tick * self.audio.time_base))
        if gaps := timeline.gaps:
            self.warnings.append(
                f"its audio has {len(gaps)} gap(s), the first at {gaps[0][0]:.2f} s; "
                f"{sum(length for _, length in gaps):.2f} s of silence fills them"
            )

    def _packets(self) -> Iterator[Any]:
        try:
            yield from self.container.demux(self.audio)
        except IndexError as error:  # how PyAV meets a stream that the header did not list
            raise Unreadable("damaged: a new stream appears part-way") from error

    def _frames(self, packet: Any) -> list[Any]:
        import av

        try:
            if not packet.is_corrupt or self.codec.startswith(("pcm", "adpcm")):  # their last packet is always short
                return list(packet.decode())
        except av.FFmpegError:
            pass
        if bytes(packet).startswith(_NOT_AUDIO):
            return []
        if self.timeline:
            seconds = self.timeline.samples / self.timeline.spool.rate
            raise Unreadable(f"truncated or damaged: the frame at {seconds:.2f} s is broken")
        self.warnings.append("it starts with frames that cannot be decoded, which were left out")
        return []

    def _add(self, frame: Any) -> None:
        spool = self.spool_for(frame.sample_rate, frame.layout.nb_channels)
        time = frame.time if self.format in _HAVE_CLOCKS else None
        if self.timeline is None:
            jitter = 1024 / spool.rate if self.codec == "vorbis" else 0  # half of its longest block
            self.timeline = _Timeline(spool, self._origin(time or 0.0), _SHORTEST_GAP + jitter)
        if time is not None:
            self.timeline.wait_until(time)
        self.timeline.add(frame)

    def _origin(self, first_sound: float) -> float:
        """The start of the picture, if the sound begins well after it. Cover art does not count."""
        videos = [
            video for video in self.container.streams.video if not video.disposition & video.disposition.attached_pic
        ]
        starts = [float(video.start_time * video.time_base) for video in videos if video.start_time is not None]
        return min(starts) if starts and first_sound - min(starts) > _LATE_START else first_sound

    def _hold_to_header(self, timeline: _Timeline, reached: float) -> None:
        """Compare with the length in the header. `reached` is the end of the last packet."""
        spool, promised = (
            timeline.spool,
            float(((self.audio.start_time or 0) + self.audio.duration) * self.audio.time_base),
        )
        if reached < promised - _CODEC_PADDING / spool.rate:
            raise Unreadable(f"truncated: it promises {promised:.2f} s but ends at {reached:.2f} s")
        if self.format == "mov":
            timeline.wait_until(min(reached, promised))
            padding = timeline.samples - round((promised - timeline.origin) * spool.rate)
            if 0 < padding <= _CODEC_PADDING:  # AAC fills up its last frame
                spool.length -= padding
