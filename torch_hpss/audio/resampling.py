"""Another sample rate, or some of the channels."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.process import avoid_generated_convolutions
from ..ops.checks import HPSSError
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
        common = math.gcd(self.rate, source.rate)
        old, new = source.rate // common, self.rate // common  # a period of the resampler, either side
        margin = 0 if old == new else -(-80 // min(old, new))
        periods = [(max(0, span.start // new - margin), -(-span.stop // new) + margin) for span in spans]
        wider = [slice(min(first * old, source.length), min(last * old, source.length)) for first, last in periods]
        for span, (first, _), piece in zip(spans, periods, source.pieces(wider)):
            converted = resample(piece[self._picked], source.rate, self.rate)
            yield converted[:, span.start - first * new : span.stop - first * new]


def resample(samples: Tensor, old: int, new: int) -> Tensor:
    """To exactly `ceil(length * new / old)` samples."""
    if old == new:
        return samples
    if old * new // math.gcd(old, new) ** 2 > 2**25:
        raise HPSSError(f"resampling from {old} to {new} Hz needs too large a filter; choose a rounder rate")
    avoid_generated_convolutions()
    sharp = {"lowpass_filter_width": 64, "rolloff": 0.95, "resampling_method": "sinc_interp_kaiser"}
    length = samples.shape[-1]
    spare = 2 * -(-old // new) + length // 2**20  # torchaudio rounds the length in float32, and can fall short
    converted = import_torchaudio().functional.resample(pad(samples, (0, spare)), old, new, **sharp)
    return converted[..., : -(-length * new // old)]


def import_torchaudio() -> Any:
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise HPSSError(
            f"this needs torchaudio, which does not import beside torch {torch.__version__}; install both from one "
            f"index (PyPI's torchaudio needs PyPI's torch): {str(error).splitlines()[0]}"
        ) from error
    return torchaudio
