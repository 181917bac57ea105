"""The weights that ship in the wheel. CREDITS.md names the makers of the audio that they were trained on."""

from collections.abc import Callable
from importlib import resources

import torch
from torch import Tensor

from ..ops.checks import HPSSError
from .helpers import Network


def shipped_module(build: Callable[[], Network], name: str, version: int) -> Network:
    """`build()` with shipped weights. torch's global generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        network = build()
    network.load_state_dict(shipped_tensors(name, version))
    return network


def shipped_tensors(name: str, version: int) -> dict[str, Tensor]:
    """The state dict in `{name}-{version}.safetensors`. A released file never changes."""
    from safetensors import SafetensorError
    from safetensors.torch import load

    file = resources.files(__name__) / f"{name}-{version}.safetensors"
    try:
        return load(file.read_bytes())
    except (OSError, SafetensorError) as error:
        raise HPSSError(f"{file}: the shipped weights are missing or damaged; reinstall torch-hpss") from error
