"""Train both networks of `neural` further, from version 2. The same command goes on from the last checkpoint."""

import argparse
import sys
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

from torch_hpss import NeuralHPSS
from torch_hpss.hpss.neural.estimate import corrected, first_estimate, refined
from torch_hpss.ops.levels import peak_scale
from torch_hpss.runs.config import load_config
from torch_hpss.training.losses import error_db, waveform_loss
from torch_hpss.training.synthesis.corpus import Corpus
from torch_hpss.training.synthesis.material import validation_studio
from torch_hpss.training.synthesis.signals import RATE
from torch_hpss.training.synthesis.songs import Studio

from ..learner import Learner
from .clips import batches, validation_sets

_MIDDLE_HERTZ, _MIDDLE_WEIGHT = (344, 5000), 0.2
"""The band that listeners hear best is too quiet to count in the whole error, so it gets a term of its own."""
_FIRST_STAGE_WEIGHT = 0.15
"""The first network also serves alone, on magnitudes."""
_CLIPS_PER_MAGNITUDE_CLIP = 40
_SAVE_EVERY, _VALIDATE_EVERY, _VALIDATION_SONGS = 100, 1000, 30


class BothStages(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layer = NeuralHPSS(sample_rate=RATE, version=2, frozen=False)
        assert layer.refiner is not None
        self.stft, self.network, self.refiner = layer.stft, layer.network, layer.refiner

    def hidden_matrices(self) -> list[Tensor]:
        return self.network.hidden_matrices() + self.refiner.hidden_matrices()

    def forward(self, mixture: Tensor, has_phase: Tensor | float = 1.0) -> list[Tensor]:
        """The percussive part after each stage."""
        spectrogram = self.stft.forward(mixture)
        first = first_estimate(spectrogram, self.network, has_phase=has_phase)
        # A gradient through the search for repeats is costly, and says little.
        with self.refiner.register_forward_pre_hook(
            lambda _, x: (x[0]._replace(repeats=x[0].repeats.detach()), *x[1:])
        ):
            second = refined(spectrogram, *first, self.refiner)
        return [self.stft.inverse(corrected(spectrogram, *x), mixture.shape[-1]) for x in (first, second)]


def loss(stages: BothStages, parts: Tensor, step: int) -> Tensor:
    """Of (part, item, time)."""
    parts = parts / peak_scale(parts.sum(0), 1)
    mixture, clips = parts.sum(0), torch.arange(parts.shape[1]) + step * parts.shape[1]
    has_phase = (clips % _CLIPS_PER_MAGNITUDE_CLIP > 0)[:, None]
    first, second = stages(mixture, has_phase[..., None].float())
    error = torch.where(has_phase, second, first) - parts[1]
    # What a filter has taken out of the middle band must not count as much as music does.
    middle = error_db(_middle(error), _middle(mixture) + 0.03 * mixture, windows=5)
    whole = torch.lerp(waveform_loss(error, mixture, RATE), middle, _MIDDLE_WEIGHT)
    return torch.lerp(whole, waveform_loss(first - parts[1], mixture, RATE), _FIRST_STAGE_WEIGHT)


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
    parser = argparse.ArgumentParser(prog="python -m recipes.joint", description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True, help="for the checkpoint")
    parser.add_argument("--config", type=Path, default=Path(__file__).parent.parent / "refiner/config.yaml")
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--learning-rate", type=float, default=8e-4, help="it falls to 0 over the last 40%% of steps")
    given = parser.parse_args(arguments)
    if (section := load_config(given.config).train.corpus) is None:
        parser.error(f"{given.config}: has no train.corpus")
    given.out.mkdir(parents=True, exist_ok=True)
    learner, checkpoint = Learner(BothStages(), "joint"), given.out / "checkpoint.safetensors"
    learner.resume(checkpoint)
    songs = validation_sets(validation_studio(given.corpus, section), min(_VALIDATION_SONGS, section.validation_songs))
    studio = Studio(Corpus(given.corpus, section.held_out), section.soundfonts, synthetic=section.synthesisers)

    def validate() -> None:
        scores = {kind: round(score(learner.average, made), 2) for kind, made in songs.items()}
        learner.history.append([learner.step, *scores.values()])
        print(f"step {learner.step}: {scores}", file=sys.stderr, flush=True)

    if learner.step == 0:
        validate()
    losses = []
    for step, parts in zip(range(learner.step, given.steps), batches(studio, learner.step)):
        losses.append(learner.learn(loss(learner.network, parts, step), given.learning_rate, given.steps))
        if learner.step % _VALIDATE_EVERY == 0 or learner.step == given.steps:
            validate()
        if learner.step % _SAVE_EVERY == 0 or learner.step == given.steps:
            print(f"step {learner.step}: loss {fmean(losses):.2f}", file=sys.stderr, flush=True)
            losses.clear()
            learner.save(checkpoint)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
