"""A band with the sounds that pass for drums: strums, dead notes, slaps, thumps and consonants."""

from collections.abc import Sequence

import numpy as np

from torch_hpss.training.synthesis import effects, parts
from torch_hpss.training.synthesis.corpus import Corpus
from torch_hpss.training.synthesis.notes import Note
from torch_hpss.training.synthesis.rhythms import Pulse
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import (
    RATE,
    add_at,
    at_full_scale,
    at_speed,
    attacks,
    band,
    clock,
    hertz,
    released,
    silence,
)
from torch_hpss.training.synthesis.songs import Session

_DEAD_NOTE_SECONDS = 0.2


class PercussiveBand(Session):
    def _midi_song(self) -> str:
        if self.corpus.has("midi/songs") and self.rng.chance(0.5):
            return self.corpus.pick(self.rng, "midi/songs")
        return super()._midi_song()

    def _bass(self, pulse: Pulse) -> np.ndarray:
        if self.synthetic and self.rng.chance(0.12):
            return gated_bass(parts.bass_line(self.rng, pulse, self.harmony), self.rng)
        track = self._with_harder_attacks(super()._bass(pulse))
        if self.synthetic and self.corpus.has("notes/bass") and self.rng.chance(0.25):
            slaps = self._dead_notes(self._noise_times(track, pulse), "notes/bass", strings=1)
            return at_full_scale(track) + self.rng.gain(-14, 2) * slaps
        return _brighter(track, self.rng) if self.synthetic and self.rng.chance(0.15) else track

    def _chords(self, pulse: Pulse) -> np.ndarray:
        rng, strums = self.rng, self.corpus.remember(_strums)
        track = self._strummed(strums, pulse) if strums and rng.chance(0.15) else super()._chords(pulse)
        track = self._with_harder_attacks(track)
        if self.synthetic and self.corpus.has("notes/other") and rng.chance(0.25):
            scratches = self._dead_notes(self._noise_times(track, pulse), "notes/other", rng.randint(2, 6))
            track = at_full_scale(track) + rng.gain(-14, 3) * scratches
        return _brighter(track, rng) if self.synthetic and rng.chance(0.3) else track

    def _voice(self, pulse: Pulse) -> np.ndarray:
        track = super()._voice(pulse)
        if self.synthetic and self.rng.chance(0.15):  # breath that hits the microphone
            track = at_full_scale(track) + _thumps([t for t in attacks(track) if self.rng.chance(0.3)], self.rng)
        return _brighter(track, self.rng) if self.synthetic and self.rng.chance(0.4) else track

    def _lead(self, pulse: Pulse) -> np.ndarray:
        return self._with_harder_attacks(super()._lead(pulse))

    def _with_harder_attacks(self, track: np.ndarray) -> np.ndarray:
        rng, times = self.rng, attacks(track) if self.synthetic else []
        if times and rng.chance(0.2):
            lift, boost = silence(), np.exp(-clock(0.25) / rng.log_uniform(0.01, 0.06)) * rng.gain(0, 12)
            for time in times:
                add_at(lift, boost * np.minimum(1, clock(0.25) / 0.003), time - 0.003)
            track = track + lift * (band(track, None, rng.log_uniform(100, 1000)) if rng.chance(0.5) else track)
        return at_full_scale(track) + _thumps(times, rng) if times and rng.chance(0.17) else track

    def _strummed(self, names: Sequence[str], pulse: Pulse) -> np.ndarray:
        """Recordings of single strums, played in time. Some are choked at once."""
        rng, track, speed = self.rng, silence(), 2 ** (self.rng.uniform(-4, 5) / 12)
        sounds = [at_speed(_from_attack(self.corpus.audio(name)), speed, 2 * RATE) for name in rng.choices(names, k=4)]
        choked = [rng.chance(0.25) for _ in range(4)]
        for index, (start, duration) in enumerate(parts.slots(rng, pulse)):
            held = rng.uniform(0.03, 0.07) if choked[index % 4] else duration
            add_at(track, released(rng.choice(sounds), held, 0.03), start - 0.01, rng.uniform(0.5, 1))
        return track

    def _noise_times(self, track: np.ndarray, pulse: Pulse) -> list[float]:
        """On the notes of `track`, between them, or both."""
        rng = self.rng
        between = [start for start, _ in parts.slots(rng, pulse)]
        notes = attacks(track) or between
        return rng.choice([notes, notes, between, sorted([*notes, *between])])

    def _dead_notes(self, times: Sequence[float], folder: str, strings: int) -> np.ndarray:
        """Strings that are struck while a hand damps them, and the click of a plectrum or a fingerboard."""
        rng, time, track = self.rng, clock(_DEAD_NOTE_SECONDS), silence()
        names, decay = self.corpus.collection(rng, folder), rng.log_uniform(0.006, 0.04)
        gap, click, click_hertz = rng.log_uniform(0.002, 0.012), rng.gain(-20, 0), rng.log_uniform(700, 4500)
        takes = [np.zeros_like(time) for _ in range(4)]
        for take in takes:
            for string in range(strings):
                note = at_speed(self.corpus.audio(rng.choice(names)), rng.uniform(0.9, 1.4), len(time))
                noise = band(rng.noise(len(time)), click_hertz, 1.5 * click_hertz) * np.exp(-time / (0.15 * decay))
                sound = click * at_full_scale(noise)
                add_at(sound, at_full_scale(note * np.exp(-time[: len(note)] / decay)), 0.0)
                add_at(take, sound, string * gap * rng.uniform(0.8, 1.2), rng.uniform(0.4, 1))
        for start in times:
            add_at(track, rng.choice(takes), start - strings * gap / 3 + rng.gauss(0, 0.004), rng.uniform(0.4, 1))
        track = band(track, rng.log_uniform(30 if strings == 1 else 120, 1200), None)
        return at_full_scale(effects.amplifier(track, rng) if strings > 1 and rng.chance(0.3) else track)


