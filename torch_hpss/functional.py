"""The layers' functional forms. They work on spectrograms: (..., freq, frames), or (..., channel, freq, frames)."""

from .bss.array.layer import array_hpss
from .bss.auxiva import auxiva
from .bss.demixing import project_back
from .bss.ilrma import ilrma
from .bss.tfmbss.layer import tfmbss
from .hpss.filter import filter_hpss
from .hpss.iterative import iterative_hpss
from .hpss.learned import learned_hpss
from .hpss.long_range import long_range_hpss, long_range_objective
from .hpss.median import median_hpss
from .hpss.music import music_hpss
from .hpss.neural.layer import neural_hpss
from .hpss.streaming.layer import streaming_hpss
from .hpss.two_stage import two_stage_hpss
from .ops.losses import sdr_loss
from .ops.median import median_filter

__all__ = [
    "array_hpss",
    "auxiva",
    "filter_hpss",
    "ilrma",
    "iterative_hpss",
    "learned_hpss",
    "long_range_hpss",
    "long_range_objective",
    "median_filter",
    "median_hpss",
    "music_hpss",
    "neural_hpss",
    "project_back",
    "sdr_loss",
    "streaming_hpss",
    "tfmbss",
    "two_stage_hpss",
]
