"""Running any separating layer over one file's chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from ..audio.sources import InMemory, Source
from ..bss.spatial import SpatialSeparator
from ..host.resources import is_out_of_memory
from ..hpss.streaming.layer import StreamingHPSS
from ..models.wrapping import WrappedModel
from ..ops.blocks import spans
from ..ops.layer import Separator
from .chunks import Chunk, within_memory
from .courier import Courier, Parcel
from .devices import Capacity

_EXCERPTS = 6


def reach_of(layer: Separator) -> tuple[int, int]:
    """The context and the stride, in samples, with which chunks give the whole file's result."""
    if isinstance(layer, SpatialSeparator):  # once its demixing is known
        return layer.stft.n_fft, layer.stft.hop_length
    if isinstance(layer, StreamingHPSS):
        return layer.latency, 1
    return layer.context or 0, layer.stride


def pieces_in(parcels: Iterable[Parcel], layer: Separator, size: int = 2**62) -> Iterator[list[Tensor]]:
    """The parts that `layer` made, up to `size` samples at a time. A wrapped model on a GPU is checked here."""
    models = [module for module in layer.modules() if isinstance(module, WrappedModel)]
    for parcel in parcels:
        for span in spans(parcel.mixture.shape[-1], size):
            parts = parcel.open(span)
            for model, part in product(models, parts):
                model.refuse_nan(parcel.mixture, part)
            yield parts


def parts_in(parcels: Iterable[Parcel], layer: Separator) -> list[Tensor]:
    """Those pieces, joined."""
    pieces = list(pieces_in(parcels, layer))
    return pieces[0] if len(pieces) == 1 else [torch.cat(part, -1) for part in zip(*pieces)]


def excerpt(source: Source, max_samples: int) -> Tensor:
    """All of `source`, or `max_samples` from evenly spread places, so that no long intro decides a demixing."""
    if source.channels * source.length <= max_samples:
        return source.read()
    size = max_samples // source.channels // _EXCERPTS
    starts = [(source.length - size) * index // (_EXCERPTS - 1) for index in range(_EXCERPTS)]
    return torch.cat(list(source.pieces(slice(start, start + size) for start in starts)), -1)


class ChunkedSeparator:
    """Call it with each chunk in turn. Their margins must be at least the sum of `reach_of(layer)`.

    Args:
        layer: On `capacity`'s device.
        capacity: Lowered whenever the device runs out of memory.
        sample: For a multichannel layer, the audio to estimate its demixing on.
        warn: Told if less memory than usual changes the result.
    """

    def __init__(
        self, layer: Separator, capacity: Capacity, sample: Tensor | None, warn: Callable[[str], object]
    ) -> None:
        self._layer, self._capacity, self._reach = layer, capacity, reach_of(layer)
        self._work: Callable[[Chunk], Parcel] = partial(self._apply, layer)
        if isinstance(layer, StreamingHPSS):
            self._work = _Feeder(layer, capacity.courier)
        elif isinstance(layer, SpatialSeparator) and sample is not None:
            self._work = partial(self._apply, self._demixer(layer, sample, warn))

    def __call__(self, chunk: Chunk) -> list[Tensor]:
        """The parts of the chunk's core, on the CPU."""
        return parts_in(self.start(chunk), self._layer)

    def start(self, chunk: Chunk) -> list[Parcel]:
        """The same for `parts_in`, without waiting for a GPU."""
        return within_memory(self._work, chunk, self._capacity, *self._reach)

    def _apply(self, run: Callable[[Tensor], Sequence[Tensor]], chunk: Chunk) -> Parcel:
        return self._capacity.courier.run(run, chunk.samples, chunk.core_in_span)

    def _demixer(
        self, layer: SpatialSeparator, sample: Tensor, warn: Callable[[str], object]
    ) -> Callable[[Tensor], Sequence[Tensor]]:
        source, max_samples = InMemory(Path(), 44100, sample), sample.numel()
        while True:
            try:
                demixing = layer.demixing(excerpt(source, max_samples).to(self._capacity.device))
            except Exception as error:
                if not is_out_of_memory(error) or max_samples < 4 * _EXCERPTS * layer.stft.hop_length * len(sample):
                    raise
                max_samples //= 2
            else:
                if max_samples < sample.numel():
                    length = max_samples // len(sample)
                    warn(f"for lack of memory, its demixing was estimated on {length:,} samples only")
                return partial(layer.demix, demixing=demixing)


class _Feeder:
    """A streaming layer remembers the past, so it hears each sample once, `latency` samples ahead of the core."""

    def __init__(self, layer: StreamingHPSS, courier: Courier) -> None:
        self._layer, self._courier = layer, courier
        self._fed: int | None = None
        layer.reset()

    def __call__(self, chunk: Chunk) -> Parcel:
        start, stop = chunk.span.start if self._fed is None else self._fed, chunk.core.stop + self._layer.latency
        block = chunk.samples[:, start - chunk.span.start : stop - chunk.span.start]
        block = torch.nn.functional.pad(block, (0, stop - start - block.shape[-1]))  # silence after the file's end
        parcel = self._courier.run(self._layer.process, block, slice(chunk.core.start - chunk.core.stop, None))
        self._fed = stop
        return parcel
