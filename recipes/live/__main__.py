"""Train the network of `StreamingHPSS(mode="neural")`. The same command goes on from the last checkpoint."""

import argparse
import sys
from pathlib import Path
from statistics import fmean

import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from torch_hpss.evaluation.sdr import windowed_sdr
from torch_hpss.hpss.neural.network import Prediction
from torch_hpss.hpss.streaming.neural.memory import Memory
from torch_hpss.hpss.streaming.neural.network import LOOKAHEADS, LiveNetwork
from torch_hpss.hpss.streaming.neural.step import Step
from torch_hpss.runs.config import load_config
from torch_hpss.training.losses import waveform_loss
from torch_hpss.training.synthesis.material import validation_songs, validation_studio
from torch_hpss.training.synthesis.signals import RATE

from ..learner import Learner
from .clips import Batches
from .start import starting_network

_HOP = 512
_TURNS = (6, 6, 2, 6, 6, 0, 6)
"""Steps take these lookaheads in turn."""
_STEPS_PER_MAGNITUDE_STEP = 50
"""Now and then phases are hidden, so that the functional form also works on magnitudes."""
_SAVE_EVERY, _VALIDATE_EVERY, _VALIDATION_SONGS = 250, 1000, 40


def loss(network: LiveNetwork, parts: Tensor, number: int, precision: torch.dtype) -> Tensor:
    """Of step `number`, on (part, item, time)."""

    def predict(features: Tensor, memory: Memory, lookahead: int) -> Prediction:
        return Prediction(*(output.float() for output in network(features.to(precision), memory, lookahead)))

    step, mixture, memory = Step(_TURNS[number % len(_TURNS)], _HOP, parts), parts.sum(0), Memory()
    has_phase = float((number + 1) % _STEPS_PER_MAGNITUDE_STEP > 0)
    found = step.synthesise(*step.estimate(predict, step.analyse(mixture, memory), memory, has_phase), memory)
    return waveform_loss(found[:, step.delay :] - parts[1, :, : -step.delay], mixture[:, : -step.delay], RATE)


@torch.no_grad()
def score(network: LiveNetwork, songs: list[Tensor], lookahead: int) -> float:
    """The mean SDR of both parts over `songs`, each (part, time)."""
    step, scores = Step(lookahead, _HOP, songs[0]), []
    for parts in songs:
        mixture = parts.sum(0)
        percussive = step(network, pad(mixture, (0, step.delay))[None], Memory())[0, step.delay :]
        found = torch.stack([mixture - percussive, percussive])
        scores.append(windowed_sdr(parts[:, None], found[:, None], RATE).nanquantile(0.5, dim=1))
    return float(torch.stack(scores).nanmean())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.live", description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True, help="for the checkpoint and the weights")
    parser.add_argument("--config", type=Path, default=Path(__file__).parent.parent / "refiner/config.yaml")
    parser.add_argument("--steps", type=int, default=8500)
    parser.add_argument("--learning-rate", type=float, default=2e-3)
    parser.add_argument("--bfloat16", action="store_true", help="twice as fast on a CPU that has it")
    given = parser.parse_args(arguments)
    if (section := load_config(given.config).train.corpus) is None:
        parser.error(f"{given.config}: has no train.corpus")
    given.out.mkdir(parents=True, exist_ok=True)
    learner, checkpoint = Learner(starting_network(), "live"), given.out / "checkpoint.safetensors"
    learner.resume(checkpoint)
    songs = validation_songs(validation_studio(given.corpus, section), min(_VALIDATION_SONGS, section.validation_songs))
    batches = DataLoader(Batches(given.corpus, section, learner.step), None, num_workers=1, prefetch_factor=8)
    precision, losses = torch.bfloat16 if given.bfloat16 else torch.float32, []
    for number, parts in zip(range(learner.step, given.steps), batches):
        losses.append(learner.learn(loss(learner.network, parts, number, precision), given.learning_rate, given.steps))
        if learner.step % _VALIDATE_EVERY == 0 or learner.step == given.steps:
            scores = {lookahead: round(score(learner.average, songs, lookahead), 3) for lookahead in LOOKAHEADS}
            learner.history.append([learner.step, *scores.values()])
            print(f"step {learner.step}: SDR by lookahead {scores}", file=sys.stderr, flush=True)
        if learner.step % _SAVE_EVERY == 0 or learner.step == given.steps:
            print(f"step {learner.step}: loss {fmean(losses):.2f}", file=sys.stderr, flush=True)
            losses.clear()
            learner.save(checkpoint)
    save_file({name: x.half() for name, x in learner.average.state_dict().items()}, given.out / "live.safetensors")


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
