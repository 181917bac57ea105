"""Trained networks that help a layer without being part of its state."""

import copy
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor, nn

from ..host.process import survive_forks
from ..host.threads import Threads
from ..host.torch_state import is_traced
from ..ops.parameters import unchanging_state

Network = TypeVar("Network", bound=nn.Module)
T = TypeVar("T")


class FrozenNetwork(Generic[Network]):
    """The frozen module that `load(*arguments)` gives, on whichever device it is needed.

    A layer that holds one has no weights to save or move, and `.half()` and `to_empty` cannot spoil them.
    """

    def __init__(self, load: Callable[..., Network], *arguments: Hashable) -> None:
        self._source = (load, *arguments)
        self._network = cast(Network, _loaded(*self._source))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenNetwork, self._source

    def on_device_of(self, x: Tensor) -> Network:
        if is_traced():  # our networks move their weights to the input themselves, which a graph can record
            return self._network
        if (fake_mode := getattr(x, "fake_mode", None)) is not None:
            return _copied(self._network, lambda weight: fake_mode.from_tensor(weight).to(x.device))
        return self._network if x.is_cpu else cast(Network, _moved(self._network, x.device))


def without_modes(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, making plain tensors even under the meta device, fake tensors or inference mode."""
    survive_forks()
    return Threads(1).submit(function, *arguments).result()  # torch's modes belong to a thread


@lru_cache(maxsize=8)
def _loaded(load: Callable[..., nn.Module], *arguments: Hashable) -> nn.Module:
    return without_modes(load, *arguments)


@lru_cache(maxsize=32)
def _moved(network: nn.Module, device: torch.device) -> nn.Module:
    with torch.inference_mode(False):  # or a later call could not take gradients through these weights
        return _copied(network, lambda weight: weight.to(device))


def _copied(network: Network, convert: Callable[[Tensor], Tensor]) -> Network:
    converted = {id(weight): nn.Parameter(convert(weight), requires_grad=False) for weight in network.parameters()}
    return copy.deepcopy(network, {id(state): state for state in unchanging_state(network)} | converted)
