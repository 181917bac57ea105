"""The one table from names to layers."""

import inspect
from typing import Any, NamedTuple

from .bss.array import ArrayHPSS
from .bss.auxiva import AuxIVA
from .bss.ilrma import ILRMA
from .bss.tfmbss import TFMBSS
from .hpss.filter import FilterHPSS
from .hpss.iterative import IterativeHPSS
from .hpss.learned import LearnedHPSS
from .hpss.long_range import LongRangeHPSS
from .hpss.median import MedianHPSS
from .hpss.music import MusicHPSS
from .hpss.neural import NeuralHPSS
from .hpss.streaming import StreamingHPSS
from .hpss.two_stage import TwoStageHPSS
from .ops import checks
from .ops.layer import Separator
from .ops.stft import window_size


class Method(NamedTuple):
    layer: type[Separator]
    windows: dict[str, float] = {}  # noqa: RUF012
    """Window lengths in seconds. Kernels count frames and bins, so they scale along with them."""
    options: dict[str, Any] = {}  # noqa: RUF012


_MUSIC, _ROOM = {"n_fft": 4096 / 44100}, {"n_fft": 0.128}
METHODS = {
    "neural": Method(NeuralHPSS),
    "music": Method(MusicHPSS),
    "median": Method(MedianHPSS),
    "iterative": Method(IterativeHPSS, _MUSIC),
    "long-range": Method(LongRangeHPSS, _MUSIC),
    "filter": Method(FilterHPSS, _MUSIC),
    "two-stage": Method(TwoStageHPSS, {"n_fft": 2048 / 44100, "long_n_fft": 8192 / 44100}),
    "streaming": Method(StreamingHPSS),
    "learned": Method(LearnedHPSS),
    "array": Method(ArrayHPSS, {"n_fft": 0.512}),
    "tfmbss": Method(TFMBSS, _ROOM),
    "tfmbss-joint": Method(TFMBSS, _ROOM, {"mask": "joint"}),
    "tfmbss-iva": Method(TFMBSS, _ROOM, {"mask": "iva"}),
    "auxiva": Method(AuxIVA, _ROOM),
    "ilrma": Method(ILRMA, _ROOM),
}


def create(name: str, *, sample_rate: int, **options: Any) -> Any:
    """The layer called `name`, with its windows scaled to `sample_rate`. `options` go to the layer and win.

    "median" keeps librosa's defaults at every rate.

    >>> create("tfmbss", sample_rate=16000, n_iter=200).stft
    n_fft=2048, hop_length=1024
    """
    method, sample_rate = METHODS[checks.one_of("method", name, METHODS)], checks.rate(sample_rate)
    accepted = inspect.signature(method.layer).parameters
    for option, value in options.items():
        annotation = accepted[checks.one_of(f"{name} option", option, accepted)].annotation
        if annotation in (bool, bool | None) and not isinstance(value, bool | None):  # any text would count as true
            raise checks.HPSSError(f"{option} must be true or false, got {value!r}")
    scaled = {key: min(window_size(span, sample_rate), checks.MAX_N_FFT) for key, span in method.windows.items()}
    if "sample_rate" in accepted:
        scaled["sample_rate"] = sample_rate
    return method.layer(**(scaled | method.options | options))
