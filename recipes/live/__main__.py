"""Train the network of `StreamingHPSS(mode="neural")`. The same command goes on from the last checkpoint."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hpss.evaluation.sdr import windowed_sdr
from torch_hpss.hpss.neural.network import Prediction
from torch_hpss.hpss.streaming.neural.memory import Memory
from torch_hpss.hpss.streaming.neural.network import LOOKAHEADS, LiveNetwork
from torch_hpss.hpss.streaming.neural.step import Step
from torch_hpss.training.losses import waveform_loss
from torch_hpss.training.synthesis.material import validation_songs
from torch_hpss.training.synthesis.signals import RATE

from ..learner import Learner
from ..run import Run, parser_for
from .clips import batches
from .start import starting_network

_HOP = 512
_TURNS = (6, 6, 2, 6, 6, 0, 6)
"""Steps take these lookaheads in turn."""
_STEPS_PER_MAGNITUDE_STEP = 50
"""Now and then phases are hidden, so that the functional form also works on magnitudes."""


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
    parser = parser_for("live", __doc__, steps=8500, learning_rate=2e-3)
    parser.add_argument("--bfloat16", action="store_true", help="twice as fast on a CPU that has it")
    run, learner = Run(parser, arguments), Learner(starting_network(), "live")
    songs = validation_songs(run.unseen, run.validation_songs)
    run.train(
        learner,
        batches,
        partial(loss, precision=torch.bfloat16 if run.given.bfloat16 else torch.float32),
        lambda network: {f"lookahead {frames}": score(network, songs, frames) for frames in LOOKAHEADS},
    )
    run.write("live", learner.average)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
