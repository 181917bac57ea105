"""Another sample rate, or some of the channels."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.torch_state import rounds_float32_products
from ..ops.levels import full_precision
from ..ops.resampling import periods, resample
from .sources import Source

_BLOCK, _LARGEST_WINDOW = 64, 2048
"""In samples: the fewest that one row of the product gives, and the most that it takes."""


class Converted(Source):
    """Chosen channels of another source, counted from 0, at another rate."""

    def __init__(self, source: Source, rate: int, channels: list[int] | None) -> None:
        if channels and max(channels) >= source.channels:
            raise source.fail(f"has {source.channels} channel(s), so there is no channel {max(channels) + 1}")
        self._source, self._picked = source, channels
        super().__init__(
            source.path, rate, len(channels) if channels else source.channels, -(-source.length * rate // source.rate)
        )
        self.lossy, self.warnings = source.lossy, source.warnings

    def pieces(self, spans: Iterable[slice]) -> Iterator[Tensor]:
        source, spans = self._source, list(spans)
        old, new, margin = periods(source.rate, self.rate)
        covered = [(max(0, span.start // new - margin), -(-span.stop // new) + margin) for span in spans]
        wider = [slice(min(first * old, source.length), min(last * old, source.length)) for first, last in covered]
        for span, (first, _), piece in zip(spans, covered, source.pieces(wider)):
            converted = _resampled(piece[self._picked] if self._picked else piece, source.rate, self.rate)
            yield converted[:, span.start - first * new : span.stop - first * new]


def _resampled(samples: Tensor, old_rate: int, new_rate: int) -> Tensor:
    """`resample` of (channel, time), as one matrix product. For a short clip that is several times as fast."""
    old, new, margin = periods(old_rate, new_rate)
    count, length = -(-_BLOCK // new), samples.shape[1]
    step, window = count * old, (count + 2 * margin) * old
    if old == new or not length or window > _LARGEST_WINDOW or rounds_float32_products():
        return resample(samples, old_rate, new_rate)
    windows = pad(samples, (margin * old, margin * old + -length % step)).unfold(1, window, step)
    with full_precision(samples):
        blocks = windows @ _impulse_responses(old_rate, new_rate, window, margin * new)
    return blocks.flatten(1)[:, : -(-length * new // old)]


@lru_cache(maxsize=8)
def _impulse_responses(old_rate: int, new_rate: int, window: int, margin: int) -> Tensor:
    """For each sample of a window, what it adds to the window's output, less `margin` samples at each end."""
    impulses = torch.eye(window, dtype=torch.float32, device="cpu")
    return resample(impulses, old_rate, new_rate)[:, margin:-margin].contiguous()
