"""The network that finds drum hits."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_hpss.drums.network import DrumNetwork, Prediction
from torch_hpss.drums.seeds import DRUMS
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.songs import Studio

from ..fitting import Tensors, drawn, fit
from .clips import Clips, as_clip, mix, recoloured
from .labelled import labelled_song

SHARDS, STEPS = 30, 5000
_SONGS_A_SHARD, _BATCH_SIZE = 100, 8
_OTHER_SOUNDS_WEIGHT, _LEVEL_WEIGHT = 0.3, 0.03


def shard(studio: Studio, number: int) -> Tensors:
    """Each song is mixed twice: with its own band, and with that of another song."""
    songs = [labelled_song(studio, f"drums {number} {index}") for index in range(_SONGS_A_SHARD)]
    songs += [own._replace(song=own.song._replace(pitched=x.song.pitched)) for own, x in zip(songs, songs[::-1])]
    clips = [as_clip(mix(song, Rng(f"mix {number} {index}"))) for index, song in enumerate(songs)]
    return dict(zip(Clips._fields, map(torch.cat, zip(*clips))))


def loss(found: Prediction, clips: Clips) -> Tensor:
    errors = clips.counted * functional.binary_cross_entropy_with_logits(found.odds, clips.onsets, reduction="none")
    errors = errors.mean((0, 1))
    # Effects change a drum's level by an unknown gain, so what counts most is its strokes against one another.
    struck, too_loud = clips.onsets[..., : len(DRUMS)], found.levels - clips.levels
    common = (struck * too_loud).sum(1, keepdim=True) / (struck.sum(1, keepdim=True) + 1e-6)
    of_levels = (struck * ((too_loud - common).abs() + 0.3 * common.abs())).sum() / (struck.sum() + 1)
    return errors[: len(DRUMS)].sum() + _OTHER_SOUNDS_WEIGHT * errors[len(DRUMS) :].sum() + _LEVEL_WEIGHT * of_levels


def train(shards: list[Tensors], steps: int) -> DrumNetwork:
    network, rng = DrumNetwork(), Rng(0)

    def step() -> Tensor:
        clips = Clips(**drawn(shards, rng, _BATCH_SIZE))
        return loss(network(recoloured(clips.features)), clips)

    fit(network, step, steps, learning_rate=4e-3, decay=0.05)
    return network
