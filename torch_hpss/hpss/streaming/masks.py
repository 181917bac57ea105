"""The two ways in which `StreamingHPSS` finds masks from a sliding block of frames.

Each is called with the block and the energies of new frames, (..., frames, freq). It gives as many harmonic masks,
`lookahead` frames late, and the new block. `steps` is the same for one frame, as kernels over fixed buffers.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import MAX_LOADS, bind, fused
from ...ops.checks import Scalar
from ...ops.levels import TIME, complex_energy, compress, energy
from ...ops.masks import share
from ...ops.median import median_of, mirror, sliding_median
from ...ops.neighbours import shifted
from ..iterative import neighbour_share

Steps = list[Callable[[], object]]


def sliding_steps(buffer: Tensor, dim: int, distance: int) -> Steps:
    """Move a buffer's contents `distance` towards its start, in place, leaving zeros."""
    spare, kept = torch.zeros_like(buffer), buffer.shape[dim] - distance
    return [partial(spare.narrow(dim, 0, kept).copy_, buffer.narrow(dim, distance, kept)), partial(buffer.copy_, spare)]


@fused
def _under_medians(z: Tensor, *energies: Tensor, frames: int) -> Tensor:
    return z * share(median_of(*energies[:frames]), median_of(*energies[frames:]))


class SlidingMedians(NamedTuple):
    """The block is the energies of the last `history` + 1 + `lookahead` frames, (..., frames, freq)."""

    history: int
    lookahead: int
    kernel_bins: int

    @property
    def has_steps(self) -> bool:
        """Whether the windows are small enough for one kernel, which also loads a complex value."""
        return self.history + 1 + self.lookahead + self.kernel_bins + 2 <= MAX_LOADS

    def silence(self, frame: Tensor) -> Tensor:
        return frame.new_zeros(*frame.shape[:-1], self.history + 1 + self.lookahead, frame.shape[-1])

    def __call__(self, block: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        count, size = energies.shape[-2], block.shape[-2]
        joined = torch.cat([block[..., 1:, :], energies], -2)
        harmonic = sliding_median(joined, size, -2).narrow(-2, size // 2, count)
        percussive = sliding_median(joined.narrow(-2, self.history, count), self.kernel_bins, -1)
        return share(harmonic, percussive), joined[..., -size:, :]

    def steps(self, block: Tensor, newest: Tensor, ready: Tensor, masked: Tensor) -> Steps:
        """Take in the `newest` spectrum, and mask the one that is `ready`. Each is (..., freq)."""
        frames, bins = block.unbind(-2), block.shape[-1]
        sources = mirror(torch.arange(bins + self.kernel_bins - 1, device=block.device) - self.kernel_bins // 2, bins)
        mirrored = frames[self.history].index_select(-1, sources)
        neighbours = mirrored.unfold(-1, bins, 1).unbind(-2)
        return [
            *sliding_steps(block, -2, 1),
            bind(complex_energy, newest, out=frames[-1:]),
            partial(torch.index_select, frames[self.history], -1, sources, out=mirrored),
            bind(_under_medians, ready, *frames, *neighbours, frames=len(frames), out=[masked]),
        ]


@fused
def _take_in(roots: Tensor, harmonic: Tensor, percussive: Tensor, z: Tensor, is_last: Tensor) -> tuple[Tensor, ...]:
    """Drop the oldest frame, and start each part of the new one at half its energy. `z` is complex, or the energy."""
    root = compress(energy(z) if z.is_complex() else z, 0.5) * is_last
    half = root * 0.5**0.5
    return shifted(roots, TIME, 1) + root, shifted(harmonic, TIME, 1) + half, shifted(percussive, TIME, 1) + half


@fused
def _mask(harmonic: Tensor, percussive: Tensor) -> Tensor:
    return share(harmonic * harmonic, percussive * percussive)


@fused
def _under_mask(z: Tensor, harmonic: Tensor, percussive: Tensor) -> Tensor:
    return z * _mask(harmonic, percussive)


class SlidingUpdates(NamedTuple):
    """The block is the square roots of the input and of both parts, (3, ..., freq, frames)."""

    history: int
    lookahead: int
    n_iter: int
    ratio: Scalar

    @property
    def has_steps(self) -> bool:
        return self.n_iter <= 1000

    def silence(self, frame: Tensor) -> Tensor:
        return frame.new_zeros(3, *frame.shape[:-1], self.history + 1 + self.lookahead, frame.shape[-1]).mT

    def __call__(self, block: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """Slide and update in turn. Each step starts from the last one's result, so steps cannot be batched."""
        masks, is_last, (roots, harmonic, percussive) = [], _last_frame(block), block.unbind()
        for frame in energies.unsqueeze(-1).unbind(-3):
            roots, harmonic, percussive = _take_in(roots, harmonic, percussive, frame, is_last)
            for _ in range(self.n_iter):
                harmonic, percussive = neighbour_share(harmonic, percussive, roots, self.ratio)
            masks.append(_mask(harmonic[..., self.history], percussive[..., self.history]))
        return torch.stack(masks, -2), torch.stack([roots.mT, harmonic.mT, percussive.mT]).mT

    def steps(self, block: Tensor, newest: Tensor, ready: Tensor, masked: Tensor) -> Steps:
        """As `SlidingMedians.steps`. Updates go back and forth between two blocks."""
        now, spare = torch.zeros_like(block), torch.zeros_like(block)
        roots, parts, others = now[0], now[1:].unbind(), spare[1:].unbind()
        steps: Steps = [bind(_take_in, *block, newest.unsqueeze(-1), _last_frame(block), out=now.unbind())]
        for _ in range(self.n_iter):
            steps.append(bind(neighbour_share, *parts, roots, self.ratio, out=others))
            parts, others = others, parts
        steps.append(bind(_under_mask, ready, *(part[..., self.history] for part in parts), out=[masked]))
        return [*steps, bind(_unchanged, roots, *parts, out=block.unbind())]


@fused
def _unchanged(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tensors


def _last_frame(block: Tensor) -> Tensor:
    """1 at the last frame, and 0 before."""
    return (torch.arange(block.shape[TIME], device=block.device) == block.shape[TIME] - 1).to(block.dtype)