def gated_bass(notes: Sequence[Note], rng: Rng) -> np.ndarray:
    """Deep notes that are switched on and off with a click. Unlike a kick, they keep their pitch and their level."""
    track, longest, edge = silence(), rng.log_uniform(0.1, 0.5), rng.log_uniform(0.0003, 0.006)
    partials, release = [1.0, *(rng.gain(-40, -6) / number for number in range(1, 6))], rng.log_uniform(0.002, 0.04)
    is_in_phase, click, click_hertz = rng.chance(0.5), rng.gain(-35, -4), rng.log_uniform(400, 9000)
    for note in notes:
        held = max(0.1, min(note.duration, longest))
        time = clock(held + release)
        turns = hertz(note.pitch) * time + (0 if is_in_phase else rng.random())
        wave = np.sum([level * np.sin(2 * np.pi * number * turns) for number, level in enumerate(partials, 1)], 0)
        tick = at_full_scale(band(rng.noise(len(time)), None, click_hertz) * np.exp(-time / 0.002))
        add_at(track, released(wave * np.minimum(1, time / edge) + click * tick, held, release), note.start)
    return track


def _strums(corpus: Corpus) -> list[str]:
    return [name for name in corpus.names if name.startswith("pitched/") and "strum" in name]


def _from_attack(sound: np.ndarray) -> np.ndarray:
    return sound[max(0, int(np.argmax(np.abs(sound) > 0.1)) - RATE // 100) :]


def _thumps(times: Sequence[float], rng: Rng) -> np.ndarray:
    """The low knock of a finger on a string, of a key, or of a synthesiser's envelope. It is briefer than a kick."""
    time, track, gain = clock(_DEAD_NOTE_SECONDS), silence(), rng.gain(-16, 0)
    pitch, decay, edge = rng.log_uniform(15, 130), rng.log_uniform(0.004, 0.025), rng.log_uniform(150, 5000)
    for start in times:
        wave = np.sin(2 * np.pi * (pitch * rng.uniform(0.8, 1.25) * time + rng.random()))
        add_at(track, wave * np.exp(-time / decay), start, rng.uniform(0.4, 1))
    return gain * at_full_scale(band(track, 20, edge))


def _brighter(track: np.ndarray, rng: Rng) -> np.ndarray:
    """With its treble turned far up, as steel strings and close voices have it."""
    return track + rng.gain(3, 18) * band(track, rng.log_uniform(1500, 8000), None)
