"""A short synthetic song whose stems are known."""

import math

import torch
from torch import Tensor

from ..drums.seeds import synthesise_drum
from ..host.process import on_cpu_by_default
from .stems import Stems

BEAT_SECONDS = 0.5
_CHORDS = ((57, 60, 64), (53, 57, 60), (55, 60, 64), (55, 59, 62))
_MELODY = (76, 72, 69, 72, 72, 67, 71, 74)
_BAR = {"kick": (0, 2, 2.5), "snare": (1, 3), "hihat": tuple(beat / 2 for beat in range(8))}
_LEVELS = {"kick": 0.4, "snare": 0.3, "hihat": 0.1}
_LEAD_SECONDS = 0.1


def demo_onsets(seconds: float = 8.0) -> dict[str, list[float]]:
    """When each drum of `demo_song` is struck."""
    bars = range(math.ceil(seconds / (4 * BEAT_SECONDS)))
    hits = {
        drum: [_LEAD_SECONDS + (4 * bar + b) * BEAT_SECONDS for bar in bars for b in beats]
        for drum, beats in _BAR.items()
    }
    return {drum: [time for time in times if time < seconds - 0.1] for drum, times in hits.items()}


def _note(pitch: float, beats: float, rate: int, partials: int, vibrato: float = 0.0) -> Tensor:
    length = beats * BEAT_SECONDS
    times = torch.arange(int(length * rate), dtype=torch.float64) / rate
    hertz = 440 * 2 ** ((pitch - 69) / 12)
    phase = hertz * (2 * math.pi * times + vibrato / 5.5 * torch.sin(2 * math.pi * 5.5 * times))
    order = torch.arange(1, min(partials, int(0.45 * rate / hertz)) + 1, dtype=torch.float64)[:, None]
    envelope = (times / 0.03).clamp_max(1) * ((length - times) / 0.05).clamp_max(1) * torch.exp(-0.3 * times)
    return ((torch.sin(order * phase) / order**1.3).sum(0) * envelope).float()


@on_cpu_by_default
def demo_song(rate: int = 44100, seconds: float = 8.0, transpose: int = 0) -> Stems:
    """A synthesised song: drums, bass, chords and a melody with vibrato, in mono at 120 beats a minute.

    Args:
        rate: The sample rate in Hz.
        seconds: Its length.
        transpose: Semitones to move the pitched parts by.

    Returns:
        An object whose `mixture`, `harmonic` and `percussive` are (1, time) waveforms. Its `stems` maps "drums",
        "bass", "other" and "vocals" to theirs, and `rate` is the sample rate.

    Examples:
        >>> from torch_hpss import jobs
        >>> jobs.demo_song(8000, seconds=2).mixture.shape
        torch.Size([1, 16000])
    """
    stems = {name: torch.zeros(1, round(seconds * rate)) for name in ("drums", "bass", "other", "vocals")}

    def place(stem: str, time: float, sound: Tensor) -> None:
        room = stems[stem][0, round(time * rate) :][: len(sound)]
        room += sound[: len(room)]

    for drum, times in demo_onsets(seconds).items():
        sound = _LEVELS[drum] * synthesise_drum(drum, rate)
        for time in times:
            place("drums", time, sound)
    for half in range(math.ceil(seconds / (2 * BEAT_SECONDS))):
        start, chord = _LEAD_SECONDS + 2 * half * BEAT_SECONDS, _CHORDS[half // 2 % len(_CHORDS)]
        place("vocals", start, 0.06 * _note(_MELODY[half % len(_MELODY)] + transpose, 1.8, rate, 8, vibrato=0.015))
        if half % 2 == 0:
            place("bass", start, 0.09 * _note(chord[0] - 12 + transpose, 4, rate, 4))
            for pitch in chord:
                place("other", start, 0.04 * _note(pitch + transpose, 4, rate, 12))
    return Stems(rate, torch.stack(list(stems.values())).sum(0), stems)
