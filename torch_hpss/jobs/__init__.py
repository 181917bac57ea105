"""The commands, as functions. Each is imported on first use, so that separating does not wait for Matplotlib."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..datasets.demo import demo_song
    from ..models.weights import load_weights, save_weights
    from ..runs.outcome import Outcome, UsageError
    from .drum_hits import drums
    from .evaluation.job import evaluate
    from .feature_extraction import features
    from .separation import separate
    from .training import train

_HOMES = {
    "Outcome": "..runs.outcome",
    "UsageError": "..runs.outcome",
    "demo_song": "..datasets.demo",
    "drums": ".drum_hits",
    "evaluate": ".evaluation.job",
    "features": ".feature_extraction",
    "load_weights": "..models.weights",
    "save_weights": "..models.weights",
    "separate": ".separation",
    "train": ".training",
}
__all__ = [
    "Outcome",
    "UsageError",
    "demo_song",
    "drums",
    "evaluate",
    "features",
    "load_weights",
    "save_weights",
    "separate",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
