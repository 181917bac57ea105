"""Which of a demixing's sources is harmonic. Shares are (..., freq or 1, source): 1 is harmonic, and 0 percussive."""

import math

import torch
from torch import Tensor

from ..kernels import fused
from ..ops.levels import energy, mean_over_time
from ..ops.masks import soft_mask, steady_share
from ..ops.matrices import unit_rows
from .recording import Recording

KERNEL_SIZE = (9, 15)
"""The medians that judge an output as steady or broad: 0.6 s and 120 Hz at the default 128 ms window."""
TRUST = 1.0
"""For `held_by`, when the network of `neural` made the estimate: it takes some ringing drums for notes."""


def fitted_start(recording: Recording, harmonic: Tensor) -> Tensor:
    """Matrices that imitate an estimate of the first microphone's harmonic part: row 0 is harmonic in every bin."""
    fitted = unit_rows(recording.fit(recording.both_parts(harmonic)))
    return fitted + 1e-3 * recording.identity()  # keeps them invertible where the bin is empty


def median_estimate(recording: Recording) -> Tensor:
    """The first microphone's harmonic part by median HPSS, (..., freq, frames)."""
    energies = energy(recording.reference)
    return recording.reference * steady_share(energies, energies, KERNEL_SIZE, recording.item_frames)


def first_alone(recording: Recording) -> Tensor:
    """The shares of a pair whose model keeps the harmonic source first."""
    return torch.eye(1, 2, dtype=recording.planes.dtype, device=recording.planes.device)


def steadiest(recording: Recording, matrices: Tensor) -> Tensor:
    """A share of 1 for every source but the most percussive."""
    energies = recording.energies(matrices).detach()
    shares = steady_share(energies, energies, KERNEL_SIZE, recording.frames)
    by_energy = (energies * shares).sum((-2, -1)) / (energies.sum((-2, -1)) + 1e-20)
    steady = by_energy + mean_over_time(shares, recording.frames).mean((-2, -1))
    drums = steady.argmin(-1, keepdim=True)
    return (torch.arange(steady.shape[-1], device=drums.device) != drums).to(steady.dtype).unsqueeze(-2)


def held_by(harmonic: Tensor, outputs: Tensor, trust: float = 0.0) -> Tensor:
    """Shares by how much of each of `outputs` a (..., freq, frames) estimate of the harmonic part holds.

    Demixing always yields two sources, even in a band where one instrument plays alone. This returns such a band to
    one part, and undoes bands that were exchanged. `trust` is a head start, in log-odds, for a pair's own order.
    """
    overlap, total = _overlap_and_energy(outputs, harmonic.unsqueeze(-3))
    held = ((overlap + 1e-12) / (total + 2e-12))[..., 0].clamp(0, 1).mT
    if not trust:
        return soft_mask(held, 1 - held, 3.0)
    lead = torch.stack([held[..., 0] * math.exp(trust), held[..., 1] * math.exp(-trust)], -1)
    return soft_mask(lead, 1 - held, 3.0)


@fused
def _overlap_and_energy(output: Tensor, harmonic: Tensor) -> tuple[Tensor, Tensor]:
    overlap = output.real * harmonic.real + output.imag * harmonic.imag
    return overlap.sum(-1, keepdim=True), energy(output).sum(-1, keepdim=True)


def reassigned(recording: Recording, matrices: Tensor, shares: Tensor) -> Tensor:
    """Shares for each frequency, by a median HPSS of the two parts that `shares` make."""
    energies, steady = recording.energies(matrices), shares.mT.unsqueeze(-1)
    parts = (energies * steady).sum(-3), (energies * (1 - steady)).sum(-3)
    harmonic = recording.reference * steady_share(*parts, KERNEL_SIZE, recording.item_frames)
    return held_by(harmonic, recording.outputs(matrices))
