"""A synthetic singer. Gliding pitch and consonants are what a separator most often takes for drums."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from .dice import Dice
from .notes import Note
from .signals import LENGTH, RATE, add_at, band, bell, clock, normalised, silence, through

_STEP = 64
"""Samples between two values of the pitch curve."""
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (270, 2290, 3010), (570, 840, 2410), (300, 870, 2240))
"""The first three formants in Hz, as Peterson and Barney measured them in men."""


def sing(notes: Sequence[Note], dice: Dice) -> np.ndarray:
    """`notes` as syllables, each with a vowel and perhaps a consonant before it."""
    source, track, size = _vocal_folds(notes, dice), silence(), dice.uniform(0.9, 1.3)
    consonants = dice.gain(-14, 0)
    for note in notes:
        start = max(0, round(note.start * RATE))
        voiced = source[start : max(0, round((note.start + note.duration + 0.04) * RATE))]
        if len(voiced) < 2:
            continue
        formants = [*dice.choice(_VOWELS), 3400]
        tract = [bell(size * f * dice.uniform(0.9, 1.1), dice.uniform(10, 20), dice.uniform(3, 8)) for f in formants]
        time = np.arange(len(voiced), dtype=np.float32) / RATE
        swell = np.minimum(1, time / dice.log_uniform(0.01, 0.1)) * np.minimum(1, time[::-1] / 0.05)
        add_at(track, normalised(through(voiced, tract)) * swell, start / RATE, note.velocity)
        if dice.chance(0.55):
            sound = _consonant(dice)
            add_at(track, sound, note.start - 0.8 * len(sound) / RATE, consonants * dice.gain(-10, 0))
    return track


def _vocal_folds(notes: Sequence[Note], dice: Dice) -> np.ndarray:
    """A breathy pulse train that scoops up to each note and then wavers around it."""
    time = np.arange(LENGTH // _STEP) * _STEP / RATE
    pitch, depth, speed = np.full(len(time), 55.0), dice.uniform(0, 0.8), dice.uniform(4.5, 7)
    for note in notes:
        since = time[time >= note.start] - note.start
        scoop = dice.uniform(-3, 1) * np.exp(-since / dice.uniform(0.03, 0.15))
        vibrato = depth * np.minimum(1, since / 0.4) * np.sin(2 * np.pi * speed * since)
        pitch[len(time) - len(since) :] = note.pitch + scoop + vibrato + dice.gauss(0, 1) * np.minimum(since, 0.7)
    pitch = uniform_filter1d(pitch + dice.uniform(0.3, 2) * dice.noise(len(time)), dice.randint(15, 60))
    cycles = np.cumsum(np.repeat(440 * 2 ** ((pitch - 69) / 12) / RATE, _STEP))
    phase = (2 * np.pi * (cycles % 1)).astype(np.float32)
    fall = dice.uniform(0.75, 0.93)  # the ratio of each partial to the one below
    pulses = normalised(np.sin(phase) / (1 + fall**2 - 2 * fall * np.cos(phase)))
    breath = dice.gain(-32, -10) * dice.noise(LENGTH) * (1 + np.cos(phase))
    return band(pulses + breath, 80, dice.log_uniform(700, 5000))


def _consonant(dice: Dice) -> np.ndarray:
    """A hiss that swells, like s, or one that bursts, like t."""
    burst = dice.chance(0.4)
    time = clock(dice.uniform(0.02, 0.06) if burst else dice.uniform(0.06, 0.16))
    shape = np.exp(-4 * time / time[-1]) if burst else np.sin(np.pi * time / time[-1]) ** 2
    lowest = dice.log_uniform(500 if burst else 1800, 6500)
    return normalised(band(dice.noise(len(time)), lowest, lowest * dice.uniform(1.5, 3))) * shape
