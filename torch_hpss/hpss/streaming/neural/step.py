"""Whole hops of audio in, and as many of their percussive part out."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.damping import may_get_gradient, with_scaled_gradient
from ....ops.stft import inverse_real_fft, real_ends, real_fft
from ...neural.estimate import corrected
from .estimate import Estimator, Network
from .memory import Memory

_HUSH = 3e-4
"""The mean square under which a hop's gradient is damped: 35 dB under the peak. Features are ratios, so in the hush
before a sound the exact one is huge, and holds for only the tiniest step."""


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
        self.lookahead, self.hop, self.damped, self.estimate = lookahead, hop, damped, Estimator(lookahead, like)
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
        if self.damped and may_get_gradient(hops):
            cut = (1 - hops.detach().square().mean(-1, keepdim=True) / _HUSH).clamp_min(0)
            # The hop in which a sound starts is first heard under a window's tail, as part of the hush.
            hops = with_scaled_gradient(hops, (1 - torch.maximum(*memory.delayed("hush", cut, 1, 0))).square())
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
