"""The weights that ship in the wheel. weights/CREDITS.md names the makers of the audio that they were trained on."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources

from torch import Tensor, nn

from ..host.torch_state import put_parameter
from ..ops.checks import HPSSError
from .frozen import Network, without_modes


@dataclass(frozen=True)
class Shipped(Mapping[str, Tensor]):
    """A shipped state dict, which is copied and pickled as its name alone."""

    name: str
    version: int

    def __getitem__(self, key: str) -> Tensor:
        return shipped_tensors(self.name, self.version)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(shipped_tensors(self.name, self.version))

    def __len__(self) -> int:
        return len(shipped_tensors(self.name, self.version))


def shipped_module(build: Callable[[], Network], name: str, version: int) -> Network:
    """`build()` with shipped weights."""
    return with_shipped_weights(build(), name, version)


def with_shipped_weights(network: Network, name: str, version: int) -> Network:
    """`network` with new, frozen float32 parameters on the CPU, whatever defaults a host has set."""
    for key, values in shipped_tensors(name, version).items():
        owner, _, own_name = key.rpartition(".")
        put_parameter(network.get_submodule(owner), own_name, nn.Parameter(values.float(), requires_grad=False))
    return network


@cache
def shipped_tensors(name: str, version: int) -> dict[str, Tensor]:
    """The state dict in `{name}-{version}.safetensors`. A released file never changes, and nor may these."""
    from safetensors import SafetensorError
    from safetensors.torch import load

    file = resources.files(__package__) / "weights" / f"{name}-{version}.safetensors"
    try:
        return without_modes(load, file.read_bytes())
    except (OSError, SafetensorError) as error:
        raise HPSSError(f"{file}: the shipped weights are missing or damaged; reinstall torch-hpss") from error
