"""A multichannel spectrogram in whitened form, and what demixing matrices make of it."""

import math

import torch
from torch import Tensor

from ..host.torch_state import is_traced
from ..ops.constants import constant
from ..ops.damping import with_scaled_gradient
from ..ops.matrices import (
    cholesky,
    eye_like,
    from_planes,
    inverse,
    load_diagonal,
    plane_energy,
    plane_matrix,
    plane_outer,
    product,
    to_planes,
)
from ..ops.precision import matmul
from ..ops.unroll import KEPT_BYTES
from .demixing import Demixing

_NETWORKS_GRAPH = 100
"""About how many times its own size a spectrogram leaves in the graph of a method that has a guide."""


class Recording:
    """One (..., channel, freq, frames) spectrogram. The methods' matrices W act on its whitened `planes`.

    Whitening gives each bin singular values of 1. It is done in double precision, because close microphones
    differ by as little as 1e-4 at low frequencies.
    """

    def __init__(self, spectrogram: Tensor, frames: Tensor | None, *, whiten: bool = True) -> None:
        self.frames = frames
        """Each item's frames, to broadcast against (..., source, freq, frames)."""
        self.item_frames = None if frames is None else frames[..., 0, :, :]
        self.dtype = spectrogram.dtype
        self.spectrogram, self.reference = spectrogram, spectrogram[..., 0, :, :]
        wide = (
            to_planes(spectrogram.transpose(-3, -2))
            .to(torch.float64, memory_format=torch.contiguous_format)
            .contiguous()
        )
        covariance = load_diagonal(plane_outer(wide, wide), 1e-10, 1e-12)
        if not whiten:  # one scale for all bins, so that the largest singular value is at most 1
            largest = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1).amax(-1)
            covariance = (largest[..., None, None, None] * eye_like(covariance)).expand_as(covariance)
        self.colour = cholesky(covariance)
        if whiten:  # a triangular factor would leave one source unheard at the first microphone when W = I
            self.colour = product(self.colour, _fourier_matrix(wide, covariance.shape[-1]))
        self.whitener = inverse(self.colour)
        self.planes = matmul(plane_matrix(self.whitener), wide).to(spectrogram.real.dtype)
        self.gram = plane_outer(self.planes, self.planes)

    @property
    def is_large(self) -> bool:
        """Whether a backward pass should run the networks again, as their graphs would be too large to store."""
        size = self.spectrogram.numel() * self.spectrogram.element_size()
        return not is_traced() and _NETWORKS_GRAPH * size > KEPT_BYTES

    def both_parts(self, harmonic: Tensor) -> Tensor:
        """A (..., freq, frames) part of the first microphone and the rest of it, as two sources."""
        return torch.stack([harmonic, self.reference - harmonic], -3)

    def identity(self) -> Tensor:
        return eye_like(self.colour).to(self.dtype).expand_as(self.colour)

    def demix(self, matrices: Tensor) -> Tensor:
        """W x, as planes."""
        return matmul(plane_matrix(matrices.to(self.dtype)), self.planes)

    def gains(self, matrices: Tensor) -> Tensor:
        """Projection back: each source's gain to the first microphone, (..., freq, source, 1)."""
        return (self.colour[..., :1, :].mT.to(matrices.dtype) * inverse(matrices)).sum(-2).unsqueeze(-1)

    def outputs(self, matrices: Tensor) -> Tensor:
        """The sources as the first microphone hears them, complex (..., source, freq, frames)."""
        return from_planes(self.demix(self.gains(matrices) * matrices)).transpose(-3, -2)

    def energies(self, matrices: Tensor) -> Tensor:
        """The energy of `outputs`."""
        return plane_energy(self.demix(self.gains(matrices) * matrices)).transpose(-3, -2)

    def covariance(self, weights: Tensor, damping: Tensor | None = None) -> Tensor:
        """The sum over frames of weight x x^H, for weights that broadcast to (..., freq, frames).

        The gradient of each term is multiplied by `damping`, if that is given.
        """
        planes = self.planes
        if damping is not None:
            planes, weights = (
                with_scaled_gradient(planes, damping.unsqueeze(-2)),
                with_scaled_gradient(weights, damping),
            )
        total = plane_outer(planes * weights.unsqueeze(-2), planes).to(torch.complex128)
        return load_diagonal(total, *self.loading)

    @property
    def loading(self) -> tuple[float, float]:
        """For `load_diagonal`. A covariance's rounding alone can make it indefinite when the channels are copies."""
        return max(1e-7, 50 * torch.finfo(self.planes.dtype).eps), 1e-12

    def fit(self, targets: Tensor) -> Tensor:
        """The matrices whose outputs are nearest to complex (..., source, freq, frames) `targets`."""
        correlation = plane_outer(to_planes(targets.transpose(-3, -2)), self.planes)
        return product(correlation, inverse(load_diagonal(self.gram, 1e-6, 1e-6)))

    def finish(self, matrices: Tensor, shares: Tensor) -> Demixing:
        """`shares` (..., freq or 1, source) is each source's share in the harmonic part."""
        matrices = matrices.to(torch.complex128)
        mixing, matrices = product(self.colour, inverse(matrices)), product(matrices, self.whitener)
        return Demixing(matrices.to(self.dtype), product(mixing * shares.unsqueeze(-2), matrices).to(self.dtype))


@constant
def _fourier_matrix(like: Tensor, size: int) -> Tensor:
    steps = torch.arange(size, device=like.device, dtype=like.dtype)
    turns = steps[:, None] * steps * (2 * math.pi / size)
    return torch.complex(turns.cos(), turns.sin()) / math.sqrt(size)
