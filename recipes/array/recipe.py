"""The network that gives each of `array`'s outputs to a part."""

import itertools
from pathlib import Path

import torch
from torch import Tensor

from torch_hpss.bss.array.label_network import LabelNetwork
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.songs import Studio

from ..fitting import Tensors, drawn, fit
from .clips import Demixed, demixed, random_room, recorded

CONFIG = Path(__file__).parents[2] / "configs/neural.yaml"
SHARDS, STEPS = 10, 1200
_ROOMS_A_SHARD, _SONGS_A_SHARD, _RECORDINGS_A_SHARD, _BATCH_SIZE = 10, 30, 40, 8
_BAND_EDGES = (0, 40, 80, 160, 320, 640, 1280, 2560, 4097)


def shard(studio: Studio, number: int) -> Tensors:
    """Recordings of one song, or of two in turn."""
    rng = Rng(f"rooms {number}")
    songs = [studio.song(f"array {number} {index}") for index in range(_SONGS_A_SHARD)]
    rooms = [random_room(rng) for _ in range(_ROOMS_A_SHARD)]
    made = []
    for index in range(_RECORDINGS_A_SHARD):
        played = [songs[index % len(songs)], rng.choice(songs)][: rng.choice([1, 2])]
        made.append(demixed(recorded(played, rooms[index % len(rooms)], rng)))
    return dict(zip(Demixed._fields, map(torch.cat, zip(*made))))


def loss(shares: Tensor, clips: Demixed) -> Tensor:
    """The error in bels: that of the whole, and that of each octave, or the loudest few bins would teach it all."""
    errors, energies = clips.errors(shares), clips.gram.sum((-2, -1))
    bands = [slice(low, high) for low, high in itertools.pairwise(_BAND_EDGES) if low < errors.shape[1]]
    by_band = [(errors[:, band].sum(1) + 1e-3 * energies[:, band].sum(1) + 1e-5).log10().mean() for band in bands]
    return (errors.sum(1) + 1e-3).log10().mean() + torch.stack(by_band).mean()


def train(shards: list[Tensors], steps: int) -> LabelNetwork:
    network, rng = LabelNetwork(), Rng(0)

    def step() -> Tensor:
        bins = rng.choice([640, 640, 640, 1280, 1280, 4097])  # the treble is most of the cost, and little of the error
        clips = Demixed(**{name: x[:, :bins] for name, x in drawn(shards, rng, _BATCH_SIZE).items()})
        return loss(network(clips.features + 0.1 * torch.randn_like(clips.features)), clips)

    fit(network, step, steps, learning_rate=4e-3, decay=0.1)
    return network
