"""What each trainable method minimises. Each module takes (2, batch, time) parts and the step, and gives a loss."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..hpss.learned import LearnedHPSS
from ..hpss.neural.estimate import corrected, first_estimate, refined
from ..hpss.neural.layer import NeuralHPSS
from ..ops.levels import peak_scale
from ..ops.losses import sdr_loss

_WINDOW_SECONDS = 0.75
_TREBLE_WEIGHT = 0.15
_CLIPS_PER_MAGNITUDE_CLIP = 32


class LearnedLoss(nn.Module):
    def __init__(self, model: LearnedHPSS) -> None:
        super().__init__()
        self.model = model

    def forward(self, parts: Tensor, step: int) -> Tensor:
        return sdr_loss(self.model(parts.sum(0)), parts.unbind())


class NeuralLoss(nn.Module):
    """`waveform_loss`. Now and then a clip's phases are hidden, so that the functional form works on magnitudes."""

    def __init__(self, model: NeuralHPSS, precision: torch.dtype) -> None:
        super().__init__()
        self.model, self.precision = model, precision

    def forward(self, parts: Tensor, step: int) -> Tensor:
        parts = parts / peak_scale(parts.sum(0), 1)
        mixture, stft = parts.sum(0), self.model.stft
        clips = torch.arange(len(mixture), device=mixture.device) + step * len(mixture)
        has_phase = (clips % _CLIPS_PER_MAGNITUDE_CLIP != _CLIPS_PER_MAGNITUDE_CLIP - 1)[:, None, None]
        spectrogram = stft.forward(mixture)
        estimate = first_estimate(spectrogram, self.model.network, has_phase=has_phase, precision=self.precision)
        percussive = corrected(spectrogram, *estimate)
        if self.model.refiner is not None:
            estimate = refined(spectrogram, *estimate, self.model.refiner, None, self.precision, self.model.ringing)
            percussive = torch.where(has_phase, corrected(spectrogram, *estimate), percussive)
        return waveform_loss(stft.inverse(percussive, mixture.shape[-1]) - parts[1], mixture, self.model.sample_rate)


def waveform_loss(error: Tensor, mixture: Tensor, sample_rate: int) -> Tensor:
    """The error in decibels, window by window as museval takes it.

    A second term hears the error through a treble boost, or cymbals would be too quiet to count.
    """
    windows = max(1, round(mixture.shape[-1] / (_WINDOW_SECONDS * sample_rate)))
    treble = error_db(_treble(error), _treble(mixture), windows)
    return (1 - _TREBLE_WEIGHT) * error_db(error, mixture, windows) + _TREBLE_WEIGHT * treble


def error_db(error: Tensor, mixture: Tensor, windows: int) -> Tensor:
    """The mean level of `error` against `mixture`, levelling off at -35 dB. It is finite where a part is silent."""

    def energies(x: Tensor) -> Tensor:
        return x[..., : x.shape[-1] // windows * windows].square().unflatten(-1, (windows, -1)).mean(-1)

    heard = energies(mixture)
    heard = heard + 0.05 * heard.mean(-1, keepdim=True) + 1e-10
    return 10 * (energies(error) / heard + 3e-4).log10().mean()


def _treble(x: Tensor) -> Tensor:
    return x - 0.9 * pad(x, (1, -1))
