"""The result of a multichannel method, and the way from it back to the microphones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.checks import HPSSError
from ..ops.layer import Separation
from ..ops.matrices import inverse, product
from ..ops.precision import float64_device
from .checks import check_spectrogram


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
