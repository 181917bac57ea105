"""Separating audio that is too long for a device to hold at once."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..audio.sources import InMemory
from ..bss.spatial import SpatialSeparator
from ..ops import checks
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from ..ops.layer import Separation, Separator
from ..runs.chunks import read_chunks
from ..runs.devices import Capacity
from ..runs.separators import ChunkedSeparator, excerpt, reach_of

_DEMIXING_CHUNKS = 2


def separate_in_chunks(
    layer: Separator, waveform: Tensor, *, chunk_size: int = 2**20, device: str | torch.device | None = None
) -> Separation:
    """Separate a long recording a chunk at a time, as `torch-hpss separate` does. No gradient flows.

    Chunks overlap by as much as the layer can see, so the result is that of one call, with no seams. A multichannel
    layer instead estimates its demixing once, on two chunks' worth of evenly spread excerpts. If the device runs out
    of memory, the chunks get smaller.

    Args:
        layer: Any separating layer. If it has weights, they must be on `device`.
        waveform: (channel, time) or (time,). It may stay on the CPU while a GPU does the work.
        chunk_size: Samples of each channel in a chunk, without the overlap. The default is 24 s at 44.1 kHz.
        device: Where to compute. By default where the layer's weights are, or else where the waveform is.

    Returns:
        What the layer returns, with each part of the waveform's shape and on its device.

    Examples:
        >>> import torch, torch_hpss
        >>> parts = torch_hpss.separate_in_chunks(torch_hpss.MedianHPSS(), torch.randn(2, 300_000), chunk_size=100_000)
        >>> parts.percussive.shape
        torch.Size([2, 300000])
    """
    if not isinstance(layer, Separator):
        raise HPSSError(f"layer must be one of the separating layers, got {type(layer).__name__}")
    checks.check_waveform(waveform, layer.axes)
    size = checks.check_int("chunk_size", chunk_size)
    source = InMemory(Path("waveform"), 44100, checks.as_channels("waveform", waveform))  # any rate will do
    capacity = Capacity(torch.device(device or next(layer.parameters(), waveform).device), warnings.warn)
    parts: Any = [waveform.new_empty(source.channels, source.length) for _ in layer.result._fields]
    with torch.no_grad():
        sample = None
        if isinstance(layer, SpatialSeparator):
            sample = excerpt(source, _DEMIXING_CHUNKS * max(size, 16 * layer.stft.n_fft) * source.channels)
        separator = ChunkedSeparator(layer, capacity, sample, warnings.warn)
        for chunk in read_chunks(source, spans(source.length, size), sum(reach_of(layer))):
            for part, piece in zip(parts, separator(chunk)):
                part[:, chunk.core] = piece
    return layer.result(*(part.view(waveform.shape) for part in parts))
