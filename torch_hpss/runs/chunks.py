"""Long audio in chunks, each with enough of its surroundings that the result is that of the whole."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from torch import Tensor

from ..host.resources import is_out_of_memory
from ..ops.blocks import spans
from .devices import Capacity

if TYPE_CHECKING:  # `doctor` uses this module where NumPy may be missing
    from ..audio.sources import Source

T = TypeVar("T")
_SMALLEST_CORE = 1024


class Chunk(NamedTuple):
    """`samples` are those of `span`. It holds `core`, the stretch that this chunk answers for, and a margin."""

    core: slice
    span: slice
    samples: Tensor

    @classmethod
    def whole(cls, samples: Tensor) -> "Chunk":
        return cls(slice(0, samples.shape[-1]), slice(0, samples.shape[-1]), samples)

    def around(self, core: slice, context: int, stride: int) -> "Chunk":
        """The part that `core` needs: `context` samples either side, and a start on the grid of `stride`."""
        start = max(self.span.start, (core.start - context) // stride * stride)
        span = slice(start, min(self.span.stop, core.stop + context))
        return Chunk(core, span, self.samples[..., span.start - self.span.start : span.stop - self.span.start])

    @property
    def core_in_span(self) -> slice:
        return slice(self.core.start - self.span.start, self.core.stop - self.span.start)

    def trim(self, result: Tensor) -> Tensor:
        """The core's share of a result for the whole span."""
        return result[..., self.core_in_span]


def widened(cores: Sequence[slice], margin: int, length: int) -> list[slice]:
    return [slice(max(0, core.start - margin), min(length, core.stop + margin)) for core in cores]


def read_chunks(source: "Source", cores: Sequence[slice], margin: int) -> Iterator[Chunk]:
    wide = widened(cores, margin, source.length)
    return map(Chunk, cores, wide, source.pieces(wide))


def within_memory(work: Callable[[Chunk], T], chunk: Chunk, capacity: Capacity, context: int, stride: int) -> list[T]:
    """`work` on the chunk; or if the device runs out of memory, on consecutive smaller chunks of it."""
    results, channels, start = [], len(chunk.samples), chunk.core.start
    smallest = max(_SMALLEST_CORE, context // 4)
    while start < chunk.core.stop:
        size = spans(chunk.core.stop - start, max(smallest, capacity.samples // channels))[0].stop
        try:
            results.append(work(chunk.around(slice(start, start + size), context, stride)))
            start += size
        except Exception as error:
            if not is_out_of_memory(error) or size <= smallest:
                raise
            capacity.lower(size * channels)
    return results
