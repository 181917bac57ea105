"""The table of stages. Each has a module, whose `checks(methods)` gives its checks by name."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..results import Check
from ..subjects import NAMES
from . import accuracy, build, endurance, large, modes, quick, speed


class Stage(NamedTuple):
    checks: Callable[[Sequence[str]], dict[str, Check]]
    about: str
    seconds: int
    """Its time limit. `build` and the three after it fit ten minutes, as do `build` and the last two."""
    is_parallel: bool = False
    """Whether several checks may run at once, as none of them is timed or needs the whole device."""
    methods: Sequence[str] = NAMES
    """Unless the user names some."""


STAGES = {
    "quick": Stage(quick.checks, f"each layer against CPU float64, and its time on {quick.SECONDS} s of audio", 240),
    "build": Stage(build.checks, "every layer's kernels, each compared with its tensor form", 240, is_parallel=True),
    "accuracy": Stage(accuracy.checks, "kernels and tensor forms against CPU float64", 150, is_parallel=True),
    "large": Stage(large.checks, "addresses past 2^31 elements", 60),
    "modes": Stage(modes.checks, "every layer under each of torch's modes", 120, is_parallel=True),
    "speed": Stage(speed.checks, "a training batch and a song", 180, methods=speed.USUAL),
    "endurance": Stage(endurance.checks, "what long runs and the other features ask of a device", 150),
}
FULL = [name for name in STAGES if name != "quick"]
