"""A stream through the live network, in blocks of any size."""

from functools import partial

import torch
from torch import Tensor

from ....networks.frozen import FrozenNetwork
from ....networks.shipped import shipped_module
from ....ops.blocks import block_elements
from ..streams import without_lead_in
from .memory import Memory
from .network import LiveNetwork
from .one_kernel import predict
from .step import Step, split

LATEST_VERSION = 1
_CACHED_HOPS = 2**9
"""Of all items together: as many as a CPU takes through the network at once."""
_FEWEST_HOPS = 64


def shipped_network(version: int) -> FrozenNetwork[LiveNetwork]:
    return FrozenNetwork(_network, version)


def _network(version: int) -> LiveNetwork:
    """Pickles name this function."""
    return shipped_module(lambda: LiveNetwork(seed=None), "live", version)


class NeuralStream:
    """It takes all of a block's whole hops at once, and gradients can flow through it."""

    def __init__(self, network: FrozenNetwork[LiveNetwork], step: Step, like: Tensor) -> None:
        self.network, self.step, self.received = network, step, 0
        items, hop = like.shape[:-1].numel(), step.hop
        self.audio = like.new_zeros(items, self.step.delay + hop - 1)
        """The last `latency` samples of input."""
        self.ready = like.new_zeros(items, hop - 1)
        """The percussive part, from the next sample of output on."""
        self.remembered: dict[str, Tensor] = {}

    def advance(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """As many samples of each part. If it fails, the stream is as it was."""
        (items, latency), hop, count = self.audio.shape, self.step.hop, samples.shape[-1]
        audio, waiting = torch.cat([self.audio, samples.reshape(items, count)], 1), self.received % hop
        found, remembered = [self.ready], self.remembered
        if hops := (waiting + count) // hop:
            network = partial(predict, self.network.on_device_of(samples))
            at_once = max(_FEWEST_HOPS, block_elements(samples, _CACHED_HOPS) // max(items, 1))
            for piece in audio.narrow(1, latency - waiting, hops * hop).split(min(at_once, hops) * hop, 1):
                memory = Memory(remembered)
                found.append(self.step(network, piece, memory))
                remembered = memory.after
        ready = torch.cat(found, 1)
        harmonic, percussive = split(audio[:, :count], without_lead_in(ready[:, :count], latency - self.received))
        self.audio, self.ready, self.remembered = audio[:, count:], ready[:, count:], remembered
        self.received += count
        return harmonic.view(samples.shape), percussive.view(samples.shape)
