"""Tune version 2's first network and refiner together. The same command goes on from the last checkpoint."""

from statistics import fmean

import torch
from torch import Tensor, nn

from torch_hpss import NeuralHPSS
from torch_hpss.hpss.neural.estimate import corrected, first_estimate, refined
from torch_hpss.ops.levels import energy, peak_scale
from torch_hpss.training.losses import error_db, waveform_loss
from torch_hpss.training.synthesis.signals import RATE

from ..learner import Learner
from ..run import Run, parser_for
from .clips import batches, validation_sets

_MIDDLE_HERTZ, _MIDDLE_WEIGHT = (344, 5000), 0.2
"""The band that listeners hear best is too quiet to count in the whole error, so it gets a term of its own."""
_FIRST_STAGE_WEIGHT = 0.15
"""The first network also serves alone, on magnitudes."""
_CROSS_ENTROPY_WEIGHT = 15.0
"""A mask that is sure and wrong, as on a kick that it takes for a bass, gets no gradient from an error in dB."""
_CLIPS_PER_MAGNITUDE_CLIP = 40
_TUNED_SHARE = 0.5
"""The result is the mean of version 2's weights and the tuned ones, which alone do worse on real songs."""


class BothStages(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layer = NeuralHPSS(sample_rate=RATE, version=2, frozen=False)
        assert layer.refiner is not None
        self.stft, self.network, self.refiner = layer.stft, layer.network, layer.refiner

    def hidden_matrices(self) -> list[Tensor]:
        return self.network.hidden_matrices() + self.refiner.hidden_matrices()

    def forward(self, mixture: Tensor, has_phase: Tensor | float = 1.0) -> list[Tensor]:
        """The percussive part after each stage, and then the first stage's mask."""
        spectrogram = self.stft.forward(mixture)
        first = first_estimate(spectrogram, self.network, has_phase=has_phase)
        # A gradient through the search for repeats is costly, and says little.
        with self.refiner.register_forward_pre_hook(
            lambda _, x: (x[0]._replace(repeats=x[0].repeats.detach()), *x[1:])
        ):
            second = refined(spectrogram, *first, self.refiner)
        return [*(self.stft.inverse(corrected(spectrogram, *x), mixture.shape[-1]) for x in (first, second)), first[0]]


def loss(stages: BothStages, parts: Tensor, step: int) -> Tensor:
    """Of (part, item, time)."""
    parts = parts / peak_scale(parts.sum(0), 1)
    mixture, clips = parts.sum(0), torch.arange(parts.shape[1]) + step * parts.shape[1]
    has_phase = (clips % _CLIPS_PER_MAGNITUDE_CLIP > 0)[:, None]
    first, second, mask = stages(mixture, has_phase[..., None].float())
    error = torch.where(has_phase, second, first) - parts[1]
    # What a filter has taken out of the middle band must not count as much as music does.
    middle = error_db(_middle(error), _middle(mixture) + 0.03 * mixture, windows=5)
    whole = torch.lerp(waveform_loss(error, mixture, RATE), middle, _MIDDLE_WEIGHT)
    both = torch.lerp(whole, waveform_loss(first - parts[1], mixture, RATE), _FIRST_STAGE_WEIGHT)
    return both + _CROSS_ENTROPY_WEIGHT * _cross_entropy(mask, *stages.stft.forward(parts))


def _cross_entropy(mask: Tensor, harmonic: Tensor, percussive: Tensor) -> Tensor:
    """Against the best mask, with each bin weighted by its share of the clip's energy."""
    energies = energy(mixture := harmonic + percussive)
    drums = torch.minimum((percussive * mixture.conj()).real.relu(), energies)
    terms = drums * (mask + 1e-6).log() + (energies - drums) * (1 - mask + 1e-6).log()
    return -(terms.sum((1, 2)) / (energies.sum((1, 2)) + 1e-6)).mean()


def _middle(x: Tensor) -> Tensor:
    hertz = torch.fft.rfftfreq(x.shape[-1], 1 / RATE)
    return torch.fft.irfft(torch.fft.rfft(x) * ((hertz >= _MIDDLE_HERTZ[0]) & (hertz < _MIDDLE_HERTZ[1])), x.shape[-1])


@torch.no_grad()
def score(stages: BothStages, songs: list[Tensor]) -> float:
    """The mean, in dB, of the drums over their error; or where there are none, of the song over it. At most 40."""
    ratios = []
    for parts in songs:
        parts = parts / peak_scale(parts.sum(0), 1)
        error, signal = stages(parts.sum(0))[1] - parts[1], parts[1] if parts[1].any() else parts[0]
        ratios.append(float(-10 * (error.square().sum() / signal.square().sum() + 1e-4).log10()))
    return fmean(ratios)


def main(arguments: list[str] | None = None) -> None:
    run = Run(parser_for("joint", __doc__, steps=2600, learning_rate=6e-4), arguments)
    learner, songs = Learner(BothStages(), "joint"), validation_sets(run.unseen, run.validation_songs)
    run.train(learner, batches, loss, lambda stages: {kind: score(stages, made) for kind, made in songs.items()})
    result = BothStages().requires_grad_(False)
    for start, tuned in zip(result.parameters(), learner.average.parameters()):
        start.lerp_(tuned, _TUNED_SHARE)
    run.write("neural", result.network)
    run.write("refiner", result.refiner)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
