"""Names can mislead, so `neural` listens to each stem and says whether it sounds like the other part."""

from collections.abc import Sequence

import torch

from ..audio.sources import Source
from ..hpss.neural.layer import shipped_layer

_EXCERPTS, _SECONDS = 3, 1.5
_VERSION = 1
"""Of `neural`. A newer one could move a stem to the other part, and so change a score."""
MOSTLY = 0.7
"""The share of a stem's energy that must go to the other part. Ringing toms reach about half."""


def percussive_share(source: Source, loud_places: Sequence[int]) -> float | None:
    """The share of the energy that is percussive, around the first few of `loud_places`. `None` if they are silent."""
    size, starts = min(source.length, round(_SECONDS * source.rate)), list[int]()
    for place in loud_places:
        start = max(0, min(place - size // 4, source.length - size))
        if len(starts) < _EXCERPTS and all(abs(start - other) >= size for other in starts):
            starts.append(start)
    pieces = source.pieces([slice(start, start + size) for start in starts])
    excerpts = torch.stack([piece[piece.square().sum(1).argmax()] for piece in pieces])
    with torch.no_grad():
        parts = shipped_layer(source.rate, _VERSION).on_device_of(excerpts)(excerpts)
    harmonic, percussive = (float(part.double().square().sum()) for part in parts)
    return percussive / (harmonic + percussive) if harmonic + percussive else None
