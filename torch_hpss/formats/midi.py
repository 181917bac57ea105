"""Drum hits as a General MIDI file, and as clicks."""

import math
from collections.abc import Mapping
from pathlib import Path

import mido
import torch
from torch import Tensor

from ..drums.candidates import Hits

_NOTES = {"kick": 36, "snare": 38, "hihat": 42, "tom": 45, "cymbal": 51}
_CLICK_HERTZ = {"kick": 400, "snare": 1000, "hihat": 2500, "tom": 630, "cymbal": 1600}
_NOTE_SECONDS = 0.01


def write_midi(path: Path, hits: Mapping[str, Hits], tempo: float | None = None) -> None:
    """One track on channel 10. `tempo` is in beats a minute, and moves no note in time.

    Without one, it is 120 with 500 ticks a beat, so that a tick is a millisecond.
    """
    microseconds, ticks_a_beat = (500_000, 500) if tempo is None else (round(mido.bpm2tempo(tempo)), 960)
    ticks_a_second, events = 1e6 * ticks_a_beat / microseconds, []
    for drum, found in hits.items():
        for time, strength in zip(found.times.tolist(), found.strengths.tolist()):
            velocity = min(127, max(1, round(100 * math.sqrt(strength))))
            start, length = round(time * ticks_a_second), round(_NOTE_SECONDS * ticks_a_second)
            events += [(start, _NOTES[drum], velocity), (start + length, _NOTES[drum], 0)]
    track, now = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=microseconds)]), 0
    for tick, note, velocity in sorted(events):
        kind = "note_on" if velocity else "note_off"
        track.append(mido.Message(kind, channel=9, note=note, velocity=velocity, time=tick - now))
        now = tick
    mido.MidiFile(type=0, ticks_per_beat=ticks_a_beat, tracks=[track]).save(path)


def clicks(hits: Mapping[str, Hits], rate: int, span: slice) -> Tensor:
    """(1, time) over `span`: a blip at each hit, higher for a smaller drum."""
    steps = torch.arange(rate // 30)
    track = torch.zeros(span.stop - span.start)
    for drum, found in hits.items():
        blip = 0.3 * torch.sin(steps * (2 * math.pi * _CLICK_HERTZ[drum] / rate)) * torch.exp(steps * (-150 / rate))
        starts = (found.times.cpu() * rate).round().long() - span.start
        places = starts[(starts > -len(steps)) & (starts < len(track)), None] + steps
        inside = (places >= 0) & (places < len(track))
        track.index_add_(0, places[inside], blip.expand_as(places)[inside])
    return track[None]
