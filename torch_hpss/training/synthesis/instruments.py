"""Pitched instruments: a sampler, a synthesiser, a plucked string, and recordings cut up to follow the beat."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from .corpus import Corpus
from .notes import Note
from .rng import Rng
from .signals import (
    LENGTH,
    RATE,
    SECONDS,
    add_at,
    at_speed,
    attacks,
    band,
    clock,
    fundamental,
    hertz,
    released,
    silence,
)

_TABLE = 2048
_LONGEST_NOTE = 4.0


def sampler(notes: Sequence[Note], corpus: Corpus, rng: Rng, folder: str) -> np.ndarray:
    """`notes` on recordings of single notes, from one subfolder of `folder`."""
    collection = corpus.collection(rng, folder)
    names = rng.sample(collection, min(len(collection), rng.choice([3, 12, 30])))
    roots = {name: corpus.remember(_root, name) for name in names}
    muted = rng.log_uniform(0.04, 0.4) if rng.chance(0.2) else None

    def sound(frequency: float, seconds: float) -> np.ndarray:
        name = min(names, key=lambda name: abs(np.log(frequency / roots[name])) + 0.1 * rng.random())
        played = at_speed(corpus.audio(name), frequency / roots[name], round(seconds * RATE))
        return played * np.exp(-clock(seconds + 0.01)[: len(played)] / muted) if muted else played

    return _play(notes, rng, sound)


def synthesiser(notes: Sequence[Note], rng: Rng) -> np.ndarray:
    """`notes` on detuned oscillators whose tone goes from bright to dark, as under a closing filter."""
    slope, evens = rng.choice([1.0, 1.0, 1.5, 2.0, 8.0]), rng.choice([0.0, 1.0, 1.0])
    bright, dark = rng.log_uniform(400, 12000), rng.log_uniform(100, 3000)
    attack = rng.choice([0.001, 0.003, rng.log_uniform(0.003, 0.3)])
    sweep, decay = rng.log_uniform(0.02, 0.6), rng.choice([100.0, rng.log_uniform(0.1, 2)])
    detunings = rng.choice([(1.0,), (1.0,), (1.0, 1.006), (0.992, 1.0, 1.009), (1.0, 2.003)])

    def sound(frequency: float, seconds: float) -> np.ndarray:
        time, partials = clock(seconds), np.arange(1, max(2, min(_TABLE // 8, int(10000 / frequency))))
        levels = partials**-slope * np.where(partials % 2, 1, evens)
        opened, closed = (_wave(levels / (1 + (partials * frequency / edge) ** 2)) for edge in (bright, dark))
        places = [_places(time, frequency * detuning, rng.random()) for detuning in detunings]
        early, late = (np.sum([table.take(p) for p in places], 0) for table in (opened, closed))
        return (late + (early - late) * np.exp(-time / sweep)) * np.minimum(1, time / attack) * np.exp(-time / decay)

    return _play(notes, rng, sound)


def plucked_string(notes: Sequence[Note], rng: Rng) -> np.ndarray:
    """`notes` on a string whose higher partials die sooner, with the scrape of a plectrum and a body's thump."""
    where, slope, ring = rng.uniform(0.08, 0.3), rng.uniform(0.6, 1.8), rng.log_uniform(0.15, 2.5)
    fading, scrape, thump = rng.uniform(2, 5), rng.gain(-36, -10), rng.gain(-36, -10)
    time = clock(0.12)
    knock = np.sin(2 * np.pi * rng.uniform(70, 220) * time) * np.exp(-time / 0.025)
    pick = band(rng.noise(len(time)), rng.log_uniform(300, 3000), 12000) * np.exp(-time / rng.uniform(0.002, 0.015))

    def sound(frequency: float, seconds: float) -> np.ndarray:
        time, partials = clock(seconds), np.arange(1, max(2, min(_TABLE // 8, int(11000 / frequency))))
        levels = np.sin(np.pi * where * partials) * partials**-slope * (1 + 0.4 * rng.noise(len(partials)))
        levels /= np.abs(levels).max()
        places, played = _places(time, frequency, 0.0), np.zeros_like(time)
        for rank, (low, high) in enumerate(((0, 4), (4, 14), (14, _TABLE))):
            group = _wave(levels * ((partials > low) & (partials <= high)))
            played += group.take(places) * np.exp(-time * fading**rank / ring)
        add_at(played, scrape * pick + thump * knock, 0.0)
        return played

    return _play(notes, rng, sound)


def recording(corpus: Corpus, rng: Rng, name: str, semitones: float) -> np.ndarray:
    """A song's length of a recording, transposed. A short one is repeated, with pauses."""
    audio, speed = corpus.audio(name), 2 ** (semitones / 12)
    played = at_speed(audio[rng.randint(0, max(0, len(audio) - round(LENGTH * speed) - 2)) :], speed)
    if len(played) == LENGTH:
        return played
    track, time = silence(), rng.uniform(-0.5, 0.5)
    played = released(released(played[::-1], SECONDS, 0.01)[::-1], SECONDS, 0.05)
    while time < SECONDS:
        add_at(track, played, time)
        time += len(played) / RATE + rng.uniform(0, 0.6)
    return track


def sliced(slots: Sequence[tuple[float, float]], corpus: Corpus, rng: Rng, name: str, semitones: float) -> np.ndarray:
    """A recording cut at its attacks, with a piece played in each (start, duration) slot."""
    audio, track, speed = corpus.audio(name), silence(), 2 ** (semitones / 12)
    starts = corpus.remember(_attacks, name) or [0.0]
    first, cycle = rng.randrange(len(starts)), rng.choice([2, 4, 8, 64])
    for index, (start, duration) in enumerate(slots):
        offset = max(0, round((starts[(first + index % cycle) % len(starts)] - 0.005) * RATE))
        piece = at_speed(audio[offset:], speed, round((duration + 0.03) * RATE))
        piece[:200] *= np.linspace(0, 1, 200, dtype=np.float32)[: len(piece)]
        add_at(track, released(piece, duration, 0.03), start - 0.005)
    return track


def _play(notes: Sequence[Note], rng: Rng, sound: Callable[[float, float], np.ndarray]) -> np.ndarray:
    """Mix `sound(frequency, seconds)` for each note. Two takes of each pitch are made, and used again."""
    track, release, tuning = silence(), rng.log_uniform(0.015, 0.25), rng.uniform(-0.5, 0.5)

    @cache
    def take(pitch: int, _number: int) -> np.ndarray:
        longest = min(_LONGEST_NOTE, max(note.duration for note in notes if note.pitch == pitch))
        return sound(hertz(pitch + tuning + rng.gauss(0, 0.04)), longest + release)

    for note in notes:
        add_at(track, released(take(note.pitch, rng.randrange(2)), note.duration, release), note.start, note.velocity)
    return track


def _wave(levels: np.ndarray) -> np.ndarray:
    """One period, with sine partials of these levels."""
    return (np.fft.irfft(np.concatenate([[0], -1j * levels]), 4 * _TABLE) * 2 * _TABLE).astype(np.float32)


def _places(time: np.ndarray, frequency: float, phase: float) -> np.ndarray:
    """Where in a `_wave` each sample of a tone lies."""
    return ((np.arange(len(time)) * (frequency / RATE) + phase) * (4 * _TABLE)).astype(np.intp) & (4 * _TABLE - 1)


def _root(corpus: Corpus, name: str) -> float:
    return fundamental(corpus.audio(name))


def _attacks(corpus: Corpus, name: str) -> list[float]:
    return attacks(corpus.audio(name))
