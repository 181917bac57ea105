"""`doctor`: what is installed, and whether each layer gives on a device what the tensor form gives on the CPU."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import __version__
from ..bss.spatial import SpatialSeparator
from ..datasets.demo import demo_song
from ..kernels.backends import use_kernels
from ..registry import METHODS, create

SECONDS = 4
LEAST_OUTPUT_DB, LEAST_GRADIENT_DB = 40.0, 20.0
"""How far a difference must lie under the CPU's result. Rounding can move a median's gradient to another bin."""

_PACKAGES = ("torch", "torchaudio", "llvmlite", "triton", "numpy", "soundfile", "av")
_RATE, _PAIR_RATE = 44100, 16000
_CHECKED_ITERATIONS = 3  # later ones magnify rounding, on any device
_GRADIENT_SECONDS = 1


class Check(NamedTuple):
    method: str
    output_db: float | None = None
    gradient_db: float | None = None
    seconds: float | None = None
    training_seconds: float | None = None
    """Forward and backward."""
    problem: str | None = None


def versions() -> dict[str, str]:
    found = {"torch_hpss": __version__, "Python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def devices() -> dict[str, str]:
    """A description of each."""
    found = {
        "cpu": f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    }
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        found[f"cuda:{index}"] = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    return found | ({"mps": "Apple GPU"} if torch.backends.mps.is_available() else {})


def check_layers(device: torch.device) -> Iterator[Check]:
    """Every method in turn. One that raises is reported, and the others go on."""
    mono, pair = _test_signals()
    for name, method in METHODS.items():
        try:
            yield _check(name, pair if issubclass(method.layer, SpatialSeparator) else mono, device)
        except Exception as error:
            yield Check(name, problem=f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")


def _test_signals() -> tuple[Tensor, Tensor]:
    """The demo song over a little noise: in one channel, and with its two parts arriving from different sides."""
    noise, song = torch.Generator().manual_seed(0), demo_song(_PAIR_RATE, SECONDS)
    steady, drums = song.harmonic[0], song.percussive[0]
    pair = torch.stack([steady + 0.7 * drums.roll(1), 0.6 * steady.roll(2) + drums])
    mono, pair = (
        x + 1e-3 * torch.randn(x.shape, generator=noise) for x in (demo_song(_RATE, SECONDS).mixture[0], pair)
    )
    return mono, pair


def _check(name: str, signal: Tensor, device: torch.device) -> Check:
    rate = signal.shape[-1] // SECONDS
    layer = create(name, sample_rate=rate, **({"n_iter": _CHECKED_ITERATIONS} if signal.ndim > 1 else {}))
    with use_kernels(False):
        expected = _output_and_gradient(layer, signal, rate)
    actual = _output_and_gradient(layer.to(device), signal.to(device), rate)
    output_db, gradient_db = map(_agreement, actual, expected)
    layer, signal = create(name, sample_rate=rate).to(device), signal.to(device)
    agrees = output_db >= LEAST_OUTPUT_DB and gradient_db >= LEAST_GRADIENT_DB
    leaf = signal.clone().requires_grad_()
    # Reading a value waits for the device.
    with torch.no_grad():
        seconds = _best_time(lambda: layer(signal).harmonic.sum().item())
    training = _best_time(lambda: torch.autograd.grad(layer(leaf).harmonic.square().sum(), leaf)[0].sum().item())
    return Check(name, output_db, gradient_db, seconds, training, None if agrees else "it differs from the CPU")


def _output_and_gradient(layer: Any, signal: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    with torch.no_grad():
        output = layer(signal).harmonic
    start = signal[..., : _GRADIENT_SECONDS * rate].clone().requires_grad_()
    return output.cpu(), torch.autograd.grad(layer(start).harmonic.square().sum(), start)[0].cpu()


def _agreement(actual: Tensor, expected: Tensor) -> float:
    """In dB, up to 150. A NaN gives a NaN, which meets no limit."""
    return -10 * math.log10(float((actual - expected).square().sum() / expected.square().sum()) + 1e-15)


def _best_time(run: Callable[[], object]) -> float:
    """The first run may compile kernels."""
    spent = []
    for _ in range(2):
        start = time.perf_counter()
        run()
        spent.append(time.perf_counter() - start)
    return min(spent)
