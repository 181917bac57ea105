"""A synthetic singer. Gliding pitch and consonants are what a separator most often takes for drums."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from .notes import Note
from .rng import Rng
from .signals import LENGTH, RATE, add_at, band, bell, clock, normalised, silence, through

_STEP = 64
"""Samples between two values of the pitch curve."""
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (270, 2290, 3010), (570, 840, 2410), (300, 870, 2240))
"""The first three formants in Hz, as Peterson and Barney measured them in men."""


def sing(notes: Sequence[Note], rng: Rng) -> np.ndarray:
    """`notes` as syllables, each with a vowel and perhaps a consonant before it."""
    source, track, size = _vocal_folds(notes, rng), silence(), rng.uniform(0.9, 1.3)
    consonants = rng.gain(-14, 0)
    for note in notes:
        start = max(0, round(note.start * RATE))
        voiced = source[start : max(0, round((note.start + note.duration + 0.04) * RATE))]
        if len(voiced) < 2:
            continue
        formants = [*rng.choice(_VOWELS), 3400]
        tract = [bell(size * f * rng.uniform(0.9, 1.1), rng.uniform(10, 20), rng.uniform(3, 8)) for f in formants]
        time = np.arange(len(voiced), dtype=np.float32) / RATE
        swell = np.minimum(1, time / rng.log_uniform(0.01, 0.1)) * np.minimum(1, time[::-1] / 0.05)
        add_at(track, normalised(through(voiced, tract)) * swell, start / RATE, note.velocity)
        if rng.chance(0.55):
            sound = _consonant(rng)
            add_at(track, sound, note.start - 0.8 * len(sound) / RATE, consonants * rng.gain(-10, 0))
    return track


def _vocal_folds(notes: Sequence[Note], rng: Rng) -> np.ndarray:
    """A breathy pulse train that scoops up to each note and then wavers around it."""
    time = np.arange(LENGTH // _STEP) * _STEP / RATE
    pitch, depth, speed = np.full(len(time), 55.0), rng.uniform(0, 0.8), rng.uniform(4.5, 7)
    for note in notes:
        since = time[time >= note.start] - note.start
        scoop = rng.uniform(-3, 1) * np.exp(-since / rng.uniform(0.03, 0.15))
        vibrato = depth * np.minimum(1, since / 0.4) * np.sin(2 * np.pi * speed * since)
        pitch[len(time) - len(since) :] = note.pitch + scoop + vibrato + rng.gauss(0, 1) * np.minimum(since, 0.7)
    pitch = uniform_filter1d(pitch + rng.uniform(0.3, 2) * rng.noise(len(time)), rng.randint(15, 60))
    cycles = np.cumsum(np.repeat(440 * 2 ** ((pitch - 69) / 12) / RATE, _STEP))
    phase = (2 * np.pi * (cycles % 1)).astype(np.float32)
    fall = rng.uniform(0.75, 0.93)  # the ratio of each partial to the one below
    pulses = normalised(np.sin(phase) / (1 + fall**2 - 2 * fall * np.cos(phase)))
    breath = rng.gain(-32, -10) * rng.noise(LENGTH) * (1 + np.cos(phase))
    return band(pulses + breath, 80, rng.log_uniform(700, 5000))


def _consonant(rng: Rng) -> np.ndarray:
    """A hiss that swells, like s, or one that bursts, like t."""
    burst = rng.chance(0.4)
    time = clock(rng.uniform(0.02, 0.06) if burst else rng.uniform(0.06, 0.16))
    shape = np.exp(-4 * time / time[-1]) if burst else np.sin(np.pi * time / time[-1]) ** 2
    lowest = rng.log_uniform(500 if burst else 1800, 6500)
    return normalised(band(rng.noise(len(time)), lowest, lowest * rng.uniform(1.5, 3))) * shape
