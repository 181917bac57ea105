"""The layers that are checked, and the audio that they get."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..bss.spatial import SpatialSeparator
from ..datasets.demo import demo_song
from ..ops.layer import Separator
from ..registry import METHODS, create, parameters_of

NAMES = [*METHODS, "live"]
"""`live` stands for the neural mode of `streaming`."""
_CHECKED_ITERATIONS = 3  # of a multichannel method; later ones magnify rounding, on any device
_SONG_SECONDS = 8


def is_spatial(name: str) -> bool:
    return name in METHODS and issubclass(METHODS[name].layer, SpatialSeparator)


def rate_of(name: str) -> int:
    return 16000 if is_spatial(name) else 44100


def usual_layer(name: str, **options: Any) -> Separator:
    method, options = ("streaming", options | {"mode": "neural"}) if name == "live" else (name, options)
    return create(method, sample_rate=rate_of(name), **options)


def checked_layer(name: str) -> Separator:
    """One whose weights all take gradients and all have an effect, and whose rounding errors stay small."""
    options: dict[str, Any] = {"n_iter": _CHECKED_ITERATIONS} if is_spatial(name) else {}
    accepted = parameters_of(name) if name in METHODS else {}
    options |= {key: x for key, x in {"learnable": True, "frozen": False}.items() if key in accepted}
    layer: Any = usual_layer(name, **options)
    if name == "learned":  # until it is trained, its network has no effect
        torch.nn.init.normal_(layer.exit.weight, std=0.3, generator=torch.Generator().manual_seed(0))
    return layer


def clips(name: str, count: int, seconds: float) -> Tensor:
    """(count, time), or for a multichannel method (count, 2, time). No two are alike."""
    song, size = _song(rate_of(name), is_spatial(name)), round(seconds * rate_of(name))
    looped = song.tile(size // song.shape[-1] + 2)
    starts = [index * 7919 % song.shape[-1] for index in range(count)]
    return torch.stack([looped[..., start : start + size] for start in starts])


def checked_clips(name: str) -> Tensor:
    """Two short ones. The stages share them, and so share their kernels."""
    return clips(name, 2, 4 if is_spatial(name) else 1)


def padded_lengths(x: Tensor) -> list[int]:
    return [x.shape[-1], x.shape[-1] * 2 // 3]


@cache
def _song(rate: int, as_pair: bool) -> Tensor:
    """The demo song over a little noise. In a pair, its two parts arrive from different sides."""
    song = demo_song(rate, _SONG_SECONDS)
    steady, drums = song.harmonic[0], song.percussive[0]
    heard = torch.stack([steady + 0.7 * drums.roll(1), 0.6 * steady.roll(2) + drums]) if as_pair else steady + drums
    return heard + 1e-3 * torch.randn(heard.shape, generator=torch.Generator().manual_seed(0))
