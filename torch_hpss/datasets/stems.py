"""A song's stems in memory."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .stem_names import DRUMS


@dataclass(frozen=True)
class Stems:
    """A song in memory. Every tensor is (channel, time), of one shape."""

    rate: int
    mixture: Tensor
    stems: dict[str, Tensor]
    notes: list[str] = field(default_factory=list)

    @property
    def percussive(self) -> Tensor:
        return self.stems[DRUMS]

    @property
    def harmonic(self) -> Tensor:
        return sum((x for name, x in self.stems.items() if name != DRUMS), torch.zeros_like(self.mixture))
