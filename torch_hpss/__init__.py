"""Batched, differentiable harmonic/percussive source separation.

The public interface is what this module, `functional`, `jobs` and `librosa` list in `__all__`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import functional
from .bss.array.layer import ArrayHPSS
from .bss.auxiva import AuxIVA
from .bss.demixing import Demixing
from .bss.ilrma import ILRMA
from .bss.tfmbss.layer import TFMBSS
from .drums.candidates import Hits
from .drums.detector import DrumDetector
from .hpss.features import HPSSFeatures
from .hpss.filter import FilterHPSS
from .hpss.iterative import IterativeHPSS
from .hpss.learned import LearnedHPSS
from .hpss.long_range import LongRangeHPSS
from .hpss.median import MedianHPSS
from .hpss.music import MusicHPSS
from .hpss.neural.layer import NeuralHPSS
from .hpss.streaming.layer import StreamingHPSS
from .hpss.two_stage import TwoStageHPSS
from .kernels.backends import kernels_in_use, use_kernels
from .moved import keep_old_names
from .ops.checks import HPSSError
from .ops.layer import Separation
from .registry import create

if TYPE_CHECKING:
    from .api.audio import load, save
    from .api.dataset import StemDataset
    from .api.long_audio import separate_in_chunks
    from .api.metrics import bss_eval, museval_sdr
    from .api.onnx_export import export_onnx
    from .models.wrapping import wrap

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
    "Hits",
    "IterativeHPSS",
    "LearnedHPSS",
    "LongRangeHPSS",
    "MedianHPSS",
    "MusicHPSS",
    "NeuralHPSS",
    "Separation",
    "StemDataset",
    "StreamingHPSS",
    "TwoStageHPSS",
    "bss_eval",
    "create",
    "export_onnx",
    "functional",
    "kernels_in_use",
    "load",
    "museval_sdr",
    "save",
    "separate_in_chunks",
    "use_kernels",
    "wrap",
]

keep_old_names()

# These need packages besides torch, so they are imported on first use.
_HOMES = {
    "StemDataset": ".api.dataset",
    "bss_eval": ".api.metrics",
    "export_onnx": ".api.onnx_export",
    "load": ".api.audio",
    "museval_sdr": ".api.metrics",
    "save": ".api.audio",
    "separate_in_chunks": ".api.long_audio",
    "wrap": ".models.wrapping",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in ("jobs", "librosa"):
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name], __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
