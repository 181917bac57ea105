"""The live network on a whole spectrogram, (..., freq, frames), with silence either side of it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.checks import Scalar
from ....ops.damping import may_get_gradient, with_scaled_gradient
from ....ops.levels import FLOOR
from ....ops.stft import real_ends
from ...neural.features import total_energy
from .estimate import Estimator
from .memory import Memory
from .network import LiveNetwork

_HUSH = 5e-3
"""The share of the loudest frame's energy under which gradients are damped."""


def estimate_percussive(
    spectrogram: Tensor, network: LiveNetwork, lookahead: int, *, has_phase: Scalar, damped: bool
) -> tuple[Tensor, Tensor]:
    """A mask and a correction of its lowest bins, as `neural` gives them."""
    *batch, bins, count = spectrogram.shape
    rows = spectrogram.mT.reshape(spectrogram.shape[:-2].numel(), count, bins)
    if damped and may_get_gradient(rows):
        energies = total_energy(rows.detach())
        share = energies / (_HUSH * energies.amax(1, keepdim=True) + FLOOR)
        rows = with_scaled_gradient(rows, share.clamp_max(1).square())
    estimator = Estimator(lookahead, rows.real)
    rows = torch.complex(*(pad(part, (0, 0, 0, estimator.future)) for part in (rows.real, rows.imag)))
    _, mask, correction = (x[:, estimator.future :] for x in estimator(network, rows, Memory(), has_phase))
    correction = real_ends(correction, 2 * (bins - 1))
    return mask.reshape(*batch, count, bins).mT, correction.reshape(*batch, *correction.shape[1:]).mT
