"""One step of a stream with its whole state as one tensor, which is the form that a plug-in runs."""

import torch
from torch import Tensor, nn

from .memory import Memory
from .network import LiveNetwork
from .step import Step, split


class PlainStep(nn.Module):
    """(batch, hop) samples and a (batch, `state_size`) state to both parts and the next state. Zeros start a stream."""

    def __init__(self, network: LiveNetwork, lookahead: int, hop: int) -> None:
        super().__init__()
        silence = torch.zeros(1, hop, dtype=torch.float32, device="cpu")
        self.network, self.step = network, Step(lookahead, hop, silence)
        self._advance(silence, memory := Memory())
        self.shapes = {name: line.shape[1:] for name, line in memory.after.items()}
        self.state_size = sum(shape.numel() for shape in self.shapes.values())

    def forward(self, block: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lines = state.split([shape.numel() for shape in self.shapes.values()], 1)
        memory = Memory({name: line.unflatten(1, shape) for (name, shape), line in zip(self.shapes.items(), lines)})
        harmonic, percussive = self._advance(block, memory)
        return harmonic, percussive, torch.cat([memory.after[name].flatten(1) for name in self.shapes], 1)

    def _advance(self, block: Tensor, memory: Memory) -> tuple[Tensor, Tensor]:
        return split(memory.delayed("input", block, self.step.delay)[0], self.step(self.network, block, memory))
