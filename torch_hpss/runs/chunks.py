"""Separating a file too long to hold, a piece at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ..bss.spatial import SpatialSeparator
from ..data.reading import Source
from ..hpss.streaming import StreamingHPSS
from ..ops.blocks import spans
from ..ops.layer import Separator

LONG_SAMPLES = 2**22
"""Over all channels: 48 s of stereo at 44.1 kHz. It is the same on every device, and so are the results."""
_EXCERPTS = 6


def excerpt(source: Source) -> Tensor:
    """`LONG_SAMPLES` in all, from evenly spread places, so that a long introduction does not decide the demixing."""
    size = LONG_SAMPLES // source.channels // _EXCERPTS
    starts = [(source.length - size) * index // (_EXCERPTS - 1) for index in range(_EXCERPTS)]
    return torch.cat(list(source.pieces(slice(start, start + size) for start in starts)), -1)


def separate_in_pieces(layer: Separator, source: Source, device: torch.device, most: int) -> Iterator[list[Tensor]]:
    """The parts of consecutive pieces of about `most` samples over all channels."""
    if isinstance(layer, StreamingHPSS):
        yield from _through_stream(layer, source, device, most)
        return
    run: Callable[[Tensor], Sequence[Tensor]] = layer
    context, stride = layer.context or 0, layer.stride
    if isinstance(layer, SpatialSeparator):
        run = partial(layer.demix, demixing=layer.demixing(excerpt(source).to(device)))
        context, stride = layer.stft.n_fft, layer.stft.hop_length
    margin = -(-context // stride) * stride
    cores = spans(source.length, max(most // source.channels, 2 * margin), stride)
    wide = [slice(max(0, core.start - margin), min(source.length, core.stop + margin)) for core in cores]
    for core, span, piece in zip(cores, wide, source.pieces(wide)):
        yield [part[:, core.start - span.start : core.stop - span.start].cpu() for part in run(piece.to(device))]


def _through_stream(layer: StreamingHPSS, source: Source, device: torch.device, most: int) -> Iterator[list[Tensor]]:
    layer.reset()
    lead_in = layer.latency

    def blocks() -> Iterator[Sequence[Tensor]]:
        for piece in source.pieces(spans(source.length, most // source.channels)):
            yield layer.process(piece.to(device))
        yield layer.flush()

    for parts in blocks():
        if parts[0].shape[-1] > lead_in:
            yield [part[:, lead_in:].cpu() for part in parts]
        lead_in = max(0, lead_in - parts[0].shape[-1])
