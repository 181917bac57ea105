"""Masks that remember something from one iteration to the next, and the one that a separator steers."""

from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ...ops import checks
from ...ops.levels import energy
from ...ops.stft import STFT
from ..guides import GuidingLayer, NetworkGuide
from ..recording import Recording
from .masks import PairModel, variance_masks


class Memory(NamedTuple):
    """It travels in TFMBSS's state and not in the mask, so that a checkpoint can run a step again."""

    harmonic: Tensor | None = None
    """An estimate of the first microphone's harmonic part, if the mask has one. It gives the start and the labels."""
    own: tuple[Tensor, ...] = ()
    """Whatever else the mask keeps."""


@runtime_checkable
class MaskWithState(Protocol):
    def use_guide(self, separator: GuidingLayer) -> None:
        """Take the one-channel separator to go by, which is for the audio's sample rate."""

    def first_memory(self, recording: Recording, stft: STFT) -> Memory:
        """From the mixture alone. It is asked for only with `init="hpss"`."""

    def next_memory(self, recording: Recording, stft: STFT, index: int, matrices: Tensor, memory: Memory) -> Memory:
        """Before iteration `index`, which starts from `matrices`."""

    def from_memory(self, energies: Tensor, frames: Tensor | None, memory: Memory) -> Tensor:
        """The mask for sources with these (..., source, freq, frames) energies."""


class NeuralMask(nn.Module):
    """The exclusive mask with a separator in place of HPSS: the network of `neural`, or a user's layer.

    That costs as much as dozens of iterations, so it hears the sources once in every `refresh` of them.
    """

    pair_only = True
    separator: GuidingLayer

    def __init__(self, *, refresh: int = 20) -> None:
        super().__init__()
        self.refresh = checks.check_int("refresh", refresh)

    def use_guide(self, separator: GuidingLayer) -> None:
        self.separator = separator

    def first_memory(self, recording: Recording, stft: STFT) -> Memory:
        return Memory(NetworkGuide(recording, stft, self.separator).from_mixture())

    def next_memory(self, recording: Recording, stft: STFT, index: int, matrices: Tensor, memory: Memory) -> Memory:
        """Apply the guide to both sources. The first keeps its harmonic part, and the second its percussive one."""
        if index % self.refresh:
            return memory
        outputs = recording.outputs(matrices)
        harmonic = NetworkGuide(recording, stft, self.separator).harmonic_parts(outputs)
        kept = torch.stack([harmonic[..., 0, :, :], outputs[..., 1, :, :] - harmonic[..., 1, :, :]], -3)
        return Memory(harmonic.sum(-3), energy(kept).unbind(-3))

    def from_memory(self, energies: Tensor, frames: Tensor | None, memory: Memory) -> Tensor:
        return self.for_pair(memory).on_sources(energies, frames)

    def for_pair(self, memory: Memory) -> PairModel:
        return PairModel(variance_masks, memory.own)
