"""Training batches, and held-out songs for each kind of failure."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
import torch
from torch import Tensor

from torch_hpss.training.synthesis.mixing import balance, training_clip
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import band, rms
from torch_hpss.training.synthesis.songs import Studio, SynthesisedSong

from ..refiner.clips import recoloured
from .band import hard_song

_BATCH_SIZE, _CLIP_SAMPLES = 6, 320 * 512
_FIRST_SONGS, _SONGS_IN_PLAY = 60, 500


def batches(studio: Studio, step: int) -> Iterator[Tensor]:
    """Fresh (part, item, time) batches without end, from `step` on. Each step brings one new song."""
    rng = Rng(f"joint {step}")
    songs = deque((hard_song(studio, f"joint {step} {n}") for n in range(_FIRST_SONGS)), _SONGS_IN_PLAY)
    for number in count(step):
        songs.append(hard_song(studio, f"joint {number}"))
        yield torch.from_numpy(np.stack([hard_clip(songs, rng, _CLIP_SAMPLES) for _ in range(_BATCH_SIZE)], 1)).float()


def hard_clip(songs: Sequence[SynthesisedSong], rng: Rng, size: int) -> np.ndarray:
    """(part, time), at times with one part faint or absent, or through a filter."""
    parts = training_clip(rng.choice(songs), lambda: rng.choice(songs), rng, size)
    if all(part.any() for part in parts):
        gains = {(1.0, 1.0): 0.8, (1.0, 0.0): 0.05, (0.0, 1.0): 0.04, (1.0, rng.gain(-18, -4)): 0.11}
        parts *= np.array(rng.weighted(gains), np.float32)[:, None]
    for part in parts:
        part[:] = recoloured(part, rng) if part.any() else 0
    if rng.chance(0.16):
        parts = filtered(parts, None, rng.log_uniform(100, 7000), rng.choice([1, 2, 2, 3, 4]))
    elif rng.chance(0.04):
        parts = filtered(parts, rng.log_uniform(100, 1000), None, rng.choice([1, 2]))
    return parts / (10 * rms(parts.sum(0)) + 1e-6)


def filtered(parts: np.ndarray, low: float | None, high: float | None, sections: int) -> np.ndarray:
    """Each part through that many biquads."""
    for _ in range(sections):
        parts = np.stack([band(part, low, high) if part.any() else part for part in parts])
    return parts


def validation_sets(studio: Studio, songs: int) -> dict[str, list[Tensor]]:
    """For each kind of song, that many (part, time) tensors."""

    usual = [0.1 * balance(studio.song(f"validation {index}"), Rng(index)) for index in range(songs)]
    ringing = [0.1 * balance(hard_song(studio, f"validation {n}", kick="ringing"), Rng(n)) for n in range(songs)]
    kinds = {
        "usual": usual,
        "ringing kick": ringing,
        "muffled": [filtered(x, None, edge, 2) for x, edge in zip(usual, np.geomspace(120, 4000, songs))],
        "faint drums": [x * [[1.0], [0.2]] for x in usual],
        "no drums": [x * [[1.0], [0.0]] for x in usual],
        "drums alone": [x * [[0.0], [1.0]] for x in ringing],
    }
    return {kind: [torch.from_numpy(x).float() for x in made] for kind, made in kinds.items()}
