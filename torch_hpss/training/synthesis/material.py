"""An endless supply of synthesised songs, as training batches."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...runs.config import CorpusSection, TrainSection
from ...runs.outcome import UsageError
from .corpus import Corpus
from .mixing import balance, training_clip
from .rng import Rng
from .signals import LENGTH, RATE, SECONDS
from .songs import Studio, SynthesisedSong

_LANES = 8
"""Steps take turns among this many separate supplies, so that 2, 4 or 8 workers never make the same song."""
_SONGS_IN_PLAY = 24
"""Each lane draws from this many of its newest songs."""


class SynthesisedMaterial:
    """Training `Material` made from the corpus in `root`."""

    def __init__(self, root: Path, section: TrainSection, recipe: CorpusSection) -> None:
        if section.crop_seconds > SECONDS:
            raise UsageError(f"train.crop_seconds is at most {SECONDS:.1f} with a corpus, got {section.crop_seconds:g}")
        self.rate, self.section, self.recipe = RATE, section, recipe
        self.studio = Studio(Corpus(root, recipe.held_out), recipe.soundfonts, synthetic=recipe.synthesisers)
        self._unseen = validation_studio(root, recipe) if recipe.held_out else self.studio
        self.names = {"corpus files": hashlib.sha256(repr(self.studio.corpus.names).encode()).hexdigest()[:16]}
        self._songs: dict[tuple[int, int], dict[int, SynthesisedSong]] = {}

    def batch(self, step: int, rank: int) -> Tensor:
        section, (turn, lane) = self.section, divmod(step, _LANES)
        rng, oldest = Rng(f"{section.seed} {step} {rank}"), turn * section.batch_size // self.recipe.clips_per_song
        in_play = {number: song for number, song in self._songs.get((rank, lane), {}).items() if number >= oldest}
        self._songs[rank, lane] = in_play

        def draw() -> SynthesisedSong:
            if (number := oldest + rng.randrange(_SONGS_IN_PLAY)) not in in_play:
                in_play[number] = self.studio.song(f"{section.seed} {rank} {lane} {number}")
            return in_play[number]

        size = min(LENGTH, max(1, round(section.crop_seconds * RATE)))
        return torch.from_numpy(
            np.stack([training_clip(draw(), draw, rng, size) for _ in range(section.batch_size)], 1)
        )

    def validation(self) -> Iterator[Tensor]:
        return iter(self._validation)

    @cached_property
    def _validation(self) -> list[Tensor]:
        return validation_songs(self._unseen, self.recipe.validation_songs)


def validation_studio(root: Path, recipe: CorpusSection) -> Studio:
    """A studio with only the held-out files. It has no SoundFont or synthesiser, as training hears those."""
    return Studio(Corpus(root, recipe.held_out, validation=True), synthetic=False)


def validation_songs(studio: Studio, count: int) -> list[Tensor]:
    """A fixed set of songs, each (2, time), whatever the training seed."""
    return [torch.from_numpy(balance(studio.song(f"validation {index}"), Rng(index))) for index in range(count)]
