"""Audio that can be read in pieces, wherever it is held. Samples are float32, (channel, time)."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..formats.window import SPOOL_BYTES, spooled
from ..ops.checks import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, HPSSError


class Source:
    """Any thread may read any part of it, in any order."""

    lossy = False
    """Whether it had to be decoded, unpacked or downloaded whole to be opened."""

    def __init__(self, path: Path, rate: int, channels: int, length: int) -> None:
        self.path, self.rate, self.channels, self.length = path, rate, channels, length
        self.warnings: list[str] = []
        """Doubts about the file, each a line that names it."""
        if not MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE:
            raise self.fail(f"its sample rate of {rate} Hz is outside {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}")
        if not 1 <= channels <= MAX_CHANNELS:
            raise self.fail(f"it has {channels} channels, and the limit is {MAX_CHANNELS}")

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        """The samples of each span in turn."""
        raise NotImplementedError

    def read(self, span: slice | None = None) -> Tensor:
        (samples,) = self.pieces([span or slice(0, self.length)])
        return samples

    def fail(self, cause: str) -> HPSSError:
        return HPSSError(f"{self.path}: {cause}")

    def checked(self, frames: np.ndarray, span: slice) -> Tensor:
        """The (time, channel) samples that a decoder gave for `span`, as a piece. They may be 16-bit integers."""
        if len(frames) < span.stop - span.start:
            raise self.fail(f"truncated: it promises {self.length} samples but ends at {span.start + len(frames)}")
        if frames.dtype == np.int16:
            return torch.from_numpy(np.multiply(frames.T, np.float32(2**-15), order="C"))
        if not np.isfinite(frames).all():
            first = span.start + int(np.isfinite(frames).all(1).argmin())
            raise self.fail(f"holds NaN or infinite samples, the first at {first / self.rate:.3f} s")
        return torch.from_numpy(np.ascontiguousarray(frames.T))


class InMemory(Source):
    def __init__(self, path: Path, rate: int, samples: Tensor) -> None:
        super().__init__(path, rate, samples.shape[0], samples.shape[1])
        self._samples = samples

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        return (self._samples[:, span] for span in spans)


class Spool(Source):
    """Holds what a decoder gives, so that a file in which seeking is inexact is decoded only once."""

    lossy = True

    def __init__(self, path: Path, rate: int, channels: int) -> None:
        super().__init__(path, rate, channels, 0)
        self._file, self._mutex = spooled(SPOOL_BYTES), threading.Lock()

    def append(self, frames: np.ndarray) -> None:
        """Add float32 (time, channel) samples."""
        self._file.seek(4 * self.channels * self.length)
        self._file.write(frames.tobytes())
        self.length += len(frames)

    def append_silence(self, count: int) -> None:
        for done in range(0, count, 2**16):
            self.append(np.zeros((min(2**16, count - done), self.channels), np.float32))

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        for span in spans:
            frames = np.empty((span.stop - span.start, self.channels), np.float32)
            with self._mutex:
                self._file.seek(4 * self.channels * span.start)
                filled = self._file.readinto(frames.data) // (4 * self.channels)
            yield self.checked(frames[:filled], span)


class Sum(Source):
    """Sources of one rate added up. Each is cut or zero-padded to `length`, and a mono one feeds every channel."""

    def __init__(self, sources: Sequence[Source], channels: int, length: int) -> None:
        super().__init__(sources[0].path, sources[0].rate, channels, length)
        self.lossy, self._sources = any(source.lossy for source in sources), sources

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        spans = list(spans)
        readers = [
            source.pieces([slice(min(s.start, source.length), min(s.stop, source.length)) for s in spans])
            for source in self._sources
        ]
        for span in spans:
            size, total = span.stop - span.start, None
            for piece in map(next, readers):
                piece = piece if piece.shape[1] == size else pad(piece, (0, size - piece.shape[1]))
                total = piece if total is None else total + piece
            assert total is not None
            yield total.expand(self.channels, -1)


class MixedDown(Source):
    """The mean of another source's channels."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.path, source.rate, 1, source.length)
        self.lossy, self.warnings, self._source = source.lossy, source.warnings, source

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        return (piece.mean(0, keepdim=True) for piece in self._source.pieces(spans))


class Shifted(Source):
    """Another source, `lag` samples earlier and as long. Silence fills the gap."""

    def __init__(self, source: Source, lag: int) -> None:
        super().__init__(source.path, source.rate, source.channels, source.length)
        self.lossy, self.warnings, self._source, self._lag = source.lossy, source.warnings, source, lag

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        wanted = [(span.start + self._lag, span.stop + self._lag) for span in spans]
        present = [slice(*(min(max(end, 0), self._source.length) for end in ends)) for ends in wanted]
        for (start, stop), piece in zip(wanted, self._source.pieces(present)):
            before = min(max(0, -start), stop - start)
            yield pad(piece, (before, stop - start - before - piece.shape[1]))
