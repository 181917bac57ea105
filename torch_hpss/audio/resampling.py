"""Another sample rate, or some of the channels."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from ..ops.resampling import periods, resample
from .sources import Source


class Converted(Source):
    """Chosen channels of another source, counted from 0, at another rate."""

    def __init__(self, source: Source, rate: int, channels: list[int] | None) -> None:
        if channels and max(channels) >= source.channels:
            raise source.fail(f"has {source.channels} channel(s), so there is no channel {max(channels) + 1}")
        self._source, self._picked = source, channels or list(range(source.channels))
        super().__init__(source.path, rate, len(self._picked), -(-source.length * rate // source.rate))
        self.lossy, self.warnings = source.lossy, source.warnings

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        source, spans = self._source, list(spans)
        old, new, margin = periods(source.rate, self.rate)
        covered = [(max(0, span.start // new - margin), -(-span.stop // new) + margin) for span in spans]
        wider = [slice(min(first * old, source.length), min(last * old, source.length)) for first, last in covered]
        for span, (first, _), piece in zip(spans, covered, source.pieces(wider)):
            converted = resample(piece[self._picked], source.rate, self.rate)
            yield converted[:, span.start - first * new : span.stop - first * new]
