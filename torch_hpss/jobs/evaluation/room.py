"""Evaluation in a room: its settings, its impulse responses, and a song as its microphones hear it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ...audio.reading import open_audio
from ...audio.sources import InMemory
from ...datasets.parts import Parts
from ...datasets.rooms import simulate_responses, source_images
from ...datasets.stem_names import DRUMS, HARMONIC
from ...ops.checks import HPSSError
from ...runs.config import EvaluateSection, RoomSection
from ...runs.inputs import as_paths
from ...runs.outcome import PathLike, UsageError


def with_room(section: EvaluateSection, flag: str | Sequence[PathLike] | None) -> EvaluateSection:
    """`section` under the flag `--room`."""
    given, room = as_paths(flag or []), section.room or RoomSection()
    if given == [Path("simulated")]:
        section = section.updated(room=room.model_copy(update={"responses": None}))
    elif len(given) == 2:
        section = section.updated(room=room.updated(responses=given))
    elif given:
        raise UsageError(
            "room takes 'simulated', or two impulse response files: the harmonic source's, then the drums'"
        )
    return section


class Room:
    def __init__(self, section: RoomSection) -> None:
        self.section = section
        try:
            self._responses = _responses(section)
        except HPSSError as error:
            raise UsageError(str(error)) from error

    def record(self, dry: Parts) -> Parts:
        """The start of a song, played in the room."""
        section, path = self.section, dry.mixture.path
        names = [HARMONIC] if HARMONIC in dry.stems else section.harmonic_stems
        if missing := set(names) - set(dry.stems):
            raise HPSSError(f"the stem {' and '.join(sorted(missing))} is missing")
        span = slice(0, min(dry.mixture.length, max(1, round(section.seconds * section.sample_rate))))
        sources = [torch.stack([dry.stems[name].read(span) for name in names]).sum(0), dry.percussive.read(span)]
        harmonic, drums = source_images(sources, self._responses)
        stems = {name: InMemory(path, section.sample_rate, x) for name, x in ((HARMONIC, harmonic), (DRUMS, drums))}
        files = {HARMONIC: [name for label in names for name in dry.files[label]], DRUMS: dry.files[DRUMS]}
        return replace(
            dry, mixture=InMemory(path, section.sample_rate, harmonic + drums), stems=dict(stems), files=files
        )


def _responses(room: RoomSection) -> list[Tensor]:
    if room.responses is None:
        shape = room.model_dump(include={"size", "reverberation", "spacing", "angles", "distance", "microphones"})
        return simulate_responses(room.sample_rate, **shape)
    responses = [open_audio(path, rate=room.sample_rate).read() for path in room.responses]
    if len(responses[0]) != len(responses[1]):
        raise HPSSError(f"{room.responses[0]} and {room.responses[1]} have different numbers of microphones")
    return responses
