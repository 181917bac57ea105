"""Batched, differentiable harmonic/percussive source separation.

The public interface is what this module, `torch_hpss.functional` and `torch_hpss.jobs` list in `__all__`.
"""

from . import functional
from .bss.array import ArrayHPSS
from .bss.auxiva import AuxIVA
from .bss.ilrma import ILRMA
from .bss.recording import Demixing
from .bss.tfmbss import TFMBSS
from .drums.detector import DrumDetector
from .hpss.features import HPSSFeatures
from .hpss.filter import FilterHPSS
from .hpss.iterative import IterativeHPSS
from .hpss.learned import LearnedHPSS
from .hpss.long_range import LongRangeHPSS
from .hpss.median import MedianHPSS
from .hpss.music import MusicHPSS
from .hpss.neural import NeuralHPSS
from .hpss.streaming import StreamingHPSS
from .hpss.two_stage import TwoStageHPSS
from .kernels.backends import kernels_in_use, use_kernels
from .ops.checks import HPSSError
from .ops.layer import Separation
from .registry import create

__version__ = "0.1.0"
__all__ = [
    "ILRMA",
    "TFMBSS",
    "ArrayHPSS",
    "AuxIVA",
    "Demixing",
    "DrumDetector",
    "FilterHPSS",
    "HPSSError",
    "HPSSFeatures",
    "IterativeHPSS",
    "LearnedHPSS",
    "LongRangeHPSS",
    "MedianHPSS",
    "MusicHPSS",
    "NeuralHPSS",
    "Separation",
    "StreamingHPSS",
    "TwoStageHPSS",
    "create",
    "functional",
    "kernels_in_use",
    "use_kernels",
]
