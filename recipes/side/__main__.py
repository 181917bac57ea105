"""Train the side network of `neural`. The same command goes on from the last checkpoint."""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hpss import NeuralHPSS
from torch_hpss.hpss.neural.side import SideNetwork, in_one_pass
from torch_hpss.ops.stft import STFT
from torch_hpss.training.losses import waveform_loss
from torch_hpss.training.synthesis.effects import equalise
from torch_hpss.training.synthesis.mixing import balance, narrowed
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import LENGTH, RATE, rms
from torch_hpss.training.synthesis.songs import Studio, SynthesisedSong

from ..joint.band import hard_song
from ..learner import Learner
from ..run import Run, newest_songs, parser_for, replayed
from .songs import in_stereo

_STFT = STFT(2048)
_BATCH_SIZE, _CLIP_SAMPLES = 4, 256 * 512
_FIRST_CLIPS, _CLIPS_IN_PLAY, _SONGS_IN_PLAY, _CLIPS_A_SONG = 100, 500, 100, 3


class Clips(NamedTuple):
    parts: Tensor
    """(item, part, channel, time)."""
    of_mid: Tensor
    """(item, 1, frames, freq): the percussive part of the mid."""


def with_mid(layer: NeuralHPSS, parts: Tensor) -> Clips:
    """One clip, from (part, channel, time)."""
    mid = parts.sum(0).mean(0)[None, None]
    return Clips(parts[None], layer.spectrograms(mid).percussive.mT)


def batches(layer: NeuralHPSS, studio: Studio, step: int) -> Iterator[Clips]:
    rng = Rng(f"side {step}")

    def song(number: int) -> SynthesisedSong:
        return in_stereo(hard_song(studio, f"side {step} {number}"), rng)

    clips = (with_mid(layer, _clip(songs, rng)) for songs in newest_songs(song, _CLIPS_A_SONG, _SONGS_IN_PLAY))
    return map(Clips._make, replayed(clips, rng, _BATCH_SIZE, _FIRST_CLIPS, _CLIPS_IN_PLAY))


def _clip(songs: Sequence[SynthesisedSong], rng: Rng) -> Tensor:
    song, start = rng.choice(songs), rng.randint(0, LENGTH - _CLIP_SAMPLES)
    if rng.chance(0.3):
        role, track = rng.choice(list(rng.choice(songs).pitched.items()))
        song = song._replace(pitched=song.pitched | {role: track})
    parts = balance(song, rng, slice(start, start + _CLIP_SAMPLES), drop=0.15)
    parts = np.stack([equalise(part, rng, 5.0) for part in parts])
    parts[:, 1] *= rng.choice([-1, 1]) * rng.choice([1, 1, rng.gain(-15, 3)])
    if rng.chance(0.1):
        parts[rng.randrange(2)] = 0
    mid, side = parts.sum(0)
    parts[:, 1] *= min(1, 1.2 * rms(mid) / (rms(side) + 1e-9))
    if rng.chance(0.25):
        parts = narrowed(parts.reshape(4, -1), rng).reshape(parts.shape)
    return _left_and_right(parts)


def _left_and_right(parts: np.ndarray) -> Tensor:
    mid, side = torch.from_numpy(parts / (10 * rms(parts.sum(0).ravel()) + 1e-6)).float().unbind(1)
    return torch.stack([mid + side, mid - side], 1)


def validation_clips(layer: NeuralHPSS, studio: Studio, songs: int) -> list[Clips]:
    rng = Rng("validation")
    made = (in_stereo(studio.song(f"validation {index}"), rng) for index in range(songs))
    return [with_mid(layer, _left_and_right(balance(song, rng))) for song in made]


def error(network: SideNetwork, clips: Clips) -> Tensor:
    """Of the percussive part. No clip has an inverted channel, so the network's mid is that of `with_mid`."""
    found = in_one_pass(_STFT.forward(clips.parts.sum(1)), lambda _: clips.of_mid.mT, network)
    return _STFT.inverse(found, clips.parts.shape[-1]) - clips.parts[:, 1]


def loss(network: SideNetwork, clips: Clips, _: int) -> Tensor:
    return waveform_loss(error(network, clips), clips.parts.sum(1), RATE)


@torch.no_grad()
def scores(songs: list[Clips], network: SideNetwork) -> dict[str, float]:
    """The drums over their error, in dB."""
    return {"drums": fmean(float(20 * (x.parts[:, 1].norm() / error(network, x).norm()).log10()) for x in songs)}


def main(arguments: list[str] | None = None) -> None:
    run = Run(parser_for("side", __doc__, steps=3000, learning_rate=4e-3), arguments)
    layer = NeuralHPSS(sample_rate=RATE, version=2)  # it errs on a mid as version 3 does, and need not be waited for
    learner = Learner(SideNetwork(), "side")
    songs = validation_clips(layer, run.unseen, run.validation_songs)
    run.train(learner, partial(batches, layer), loss, partial(scores, songs))
    run.write("side", learner.average)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
