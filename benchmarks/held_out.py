"""Test sets made of the corpus files that no training hears. Settings are chosen on these."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recipes.array.clips import ROOM_RATE
from recipes.drums.clips import Mix, mix
from recipes.drums.labelled import labelled_song
from torch_hpss.datasets.rooms import simulate_responses, source_images
from torch_hpss.ops.resampling import resample
from torch_hpss.runs.config import CorpusSection, load_config
from torch_hpss.training.synthesis.material import validation_studio
from torch_hpss.training.synthesis.mixing import balance
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import RATE
from torch_hpss.training.synthesis.songs import Studio

from .harness import ROOT

_ROOMS = (  # size, reverberation, spacing, angles, distance
    ((5, 4.6, 2.6), 0.2, 0.04, (110, 30), 1.5),
    ((6, 5, 2.8), 0.3, 0.0566, (60, 120), 1.8),
    ((7, 6, 3), 0.4, 0.08, (70, 150), 1.5),
    ((6, 5.5, 3), 0.35, 0.1, (100, 60), 1.2),
    ((8, 7, 3.5), 0.5, 0.15, (140, 50), 2.0),
    ((4.5, 4.5, 2.5), 0.25, 0.03, (20, 90), 1.0),
)


def recipe() -> CorpusSection:
    section = load_config(ROOT / "configs/neural.yaml").train.corpus
    assert section is not None
    return section


@cache
def studio(corpus: Path) -> Studio:
    return validation_studio(corpus, recipe())


@cache
def recordings(corpus: Path, microphones: int = 2) -> list[Tensor]:
    """24 recordings of 12 s in six rooms, each (part, microphone, time).

    Each is two songs, one after the other. In the first twelve the whole band plays, and in the rest only its chords.
    """
    names = ("size", "reverberation", "spacing", "angles", "distance")
    rooms = [simulate_responses(ROOM_RATE, **dict(zip(names, room)), microphones=microphones) for room in _ROOMS]

    def dry(seed: str, dense: bool) -> np.ndarray:
        song = studio(corpus).song(seed)
        return balance(song if dense else song._replace(pitched={"chords": song.pitched["chords"]}), Rng(seed))

    made = []
    for index in range(24):
        parts = torch.from_numpy(np.concatenate([dry(f"room {index} {half}", index < 12) for half in (0, 1)], 1))
        sources = resample(parts.float(), RATE, ROOM_RATE)[:, None]
        made.append(torch.stack(source_images(list(sources), rooms[index % len(rooms)])))
    return made


@cache
def drum_songs(corpus: Path, kind: str, count: int) -> list[Mix]:
    """Songs of 6 s with their strokes. `kind` is "both" or "no drums"."""
    return [mix(labelled_song(studio(corpus), f"{kind} {index}"), Rng(index), kind) for index in range(count)]
