"""Notes, and excerpts of MIDI files as notes."""

from collections import defaultdict
from typing import NamedTuple

import mido

from ...ops.checks import HPSSError
from .corpus import Corpus
from .rng import Rng
from .signals import SECONDS

DRUM_PROGRAM = 128
LEAD_IN = 1.0
"""Playing starts this many seconds before the song does, so that it opens with notes still ringing."""


class Note(NamedTuple):
    start: float
    """Seconds."""
    duration: float
    pitch: int
    """As in General MIDI, for drums too."""
    velocity: float
    """From 0 to 1."""


class Score(NamedTuple):
    beat: float
    """Seconds a quarter note."""
    first_beat: float
    tracks: dict[int, list[Note]]
    """Each General MIDI program's notes. Drums are `DRUM_PROGRAM`."""


def excerpt(corpus: Corpus, rng: Rng, name: str) -> Score:
    """A song's length from anywhere in a MIDI file, at a slightly different tempo."""
    score, stretch = corpus.remember(_read, name), rng.log_uniform(0.85, 1.2)
    end = max((notes[-1].start for notes in score.tracks.values()), default=0.0) * stretch
    offset = rng.uniform(-0.3, max(0.0, end - SECONDS))
    first, last = (offset - LEAD_IN) / stretch, (offset + SECONDS) / stretch
    tracks = {
        program: [
            Note(note.start * stretch - offset, note.duration * stretch, note.pitch, note.velocity)
            for note in notes
            if first <= note.start < last
        ]
        for program, notes in score.tracks.items()
    }
    return Score(score.beat * stretch, -offset, {program: notes for program, notes in tracks.items() if notes})


def _read(corpus: Corpus, name: str) -> Score:
    try:
        messages = list(mido.MidiFile(corpus.root / name, clip=True))
    except (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, mido.KeySignatureError) as error:
        raise HPSSError(f"{corpus.root / name}: not MIDI, or damaged: {error}") from error
    tracks: dict[int, list[Note]] = defaultdict(list)
    sounding: dict[tuple[int, int], tuple[list[Note], int]] = {}
    now, programs = 0.0, [0] * 16
    for message in messages:
        now += message.time
        if message.type == "program_change":
            programs[message.channel] = message.program
        if message.type not in ("note_on", "note_off"):
            continue
        if (key := (message.channel, message.note)) in sounding:
            notes, index = sounding.pop(key)
            notes[index] = notes[index]._replace(duration=now - notes[index].start)
        if message.type == "note_on" and message.velocity:
            notes = tracks[DRUM_PROGRAM if message.channel == 9 else programs[message.channel]]
            sounding[key] = notes, len(notes)
            notes.append(Note(now, 0.5, message.note, message.velocity / 127))
    tempo = next((message.tempo for message in messages if message.type == "set_tempo"), 500_000)
    return Score(min(max(tempo / 1e6, 0.2), 1.5), 0.0, dict(tracks))
