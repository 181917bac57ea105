"""Train the ringing network of `neural`. The same command goes on from the last checkpoint."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import interpolate

from torch_hpss import NeuralHPSS
from torch_hpss.hpss.neural.estimate import first_estimate
from torch_hpss.hpss.neural.refiner.low_band import HOP, MEAN_SQUARE, WINDOW, low_waveform, membership
from torch_hpss.hpss.neural.refiner.network import what_is_heard
from torch_hpss.hpss.neural.refiner.ringing import RingingNetwork
from torch_hpss.ops.levels import energy, peak_scale
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import LENGTH, RATE
from torch_hpss.training.synthesis.songs import Studio, SynthesisedSong

from ..joint.band import hard_song
from ..joint.clips import hard_clip, validation_sets
from ..learner import Learner
from ..run import Run, newest_songs, parser_for, replayed

_BATCH_SIZE, _FIRST_CLIPS, _CLIPS_IN_PLAY = 12, 400, 5000
_SONGS_IN_PLAY, _CLIPS_A_SONG = 60, 2
_KICKS = {"any": 0.62, "ringing": 0.25, "dead": 0.13}
_STRETCHED_FRAMES = (416, 448, 480, 512, 540, 576, 640)
"""What a clip's 512 frames may become."""


class Clips(NamedTuple):
    """The first three are what the network takes."""

    parts: Tensor
    envelopes: Tensor
    moved: Tensor
    gain: Tensor
    """(item, frames): the gate's, in the low band."""
    truth: Tensor
    """(item, time): the low band of the drums."""
    upper_error: Tensor
    """(item, frames): the mean square of the error above the low band."""


@torch.no_grad()
def after_the_refiner(layer: NeuralHPSS, sources: Tensor) -> Clips:
    """One clip, from the true (harmonic, percussive) waveforms."""
    assert layer.refiner is not None
    sources, low = sources / peak_scale(sources.sum(0), 1), WINDOW // 2
    mixture, drums = layer.stft.forward(torch.stack([sources.sum(0), sources[1]]))[:, None, :, :-1]
    mask, correction = first_estimate(mixture, layer.network)
    moved, gains = layer.refiner(heard := what_is_heard(mixture, mask, correction))
    error = energy(mixture * mask * (membership(mixture).T @ gains) - drums)[:, low:].sum(1) * MEAN_SQUARE
    return Clips(heard.parts, heard.envelopes, moved, gains[:, 0], low_waveform(drums[:, :low]), error)


def batches(layer: NeuralHPSS, studio: Studio, step: int) -> Iterator[Clips]:
    rng = Rng(f"ringing {step}")

    def song(number: int) -> SynthesisedSong:
        return hard_song(studio, f"ringing {step} {number}", kick=rng.weighted(_KICKS))

    mixes = (hard_clip(songs, rng, LENGTH) for songs in newest_songs(song, _CLIPS_A_SONG, _SONGS_IN_PLAY))
    clips = (after_the_refiner(layer, torch.from_numpy(mix).float()) for mix in mixes)
    for batch in replayed(clips, rng, _BATCH_SIZE, _FIRST_CLIPS, _CLIPS_IN_PLAY):
        frames = rng.choice(_STRETCHED_FRAMES)
        yield Clips(*(_stretched(x, frames) for x in batch))


def _stretched(x: Tensor, frames: int) -> Tensor:
    """A waveform or an envelope, as if played at another speed."""
    if x.shape[-1] > max(_STRETCHED_FRAMES):
        return torch.fft.irfft(torch.fft.rfft(x, norm="forward"), frames * HOP, norm="forward")
    return interpolate(x.reshape(len(x), -1, x.shape[-1]), frames, mode="linear").reshape(*x.shape[:-1], frames)


def errors(clips: Clips, change: Tensor | float) -> Tensor:
    """(item, frames): the mean square of the error over the whole spectrum."""
    percussive = (clips.parts[:, 1] + clips.moved + change).unflatten(1, (-1, HOP)) * clips.gain[..., None]
    return (percussive - clips.truth.unflatten(1, (-1, HOP))).square().mean(-1) + clips.upper_error


def loss(network: RingingNetwork, clips: Clips, _: int) -> Tensor:
    """A small power of the error in place of its logarithm, so that the worst clips count for more."""
    error, heard = (
        x.unflatten(1, (4, -1)).mean(-1) for x in (errors(clips, network(*clips[:3])), clips.envelopes.sum((1, 2)))
    )
    return 50 * (error / (heard + 0.05 * heard.mean(-1, keepdim=True) + 1e-10) + 1e-3).pow(0.2).mean()


@torch.no_grad()
def gains(sets: dict[str, list[Clips]], network: RingingNetwork) -> dict[str, float]:
    """For each kind of song, the mean number of decibels by which the error falls."""

    def gain(clips: Clips) -> float:
        return float(10 * (errors(clips, 0.0).sum() / errors(clips, network(*clips[:3])).sum()).log10())

    return {kind: fmean(map(gain, songs)) for kind, songs in sets.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for("ringing", __doc__, steps=3000, learning_rate=6e-3)
    parser.add_argument("--behind", type=Path, help="the output of recipes.joint, in place of the shipped networks")
    run, layer = Run(parser, arguments), NeuralHPSS(sample_rate=RATE, version=3)
    for network, name in (("network", "neural"), ("refiner", "refiner")) if run.given.behind else ():
        layer.get_submodule(network).load_state_dict(load_file(run.given.behind / f"{name}.safetensors"))
    learner = Learner(RingingNetwork(), "ringing")
    songs = validation_sets(run.unseen, run.validation_songs)
    sets = {kind: [after_the_refiner(layer, x) for x in songs[kind]] for kind in ("usual", "ringing kick", "muffled")}
    run.train(learner, partial(batches, layer), loss, partial(gains, sets))
    run.write("ringing", learner.average)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
