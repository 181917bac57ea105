"""The spectrograms under the playhead: one image for a song, with a lane for each track."""

import io
from collections.abc import Sequence

import torch
from matplotlib import colormaps
from PIL import Image
from torch import Tensor
from torch.nn.functional import pad

from ..audio.sources import Source
from ..ops.levels import energy
from ..ops.stft import window_size

_MOST_COLUMNS, _ROWS, _RANGE_DB, _LOWEST_HERTZ = 900, 96, 80, 40
_READ_AT_ONCE = 2**19


def lanes(tracks: Sequence[Source]) -> bytes:
    """A JPEG. The tracks have one length and rate, and share one scale of decibels. The first is at the top."""
    levels = 10 * (torch.cat([_energies(track).flip(0) for track in tracks]) + 1e-20).log10()
    shades = (1 + (levels - levels.max().clamp_min(-100)) / _RANGE_DB).clamp(0, 1)
    Image.fromarray(colormaps["magma"](shades.numpy(), bytes=True)[..., :3]).save(file := io.BytesIO(), "JPEG")
    return file.getvalue()


def _energies(track: Source) -> Tensor:
    """(rows, columns) on a logarithmic axis of frequency. Each column has the peak of its frames, so hits stay seen."""
    size = window_size(0.046, track.rate)
    hop = size // 4 if track.length < _MOST_COLUMNS * size else size
    count = -(-track.length // hop)
    pooled = -(-count // _MOST_COLUMNS)
    step, before = max(1, _READ_AT_ONCE // (pooled * hop)) * pooled * hop, (size - hop) // 2
    starts = range(-before, track.length - before, step)
    spans = [slice(max(0, start), min(track.length, start + step + size - hop)) for start in starts]
    rows = (_LOWEST_HERTZ * size / track.rate) ** torch.linspace(1, 0, _ROWS) * (size // 2) ** torch.linspace(
        0, 1, _ROWS
    )
    columns = []
    for start, span, piece in zip(starts, spans, track.pieces(spans)):
        wanted = min(step, -(-(track.length - before - start) // (pooled * hop)) * pooled * hop) + size - hop
        frames = pad(piece, (span.start - start, start + wanted - span.stop)).unfold(-1, size, hop)
        spectra = energy(torch.fft.rfft(frames * torch.hann_window(size))[..., rows.round().long()]).mean(0)
        columns.append(spectra.unflatten(0, (-1, pooled)).amax(1))
    return torch.cat(columns).T
