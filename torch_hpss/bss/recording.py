"""A multichannel spectrogram in whitened form, and the way from demixing matrices back to the microphones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.checks import MAX_CHANNELS, HPSSError, check_tensor
from ..ops.layer import Separation
from ..ops.levels import energy, mean_over_time
from ..ops.masks import soft_mask, steady_share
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
    unit_rows,
)
from ..ops.precision import float64_device, matmul, rounds_products

KERNEL_SIZE = (9, 15)
"""The medians that judge an output as steady or broad: 0.6 s and 120 Hz at the default 128 ms window."""


class Demixing(NamedTuple):
    """What a multichannel layer estimates: one matrix for each frequency, fixed over time.

    Examples:
        >>> import torch, torch_hpss
        >>> layer = torch_hpss.AuxIVA(n_iter=5)
        >>> demixing = layer.demixing(torch.randn(2, 16000))
        >>> layer.demix(torch.randn(2, 48000), demixing).harmonic.shape  # other audio from the same room
        torch.Size([2, 48000])
    """

    matrices: Tensor
    """(..., freq, source, channel): the sources are `matrices @ x`, up to a scale for each frequency."""

    harmonic: Tensor
    """(..., freq, channel, channel): the harmonic image is `harmonic @ x`, and the percussive image is the rest."""


def check_channels(name: str, channels: int, *, pair_only: bool) -> None:
    if channels < 2:
        raise HPSSError(f"{name} needs two channels, got 1; for one channel use the method 'music'")
    if pair_only and channels > 2:
        raise HPSSError(f"{name} needs exactly two channels, got {channels}; pick a pair, or use 'auxiva' or 'ilrma'")
    if channels > MAX_CHANNELS:
        raise HPSSError(f"{name} takes (..., channel, time) with at most {MAX_CHANNELS} channels, got {channels}")


def check_spectrogram(spectrogram: Tensor) -> None:
    check_tensor("spectrogram", spectrogram, ("channel", "freq", "frames"), allow_complex=True)
    if not spectrogram.is_complex():
        raise HPSSError(f"spectrogram must be complex, since direction lies in the phase; got {spectrogram.dtype}")


def lacks_direction(waveform: Tensor) -> bool:
    """Whether (channel, time) is one signal at different gains, to within 60 dB. It reads the answer on the host."""
    strengths = torch.linalg.eigvalsh(waveform.double() @ waveform.double().T)
    return bool(strengths[-2] <= 1e-6 * strengths[-1])


def split_images(demixing: Demixing, spectrogram: Tensor) -> Separation:
    """Both parts of (..., channel, freq, frames) at every microphone."""
    harmonic = product(demixing.harmonic.to(spectrogram), spectrogram.transpose(-3, -2)).transpose(-3, -2)
    return Separation(harmonic, spectrogram - harmonic)


def project_back(matrices: Tensor, spectrogram: Tensor) -> Tensor:
    """Each separated source as every microphone hears it.

    Args:
        matrices: (..., freq, source, channel), as in `Demixing.matrices`.
        spectrogram: Complex, (..., channel, freq, frames).

    Returns:
        (..., source, channel, freq, frames). The sources add up to `spectrogram`.

    Examples:
        >>> import torch, torch_hpss
        >>> spectrogram = torch.randn(3, 257, 50, dtype=torch.complex64)
        >>> found = torch_hpss.functional.auxiva(spectrogram, n_iter=5, demixing=True)
        >>> torch_hpss.functional.project_back(found.matrices, spectrogram).shape
        torch.Size([3, 3, 257, 50])
    """
    check_spectrogram(spectrogram)
    channels, bins = spectrogram.shape[-3:-1]
    if matrices.shape[-3:] != (bins, channels, channels):
        raise HPSSError(f"matrices must be (..., {bins}, {channels}, {channels}), got {tuple(matrices.shape)}")
    matrices, wide = (x.to(float64_device(x.device)).to(torch.complex128) for x in (matrices, spectrogram))
    images = torch.einsum("...fcs,...fst->...scft", inverse(matrices), matrices @ wide.transpose(-3, -2))
    return images.to(spectrogram.dtype).to(spectrogram.device)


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
        self.reference = spectrogram[..., 0, :, :]
        wide = to_planes(spectrogram.transpose(-3, -2)).double().contiguous()
        covariance = load_diagonal(plane_outer(wide, wide), 1e-10, 1e-12)
        if not whiten:  # one scale for all bins, so that the largest singular value is at most 1
            largest = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1).amax(-1)
            covariance = (largest[..., None, None, None] * eye_like(covariance)).expand_as(covariance)
        self.colour = cholesky(covariance)
        if whiten:  # a triangular factor would leave one source unheard at the first microphone when W = I
            steps = torch.arange(covariance.shape[-1], device=wide.device, dtype=wide.dtype)
            turns = steps[:, None] * steps * (2 * math.pi / len(steps))
            self.colour = self.colour @ torch.complex(turns.cos(), turns.sin()) / math.sqrt(len(steps))
        self.whitener = inverse(self.colour)
        self.planes = (plane_matrix(self.whitener) @ wide).to(spectrogram.real.dtype)
        self.gram = plane_outer(self.planes, self.planes)

    def identity(self) -> Tensor:
        return eye_like(self.colour).to(self.dtype).expand_as(self.colour)

    def demix(self, matrices: Tensor, onto: Tensor | None = None) -> Tensor:
        """W x, as planes; or `onto`, with W x added in place."""
        real = plane_matrix(matrices.to(self.dtype))
        if onto is None:
            return matmul(real, self.planes)
        if rounds_products():
            return onto.add_(matmul(real, self.planes))
        return onto.flatten(0, -3).baddbmm_(real.flatten(0, -3), self.planes.flatten(0, -3)).view_as(onto)

    def gains(self, matrices: Tensor) -> Tensor:
        """Projection back: each source's gain to the first microphone, (..., freq, source, 1)."""
        return (self.colour[..., :1, :].mT.to(matrices.dtype) * inverse(matrices)).sum(-2).unsqueeze(-1)

    def outputs(self, matrices: Tensor) -> Tensor:
        """The sources as the first microphone hears them, complex (..., source, freq, frames)."""
        return from_planes(self.demix(self.gains(matrices) * matrices)).transpose(-3, -2)

    def energies(self, matrices: Tensor) -> Tensor:
        """The energy of `outputs`."""
        return plane_energy(self.demix(self.gains(matrices) * matrices)).transpose(-3, -2)

    def covariance(self, weights: Tensor) -> Tensor:
        """The sum over frames of weight x x^H, for weights that broadcast to (..., freq, frames)."""
        total = plane_outer(self.planes * weights.unsqueeze(-2), self.planes).to(torch.complex128)
        # The sum's rounding alone can make it indefinite when the channels are copies.
        return load_diagonal(total, max(1e-7, 50 * torch.finfo(self.planes.dtype).eps), 1e-12)

    def fit(self, targets: Tensor) -> Tensor:
        """The matrices whose outputs are nearest to complex (..., source, freq, frames) `targets`."""
        correlation = plane_outer(to_planes(targets.transpose(-3, -2)), self.planes)
        return product(correlation, inverse(load_diagonal(self.gram, 1e-6, 1e-6)))

    def hpss_start(self) -> Tensor:
        """Matrices that imitate one-channel HPSS: row 0 is harmonic and row 1 percussive in every bin."""
        energies = energy(self.reference)
        harmonic = self.reference * steady_share(energies, energies, KERNEL_SIZE, self.item_frames)
        fitted = unit_rows(self.fit(torch.stack([harmonic, self.reference - harmonic], -3)))
        return fitted + 1e-3 * self.identity()  # keeps them invertible where the bin is empty

    def steadiest(self, matrices: Tensor) -> Tensor:
        """1 for every source but the most percussive, as (..., 1, source)."""
        energies = self.energies(matrices).detach()
        shares = steady_share(energies, energies, KERNEL_SIZE, self.frames)
        by_energy = (energies * shares).sum((-2, -1)) / (energies.sum((-2, -1)) + 1e-20)
        steady = by_energy + mean_over_time(shares, self.frames).mean((-2, -1))
        drums = steady.argmin(-1, keepdim=True)
        return (torch.arange(steady.shape[-1], device=drums.device) != drums).to(steady.dtype).unsqueeze(-2)

    def reassign(self, matrices: Tensor, harmonic: Tensor) -> Tensor:
        """For each frequency, how much of each source a (..., freq, frames) estimate of the harmonic part holds.

        Demixing always yields two sources, even in a band where one instrument plays alone. This returns such a
        band to one part, and undoes bands that were exchanged.
        """
        outputs = self.outputs(matrices)
        overlap = (outputs.conj() * harmonic.unsqueeze(-3)).real.sum(-1) + 1e-12
        held = (overlap / (energy(outputs).sum(-1) + 2e-12)).clamp(0, 1).mT
        return soft_mask(held, 1 - held, 3.0)

    def finish(self, matrices: Tensor, shares: Tensor | None, *, reassign: bool = False) -> Demixing:
        """`shares` (..., freq or 1, source) is each source's share in the harmonic part; `None` is source 0 alone."""
        if shares is None:
            shares = eye_like(self.colour).real[:1].to(self.planes.dtype)
        if reassign:
            energies, steady = self.energies(matrices), shares.mT.unsqueeze(-1)
            parts = (energies * steady).sum(-3), (energies * (1 - steady)).sum(-3)
            shares = self.reassign(matrices, self.reference * steady_share(*parts, KERNEL_SIZE, self.item_frames))
        matrices = matrices.to(torch.complex128)
        mixing, matrices = self.colour @ inverse(matrices), matrices @ self.whitener
        return Demixing(matrices.to(self.dtype), ((mixing * shares.unsqueeze(-2)) @ matrices).to(self.dtype))
