"""Whole hops of audio in, and as many of their percussive part out."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.stft import inverse_real_fft, real_ends, real_fft
from ...neural.estimate import corrected
from .estimate import Estimator, Network
from .memory import Memory

_HUSH = 3e-5
"""The mean square under which gradients are damped: 45 dB under the peak."""


def windows(lookahead: int, hop: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """For analysis, of four hops; and for synthesis, of the middle two. Their product is a Hann window.

    The short synthesis window saves a hop of delay (Mauler and Martin, 2007). With no lookahead, the analysis window
    also ends a hop early.
    """
    angle = torch.arange(4 * hop, device=like.device, dtype=like.dtype) * (math.pi / (4 * hop))
    rise, fall = angle[: 2 * hop].sin().square(), angle[2 * hop :].sin().square()
    analysis = torch.cat([rise, fall if lookahead else pad((2 * angle[:hop]).cos(), (0, hop))])
    return analysis, (2 * angle[: 2 * hop]).sin().square() / analysis[hop : 3 * hop]


class Step:
    """Holds the constants for one lookahead, hop, precision and device. `damped` is for audio with a peak near 1."""

    def __init__(self, lookahead: int, hop: int, like: Tensor, *, damped: bool = False) -> None:
        knee = _HUSH * 3 * hop**2 if damped else None  # a frame's energy is 3 hop^2 times the mean square
        self.lookahead, self.hop, self.estimate = lookahead, hop, Estimator(lookahead, like, knee)
        self.analysis, self.synthesis = windows(lookahead, hop, like)

    @property
    def delay(self) -> int:
        """Samples by which the results lag."""
        return (self.lookahead + 1) * self.hop

    def __call__(self, network: Network, samples: Tensor, memory: Memory) -> Tensor:
        """(item, hops * hop) to the percussive part, of that shape. Samples that are not finite count as zeros."""
        return self.synthesise(*self.estimate(network, self.analyse(samples, memory), memory), memory)

    def analyse(self, samples: Tensor, memory: Memory) -> Tensor:
        hops = torch.where(samples.isfinite(), samples, 0).unflatten(1, (-1, self.hop))
        pieces = memory.delayed("samples", hops, *((3, 2, 1, 0) if self.lookahead else (2, 1, 0, 0)))
        return real_fft(torch.cat(pieces, -1) * self.analysis)

    def synthesise(self, spectra: Tensor, mask: Tensor, correction: Tensor, memory: Memory) -> Tensor:
        hop = self.hop
        part = corrected(spectra.mT, mask.mT, real_ends(correction, 4 * hop).mT).mT
        first, second = (inverse_real_fft(part, 4 * hop)[..., hop : 3 * hop] * self.synthesis).split(hop, -1)
        return (first + memory.delayed("overlap", second, 1)[0]).flatten(1)


def split(samples: Tensor, percussive: Tensor) -> tuple[Tensor, Tensor]:
    """Both parts. A sample that is not finite stays so in each, though the network has heard it as zero."""
    percussive = torch.where(samples.isfinite(), percussive, samples)
    return samples - percussive, percussive
