"""The mask that a one-channel separator steers."""

import torch
from torch import Tensor

from ...ops import checks
from ...ops.levels import energy
from ...ops.stages import Extent
from ...ops.stft import STFT
from ..guides import GuidingLayer, NetworkGuide
from ..recording import Recording
from ..variances import Averages, Pair
from .masks import EnergyMask, Memory, PairModel, variance_masks


class NeuralMask(EnergyMask):
    """The exclusive mask with a separator in place of HPSS: the network of `neural`, or a user's layer.

    That costs as much as dozens of iterations, so it hears the sources once in every `refresh` of them.
    """

    pair_only = True
    separator: GuidingLayer

    def __init__(self, *, refresh: int = 20) -> None:
        super().__init__()
        self.refresh = checks.check_int("refresh", refresh)

    def first_memory(self, recording: Recording, stft: STFT) -> Memory:
        """From the mixture alone."""
        return Memory(NetworkGuide(recording, stft, self.separator).from_mixture())

    def next_memory(self, recording: Recording, stft: STFT, matrices: Tensor) -> Memory:
        """Apply the guide to both sources. The first keeps its harmonic part, and the second its percussive one."""
        outputs = recording.outputs(matrices)
        harmonic = NetworkGuide(recording, stft, self.separator).harmonic_parts(outputs)
        kept = torch.stack([harmonic[..., 0, :, :], outputs[..., 1, :, :] - harmonic[..., 1, :, :]], -3)
        return Memory(harmonic.sum(-3), energy(kept).unbind(-3))

    def for_pair(self) -> PairModel:
        return PairModel(_guided_masks, None)


def _guided_masks(energies: Pair, extent: Extent, averages: Averages, _: None, first: Tensor, second: Tensor) -> Pair:
    return variance_masks(energies, extent, averages, (first, second))
