"""Train the refiner behind the first network of `neural`. The same command goes on from the last checkpoint."""

import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean

import torch

from torch_hpss import NeuralHPSS, jobs
from torch_hpss.hpss.neural.refiner.network import Refiner
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import RATE

from ..fitting import kept
from ..learner import Learner
from ..run import Run, parser_for
from .clips import Clips, joined, training_clips, validation_clips, varied
from .learning import gain, loss

_BATCH_SIZE, _CROP_FRAMES = 6, 320
_SHARD_CLIPS, _STEPS_A_SHARD, _SHARDS_IN_PLAY = 100, 125, 100
"""Fresh clips are made as training goes, and the newest 10,000 are drawn from."""
_VALIDATE_EVERY = 1000
_DRUM_GAINS = {"faint drums": 0.18, "no drums": 0.0}
"""A fifth of the validation songs are also mixed in these ways."""


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for("refiner", __doc__, steps=16_000, learning_rate=2e-3)
    parser.add_argument(
        "--weights", type=Path, help="a file from `train`, whose first network replaces the shipped one"
    )
    parser.add_argument("--first-shards", type=int, default=20, help="how many files of clips to make before starting")
    run = Run(parser, arguments)
    given, section, studio, unseen = run.given, run.section, run.studio, run.unseen
    layer = (
        jobs.load_weights(given.weights, sample_rate=RATE) if given.weights else NeuralHPSS(sample_rate=RATE, version=1)
    )
    if not isinstance(layer, NeuralHPSS):
        parser.error(f"{given.weights}: these weights are not for the method 'neural'")
    checkpoint = given.out / "refiner.safetensors"

    def stored(name: str, make: Callable[[], Iterable[Clips]]) -> list[Clips]:
        tensors = kept(given.out / f"{name}.safetensors", lambda: joined(list(make()))._asdict())
        return list(map(Clips._make, zip(*(tensors[field].split(1) for field in Clips._fields))))

    def shard(number: int) -> list[Clips]:
        return stored(f"clips-{number}", lambda: islice(training_clips(studio, layer, f"shard {number}"), _SHARD_CLIPS))

    songs = {"usual": stored("usual", partial(validation_clips, unseen, layer, section.validation_songs))}
    for name, drums in _DRUM_GAINS.items():
        songs[name] = stored(name, partial(validation_clips, unseen, layer, -(-section.validation_songs // 5), drums))
    learner = Learner(Refiner(), "refiner")
    learner.resume(checkpoint)
    # On a new machine, the older shards are not made again.
    newest = learner.step // _STEPS_A_SHARD + given.first_shards
    numbers = [
        n for n in range(newest) if n >= newest - given.first_shards or (given.out / f"clips-{n}.safetensors").exists()
    ]
    clips = deque((clip for number in numbers for clip in shard(number)), _SHARDS_IN_PLAY * _SHARD_CLIPS)
    losses = []
    while learner.step < given.steps:
        rng = Rng(learner.step)
        batch = varied(joined(rng.choices(clips, k=_BATCH_SIZE)), rng, _CROP_FRAMES)
        losses.append(learner.learn(loss(learner.network, batch), given.learning_rate, given.steps))
        if learner.step % _VALIDATE_EVERY == 0 or learner.step == given.steps:
            gains = {name: round(gain(learner.average, mixes), 3) for name, mixes in songs.items()}
            learner.history.append([learner.step, *gains.values()])
            print(f"step {learner.step}: loss {fmean(losses):.2f}, gains in dB {gains}", file=sys.stderr, flush=True)
            losses.clear()
        if learner.step % _STEPS_A_SHARD == 0 or learner.step == given.steps:
            learner.save(checkpoint)
        if learner.step % _STEPS_A_SHARD == 0 and learner.step < given.steps:
            clips += shard(learner.step // _STEPS_A_SHARD + given.first_shards - 1)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
