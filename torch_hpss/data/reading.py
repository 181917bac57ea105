"""Audio files in, whole or in pieces: soundfile where it can, PyAV for the rest. Samples are (channel, time)."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from ..ops.checks import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, HPSSError
from .truncation import last_ogg_page, truncation

# Playlist formats are left out: they would have the decoder open other files or addresses.
_CONTAINERS = "mov,mp4,m4a,mp3,aac,ogg,wav,w64,aiff,flac,caf,au,matroska,webm,asf,wv"
_UNKNOWN_LENGTH = 2**62


class Source:
    """Audio that can be read in pieces."""

    path: Path
    rate: int
    channels: int

    @property
    def length(self) -> int:
        """The exact number of samples in a channel."""
        raise NotImplementedError

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        """Each span in turn. Spans may overlap, but neither end may move backwards."""
        raise NotImplementedError

    def read(self, span: slice | None = None) -> Tensor:
        (samples,) = self.pieces([span or slice(0, self.length)])
        return samples

    def fail(self, cause: str) -> HPSSError:
        return HPSSError(f"{self.path}: {cause}")

    def _accept(self, rate: int, channels: int) -> None:
        if not MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE:
            raise self.fail(f"its sample rate of {rate} Hz is outside {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}")
        if not 1 <= channels <= MAX_CHANNELS:
            raise self.fail(f"it has {channels} channels, and the limit is {MAX_CHANNELS}")
        self.rate, self.channels = rate, channels

    def _checked(self, samples: np.ndarray, span: slice) -> Tensor:
        if samples.shape[1] < span.stop - span.start:
            raise self.fail(f"truncated: it promises {self.length} samples but ends at {span.start + samples.shape[1]}")
        if not np.isfinite(samples).all():
            first = span.start + int(np.isfinite(samples).all(0).argmin())
            raise self.fail(f"holds NaN or infinite samples, the first at {first / self.rate:.3f} s")
        return torch.from_numpy(np.ascontiguousarray(samples))


@contextmanager
def _libsndfile(path: Path) -> Iterator[soundfile.SoundFile]:
    try:
        with path.open("rb") as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:
            yield file
    except soundfile.LibsndfileError as error:
        raise HPSSError(f"{path}: truncated or damaged: {error.error_string}") from error


class _Seekable(Source):
    def __init__(self, path: Path, info: soundfile.SoundFile) -> None:
        self.path, self._length = path, info.frames
        self._accept(info.samplerate, info.channels)

    @property
    def length(self) -> int:
        return self._length

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        with _libsndfile(self.path) as file:
            for span in spans:
                if span.start != file.tell():
                    file.seek(span.start)
                yield self._checked(file.read(span.stop - span.start, "float32", always_2d=True).T, span)


class _Decoded(Source):
    """A lossy stream, in which seeking is inexact. It is decoded once to learn its length, and kept if short."""

    _KEEP = 2**22
    _kept: list[np.ndarray] | None = None
    _limit = _UNKNOWN_LENGTH

    def _blocks(self) -> Iterator[np.ndarray]:
        raise NotImplementedError

    @cached_property
    def length(self) -> int:
        total, kept = 0, []
        for block in self._blocks():
            total += block.shape[1]
            if total * self.channels <= self._KEEP:
                kept.append(block)
        if self._limit != _UNKNOWN_LENGTH and total < self._limit - 4096:
            raise self.fail(f"truncated: it promises {self._limit} samples but ends at {total}")
        self._kept = kept if total * self.channels <= self._KEEP else None
        return total

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        blocks, held, end = iter(self._kept or self._blocks()), np.zeros((self.channels, 0), np.float32), 0
        for span in spans:
            parts = [held]
            while end < span.stop and (block := next(blocks, None)) is not None:
                parts = [*parts, block] if end > span.start else [block]
                end += block.shape[1]
            held = np.concatenate(parts, 1)
            held = held[:, held.shape[1] - max(0, end - span.start) :]
            yield self._checked(held[:, : span.stop - span.start], span)


class _Ogg(_Decoded):
    def __init__(self, path: Path, info: soundfile.SoundFile) -> None:
        self.path, self._limit = path, info.frames
        self._accept(info.samplerate, info.channels)

    def _blocks(self) -> Iterator[np.ndarray]:
        with _libsndfile(self.path) as file:
            file.seekable = lambda: False  # or soundfile seeks after every read
            while len(block := file.read(2**16, "float32", always_2d=True)):
                yield block.T


class _PyAV(_Decoded):
    def __init__(self, path: Path, stream: int) -> None:
        self.path, self.stream = path, stream
        with self._open() as (container, audio):
            self._accept(audio.codec_context.sample_rate, audio.codec_context.layout.nb_channels)
            exact = "mp4" in container.format.name and audio.duration  # an AAC stream is padded past its end
            self._limit = round(audio.duration * audio.time_base * self.rate) if exact else _UNKNOWN_LENGTH

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        import av

        options = {"format_whitelist": _CONTAINERS}
        try:
            with av.open(f"file:{self.path}", container_options=options, metadata_errors="ignore") as container:
                if len(streams := container.streams.audio) <= self.stream or not streams[self.stream].codec_context:
                    raise self.fail(f"has no audio stream {self.stream}" if self.stream else "has no audio stream")
                yield container, streams[self.stream]
        except (av.FFmpegError, UnicodeError) as error:
            raise self.fail(f"not audio, or damaged: {getattr(error, 'strerror', error)}") from error

    def _blocks(self) -> Iterator[np.ndarray]:
        import av

        left = self._limit
        with self._open() as (container, audio):
            # Packed, since PyAV misreads planar frames of 8 channels or more.
            convert = av.AudioResampler(format="flt")
            for frame in container.decode(audio):
                if (frame.sample_rate, frame.layout.nb_channels) != (self.rate, self.channels):
                    raise self.fail("its sample rate or channel count changes part-way")
                for packed in convert.resample(frame):
                    block = packed.to_ndarray().reshape(-1, self.channels).T[:, :left]
                    left -= block.shape[1]
                    yield block


class _Converted(Source):
    """Chosen channels of another source, at another rate."""

    def __init__(self, source: Source, rate: int, channels: list[int] | None) -> None:
        if channels and max(channels) >= source.channels:
            raise source.fail(f"has {source.channels} channel(s), so there is no channel {max(channels) + 1}")
        self.path, self._source, self._picked = source.path, source, channels or list(range(source.channels))
        self._accept(rate, len(self._picked))

    @property
    def length(self) -> int:
        return -(-self._source.length * self.rate // self._source.rate)

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        common, spans = math.gcd(self.rate, self._source.rate), list(spans)
        old, new = self._source.rate // common, self.rate // common  # a period of the resampler, either side
        margin = 0 if old == new else -(-80 // min(old, new))
        periods = [(max(0, span.start // new - margin), -(-span.stop // new) + margin) for span in spans]
        wider = [slice(first * old, min(last * old, self._source.length)) for first, last in periods]
        for span, (first, _), piece in zip(spans, periods, self._source.pieces(wider)):
            converted = resample(piece[self._picked], self._source.rate, self.rate)
            yield converted[:, span.start - first * new : span.stop - first * new]


def import_torchaudio() -> Any:
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise HPSSError(
            f"this needs torchaudio, which does not import beside torch {torch.__version__}; install both from one "
            f"index (PyPI's torchaudio needs PyPI's torch): {str(error).splitlines()[0]}"
        ) from error
    return torchaudio


def resample(samples: Tensor, old: int, new: int) -> Tensor:
    if old == new:
        return samples
    if old * new // math.gcd(old, new) ** 2 > 2**25:
        raise HPSSError(f"resampling from {old} to {new} Hz needs too large a filter; choose a rounder rate")
    sharp = {"lowpass_filter_width": 64, "rolloff": 0.95, "resampling_method": "sinc_interp_kaiser"}
    return import_torchaudio().functional.resample(samples, old, new, **sharp)


def open_audio(path: Path, *, stream: int = 0, rate: int | None = None, channels: list[int] | None = None) -> Source:
    """Check a file and learn its shape. `rate` resamples it, and `channels` picks from it, counting from 0."""
    try:
        if not path.is_file():
            raise HPSSError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
        if sign := truncation(path):
            raise HPSSError(f"{path}: truncated: {sign}")
        source = _try_soundfile(path) or _PyAV(path, stream)
    except OSError as error:
        raise HPSSError(f"{path}: cannot be read: {error.strerror}") from error
    if source.length == 0:
        raise source.fail("holds no samples")
    return source if rate in (None, source.rate) and not channels else _Converted(source, rate or source.rate, channels)


def _try_soundfile(path: Path) -> Source | None:
    """libsndfile only estimates an MP3's length, and stops after the first of chained Ogg streams."""
    with path.open("rb", buffering=0) as raw:
        head = raw.read(18)
        if (
            head[:3] == b"ID3"
            or head[:1] == b"\xff"
            or (head[:4] == b"OggS" and last_ogg_page(raw)[14:18] != head[14:])
        ):
            return None
        raw.seek(0)
        try:
            with soundfile.SoundFile(raw) as info:
                usable = info.seekable() and info.frames < _UNKNOWN_LENGTH and not info.subtype.startswith("MPEG")
                return (_Ogg if info.format == "OGG" else _Seekable)(path, info) if usable else None
        except soundfile.LibsndfileError:
            return None
