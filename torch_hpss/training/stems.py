"""A user's songs, with stems or with a teacher's parts, as training batches."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from ..audio.reading import stated_rate
from ..datasets.songs import Song, survey
from ..datasets.subsets import MUSDB18_VALIDATION
from ..ops.checks import HPSSError, one_of
from ..runs.config import TrainSection
from ..runs.files import make_folder
from .decoded import decoded_folder, open_parts
from .settings import DEFAULT_VALIDATION
from .teacher import PlainSong, Teacher

_VALIDATION_SECONDS = 30


def validation_names(songs: Sequence[Song | PlainSong], section: TrainSection) -> set[str]:
    """The names that the config lists; else a `valid` folder; else MUSDB18's own choice; else a random share."""
    names = [song.name for song in songs]
    if isinstance(section.validation, list):
        return {one_of("validation song", name, names) for name in section.validation}
    if in_folder := {song.name for song in songs if song.subset == "valid"}:
        return in_folder
    official = set(names) & set(MUSDB18_VALIDATION)
    if section.validation is None and 0 < len(official) < len(names):
        return official
    shuffled = random.Random(section.seed).sample(names, len(names))
    return set(shuffled[: max(1, round((section.validation or DEFAULT_VALIDATION) * len(names)))])


def _commonest_rate(songs: Sequence[Song | PlainSong], say: Callable[[str], object]) -> int | None:
    """Of rates that are equally common, the highest."""
    counts = Counter[int]()
    for song in songs:
        with suppress(HPSSError, OSError):  # opening the song will say why
            counts[stated_rate(song.path if isinstance(song, PlainSong) else song.files[0].path)] += 1
    rate = max(sorted(counts, reverse=True), key=counts.__getitem__, default=None)
    if rate and len(counts) > 1:
        say(
            f"training runs at {rate} Hz, the rate of {counts[rate]} of the {counts.total()} songs, and the others are "
            "resampled; train.sample_rate chooses another"
        )
    return rate


def _as_begun(
    songs: list[Song | PlainSong], earlier: dict[str, Any], say: Callable[[str], object]
) -> list[Song | PlainSong]:
    """A resumed run keeps its songs, even if the teacher could now separate one that it had failed on."""
    if "rate" not in earlier and "fingerprint" in earlier["teacher"]:
        say("an earlier release began this run, so only the teacher's name and options can be compared with its record")
    begun = {*earlier.get("training songs", ()), *earlier.get("validation songs", ())}
    for song in songs:
        if song.name not in begun:
            say(f"{song.name}: left out, as this run was begun without it")
    return [song for song in songs if song.name in begun] or songs


class StemMaterial:
    """Training `Material` from a dataset. Its test songs are left alone, unless it has no others.

    Args:
        dataset: The folder of songs.
        section: The settings.
        earlier: The identity of the checkpoint being resumed, whose validation songs stay.
        out: The run's folder, into which compressed songs are decoded.
        say: Takes notes for the user.
        teacher: Gives the parts, if the songs have no stems.
    """

    def __init__(
        self,
        dataset: Path,
        section: TrainSection,
        earlier: dict[str, Any],
        out: Path,
        say: Callable[[str], object],
        teacher: Teacher | None = None,
    ) -> None:
        found: Sequence[Song | PlainSong] = teacher.songs(dataset) if teacher else survey(dataset).present(say)
        if not (songs := [song for song in found if song.subset != "test"]):
            say(f"{dataset} has only test songs, so training uses those; scores on them will no longer be fair")
            songs = list(found)
        make_folder(out)
        if teacher and earlier.get("teacher"):
            songs = _as_begun(songs, earlier, say)
        # A checkpoint that records no rate was trained at its first song's.
        rate = section.sample_rate or (earlier.get("rate") if earlier else _commonest_rate(songs, say))
        taught = teacher.open(cast(list[PlainSong], songs), rate, decoded_folder(out)) if teacher else {}
        if teacher and not (songs := [song for song in songs if song.name in taught]):
            raise HPSSError(f"{dataset}: the teacher could separate none of its songs")
        held = validation_names(songs, section)
        if earlier and section.validation is None:
            held = set(earlier.get("validation songs", held))
        training, validation = ([song for song in songs if (song.name in held) == side] for side in (False, True))
        if not training:
            raise HPSSError(
                f"training needs songs besides the {len(held)} held out for validation, and there are no more"
            )
        if teacher:
            opened = [taught[song.name] for song in (*training, *validation)]
        else:
            opened = open_parts(cast(list[Song], training + validation), rate, decoded_folder(out), say)
        self.section, self.rate = section, opened[0].percussive.rate
        self._training, self._validation = opened[: len(training)], opened[len(training) :]
        self.names: dict[str, Any] = {
            "training songs": [song.name for song in training],
            "validation songs": [song.name for song in validation],
            "rate": self.rate,
        } | ({"teacher": teacher.settings} if teacher else {})

    def batch(self, step: int, rank: int) -> Tensor:
        section, rng, items = self.section, random.Random(f"{self.section.seed} {step} {rank}"), []
        for _ in range(section.batch_size):
            parts = self._crop(rng)
            if rng.random() < section.remix:  # another place's drums, as loud as that place had them
                other = self._crop(rng)
                parts[1] = other[1] * ((parts.sum(0).norm() + 1e-4) / (other.sum(0).norm() + 1e-4)).clamp(0.1, 10)
            parts[1] *= 10 ** (rng.uniform(-section.gain_db, section.gain_db) / 20)
            items.append(parts)
        return torch.stack(items, 1)

    def validation(self) -> Iterator[Tensor]:
        """The middle 30 s of each song's first channel."""
        for song in self._validation:
            size = min(song.length, _VALIDATION_SECONDS * self.rate)
            yield song.read((song.length - size) // 2, size, 0)

    def _crop(self, rng: random.Random) -> Tensor:
        song = rng.choice(self._training)
        size = max(1, round(self.section.crop_seconds * self.rate))
        return song.read(rng.randint(0, max(0, song.length - size)), size, rng.randrange(song.percussive.channels))
