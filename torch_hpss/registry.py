"""The one table from names to layers."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from importlib import import_module
from typing import Any, Literal, NamedTuple, overload

from .bss.array.layer import WINDOW_SECONDS as ARRAY_WINDOW_SECONDS
from .bss.array.layer import ArrayHPSS
from .bss.auxiva import AuxIVA
from .bss.ilrma import ILRMA
from .bss.tfmbss.layer import TFMBSS
from .bss.tfmbss.layer import WINDOW_SECONDS as TFMBSS_WINDOW_SECONDS
from .hpss.filter import FilterHPSS
from .hpss.iterative import IterativeHPSS
from .hpss.learned import LearnedHPSS
from .hpss.long_range import LongRangeHPSS
from .hpss.median import MedianHPSS
from .hpss.music import MusicHPSS
from .hpss.neural.layer import NeuralHPSS
from .hpss.streaming.layer import StreamingHPSS
from .hpss.two_stage import TwoStageHPSS
from .ops import checks
from .ops.layer import Separator
from .ops.stft import window_size


class Method(NamedTuple):
    layer: type[Separator]
    use: str
    windows: dict[str, float] = {}  # noqa: RUF012
    """Window lengths in seconds. Kernels count frames and bins, so they scale along with them."""
    options: dict[str, Any] = {}  # noqa: RUF012


_MUSIC, _ROOM = {"n_fft": 4096 / 44100}, {"n_fft": TFMBSS_WINDOW_SECONDS}
_LONG_ROOM = {"n_fft": ARRAY_WINDOW_SECONDS}
_TWO_WINDOWS = {"n_fft": 2048 / 44100, "long_n_fft": 8192 / 44100}
METHODS = {
    "neural": Method(NeuralHPSS, "our best for music with drums, and the default; it leaves other transients"),
    "music": Method(MusicHPSS, "our best for produced music with no trained weights"),
    "median": Method(MedianHPSS, "librosa's method and results; a quick front end for any sound"),
    "iterative": Method(IterativeHPSS, "each bin goes to the part whose neighbours are stronger", _MUSIC),
    "long-range": Method(LongRangeHPSS, "like iterative, with smoothness over several neighbours", _MUSIC),
    "filter": Method(FilterHPSS, "one pass of moving averages; the simplest", _MUSIC),
    "two-stage": Method(TwoStageHPSS, "sets the voice apart as a third part", _TWO_WINDOWS),
    "streaming": Method(StreamingHPSS, "live audio, with under 100 ms of delay; best with the option mode=neural"),
    "learned": Method(LearnedHPSS, "music plus a tiny network, which needs --weights from `train`"),
    "array": Method(ArrayHPSS, "our best for 2 to 8 microphones in a room", _LONG_ROOM),
    "tfmbss": Method(TFMBSS, "two microphones, steered by the exclusive HPSS mask", _ROOM),
    "tfmbss-neural": Method(TFMBSS, "two microphones, steered by the trained network", _LONG_ROOM, {"mask": "neural"}),
    "tfmbss-joint": Method(TFMBSS, "two microphones, steered by the joint HPSS mask", _ROOM, {"mask": "joint"}),
    "tfmbss-iva": Method(TFMBSS, "two or more microphones, steered by IVA's source model", _ROOM, {"mask": "iva"}),
    "auxiva": Method(AuxIVA, "two or more microphones; the usual blind baseline", _ROOM),
    "ilrma": Method(ILRMA, "two or more microphones; a blind baseline with a low-rank model", _ROOM),
}
LARGE_MODELS = {"demucs": "a large model by others, for research only; it needs the extra `demucs` and a download"}
"""Those that are no part of this package. `models.NAME.load_NAME` builds each."""


def large_model(name: str) -> Callable[..., Separator]:
    """Imported on request, since it reads files and needs packages of its own."""
    return getattr(import_module(f".models.{name}", __package__), f"load_{name}")


@overload
def create(name: Literal["neural"], *, sample_rate: int, **options: Any) -> NeuralHPSS: ...
@overload
def create(name: Literal["music"], *, sample_rate: int, **options: Any) -> MusicHPSS: ...
@overload
def create(name: Literal["median"], *, sample_rate: int, **options: Any) -> MedianHPSS: ...
@overload
def create(name: Literal["iterative"], *, sample_rate: int, **options: Any) -> IterativeHPSS: ...
@overload
def create(name: Literal["long-range"], *, sample_rate: int, **options: Any) -> LongRangeHPSS: ...
@overload
def create(name: Literal["filter"], *, sample_rate: int, **options: Any) -> FilterHPSS: ...
@overload
def create(name: Literal["two-stage"], *, sample_rate: int, **options: Any) -> TwoStageHPSS: ...
@overload
def create(name: Literal["streaming"], *, sample_rate: int, **options: Any) -> StreamingHPSS: ...
@overload
def create(name: Literal["learned"], *, sample_rate: int, **options: Any) -> LearnedHPSS: ...
@overload
def create(name: Literal["array"], *, sample_rate: int, **options: Any) -> ArrayHPSS: ...
@overload
def create(
    name: Literal["tfmbss", "tfmbss-neural", "tfmbss-joint", "tfmbss-iva"], *, sample_rate: int, **options: Any
) -> TFMBSS: ...
@overload
def create(name: Literal["auxiva"], *, sample_rate: int, **options: Any) -> AuxIVA: ...
@overload
def create(name: Literal["ilrma"], *, sample_rate: int, **options: Any) -> ILRMA: ...
@overload
def create(name: str, *, sample_rate: int, **options: Any) -> Separator: ...
def create(name: str, *, sample_rate: int, **options: Any) -> Separator:
    """Make a layer by name, with its windows scaled to the sample rate.

    Args:
        name: Such as "neural", "median" or "array". `torch-hpss methods` lists them all.
        sample_rate: Of the audio that the layer will get, in Hz. "median" keeps librosa's defaults at every rate.
        **options: For the layer. They win over the scaled windows.

    Returns:
        An `nn.Module` from a (..., time) waveform to a named tuple of parts of the same shape.

    Examples:
        >>> import torch, torch_hpss
        >>> layer = torch_hpss.create("iterative", sample_rate=16000, n_iter=20)
        >>> layer(torch.randn(2, 8000)).harmonic.shape
        torch.Size([2, 8000])
    """
    if name == "librosa":
        raise checks.HPSSError("unknown method 'librosa'. Did you mean 'median', which gives its results?")
    if checks.one_of("method", name, [*METHODS, *LARGE_MODELS]) in LARGE_MODELS:
        for option in options:
            checks.one_of(f"{name} option", option, inspect.signature(large_model(name)).parameters)
        return large_model(name)(sample_rate=checks.rate(sample_rate), **options)
    method, sample_rate = METHODS[name], checks.rate(sample_rate)
    accepted = parameters_of(name)
    check_option_names(name, options, accepted)
    for option, value in options.items():
        is_flag = accepted[option].annotation in (bool, bool | None)
        if is_flag and not isinstance(value, bool | None):  # any text would count as true
            raise checks.HPSSError(f"{option} must be true or false, got {value!r}")
    layer = method.layer(**(_settings_for(name, sample_rate) | options))
    layer.sample_rate = sample_rate
    return layer


def check_option_names(name: str, options: Iterable[str], accepted: Collection[str]) -> None:
    """Refuse an option that is not in `accepted`. If other methods have it, say which."""
    for option in options:
        if option == "weights" and option not in accepted and name in ("neural", "learned"):
            raise checks.HPSSError(
                f"{name} has no option 'weights'. To use a file from `train`, call "
                "torch_hpss.jobs.load_weights(path, sample_rate=...), or give a command --weights"
            )
        if option not in accepted and (owners := [other for other in METHODS if option in parameters_of(other)]):
            hint = f"It belongs to {', '.join(owners)}. Choose from: {', '.join(accepted)}"
            raise checks.HPSSError(f"unknown {name} option {option!r}. {hint}")
        checks.one_of(f"{name} option", option, accepted)


def default_options(name: str, sample_rate: int) -> dict[str, Any]:
    """Every option of a method with the value that it takes if not given. `None` means that it is not in use."""
    layer = create(name, sample_rate=sample_rate)
    holders = [layer, *(getattr(layer, part, None) for part in ("stft", "unroll"))]
    chosen = {key: value for holder in holders for key, value in getattr(holder, "__dict__", {}).items()}
    chosen |= getattr(getattr(layer, "settings", None), "fixed", {})
    stated = {key: parameter.default for key, parameter in parameters_of(name).items()}
    stated |= _settings_for(name, sample_rate)
    return {key: chosen.get(key) if value is None else value for key, value in stated.items()}


def parameters_of(name: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(METHODS[name].layer).parameters


def _settings_for(name: str, sample_rate: int) -> dict[str, Any]:
    method = METHODS[name]
    settings = {key: min(window_size(span, sample_rate), checks.MAX_N_FFT) for key, span in method.windows.items()}
    return settings | ({"sample_rate": sample_rate} if "sample_rate" in parameters_of(name) else {}) | method.options
