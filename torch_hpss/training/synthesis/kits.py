"""Drum kits put together from recorded hits and synthesised ones, and how they are played."""

from collections.abc import Sequence

import numpy as np

from . import effects
from .corpus import Corpus
from .notes import Note
from .rhythms import CLAP, HIHAT, KICK, OPEN_HIHAT, SIDE_STICK, SNARE, TAMBOURINE, TOMS
from .rng import Rng
from .signals import RATE, add_at, at_full_scale, at_speed, band, clock, released, silence

_CLASSES = {
    "kick": (35, KICK),
    "snare": (SNARE, 40),
    "hihat": (HIHAT, 44),
    "hihat-open": (OPEN_HIHAT,),
    "tom": TOMS,
    "cymbal": (49, 51, 52, 53, 55, 57, 59),
}
_CLASS_OF = {pitch: name for name, pitches in _CLASSES.items() for pitch in pitches}
_PEAK_DB = {
    "kick": (-7, 2),
    "snare": (-7, 3),
    "hihat": (-22, -5),
    "hihat-open": (-21, -4),
    "tom": (-8, 2),
    "cymbal": (-20, -2),
    "other": (-16, -2),
}
_SYNTHESISED_SECONDS = 1.2
_NAME_HINTS = {SIDE_STICK: ("-ss-", "rim"), CLAP: ("clap", "snap", "cp8")}
"""Words in the file names of `drum-hits/other` that mark these drums."""


def drum_class(pitch: int) -> str:
    """The folder of `drum-hits` that holds the sound of a General MIDI drum."""
    return _CLASS_OF.get(pitch, "other")


def play_kit(hits: Sequence[Note], corpus: Corpus, rng: Rng, synthetic: float) -> np.ndarray:
    """`hits` on a new random kit, in which each drum is synthesised with chance `synthetic`."""
    track, dynamics, variety = silence(), rng.uniform(0.8, 2.0), rng.choice([1, 3, 3])
    closings = [hit.start for hit in hits if drum_class(hit.pitch) == "hihat"]
    for pitch in sorted({hit.pitch for hit in hits}):
        own, kind = [hit for hit in hits if hit.pitch == pitch], drum_class(pitch)
        sounds, level = _drum(pitch, min(variety, len(own)), corpus, rng, synthetic), rng.gain(*_PEAK_DB[kind])
        for hit in own:
            sound = rng.choice(sounds)
            if kind == "hihat-open" and (later := [time for time in closings if time > hit.start]):
                sound = released(sound, later[0] - hit.start, 0.03)
            add_at(track, sound, hit.start, level * hit.velocity**dynamics)
    return track


def _drum(pitch: int, count: int, corpus: Corpus, rng: Rng, synthetic: float) -> list[np.ndarray]:
    """Up to `count` strokes of one drum, retuned, damped and equalised alike."""
    kind = drum_class(pitch)
    folder = f"drum-hits/{kind}" if corpus.has(f"drum-hits/{kind}") else "drum-hits"
    if rng.chance(synthetic * (3 if pitch == TAMBOURINE else 1)) or not corpus.has(folder):
        sounds = [_synthesised(pitch, rng)]
    else:
        names = [corpus.pick(rng, folder) for _ in range(12 if pitch in _NAME_HINTS else 1)]
        takes = corpus.takes(max(names, key=lambda name: any(word in name for word in _NAME_HINTS.get(pitch, ()))))
        speed = 2 ** (rng.gauss(0, 2.2) / 12)
        sounds = [at_speed(corpus.audio(name), speed) for name in rng.sample(takes, min(count, len(takes)))]
    if kind in ("kick", "snare") and rng.chance(0.3):  # a second microphone, or a sample laid under the drum
        layer = _drum(pitch, 1, corpus, rng, 2 * synthetic)[0]
        gain, delay = rng.gain(-12, 0) * rng.choice([-1, 1]), rng.uniform(0, 0.003)
        for sound in sounds:
            add_at(sound, layer, delay, gain)
    if kind in ("snare", "tom") and rng.chance(0.25):  # an undamped head, which is easily taken for a note
        ring = rng.gain(-18, -3) * _ring(rng, rng.log_uniform(170, 450) * (0.45 if kind == "tom" else 1))
        for sound in sounds:
            add_at(sound, released(ring[: len(sound)], _SYNTHESISED_SECONDS, 0.05), 0.0)
    decay = rng.log_uniform(0.05, 0.6) if rng.chance(0.1 if kind == "cymbal" else 0.35) else 10.0
    seed, polarity = rng.random(), rng.choice([-1, 1])
    return [polarity * _shaped(sound, decay, Rng(seed)) for sound in sounds]


def _shaped(sound: np.ndarray, decay: float, rng: Rng) -> np.ndarray:
    sound = released(sound, 6 * decay, 0.05)
    sound = effects.equalise(sound * np.exp(np.arange(len(sound), dtype=np.float32) / (-decay * RATE)), rng, 8.0)
    return at_full_scale(effects.saturate(sound, rng, 6.0) if rng.chance(0.2) else sound)


def _synthesised(pitch: int, rng: Rng) -> np.ndarray:
    kind = drum_class(pitch)
    if kind == "kick":
        body = _skin(rng, rng.uniform(40, 90), rng.log_uniform(0.02, 0.2))
        return body + rng.gain(-30, -4) * _hiss(rng, rng.log_uniform(60, 2500), rng.log_uniform(0.002, 0.03))
    if kind == "tom":
        body = _skin(rng, rng.log_uniform(70, 220), rng.log_uniform(0.06, 0.3))
        return body + rng.gain(-24, -6) * _hiss(rng, rng.log_uniform(200, 2000), rng.log_uniform(0.005, 0.04))
    if kind == "snare":
        body = _skin(rng, rng.uniform(150, 300), rng.log_uniform(0.015, 0.08))
        return body + rng.gain(-10, 4) * _hiss(rng, rng.log_uniform(200, 2000), rng.log_uniform(0.03, 0.13))
    if kind != "other" or pitch == TAMBOURINE:
        decay = {"hihat": 0.03, "hihat-open": 0.15, "cymbal": 0.4, "other": 0.06}[kind] * rng.log_uniform(0.4, 2)
        return _hiss(rng, rng.log_uniform(3000, 9000), decay) + rng.gain(-20, 3) * _metal(rng, decay)
    if rng.chance(0.3):
        return np.eye(1, 4096, dtype=np.float32)[0]  # a bare click
    return _hiss(rng, rng.log_uniform(300, 5000), rng.log_uniform(0.002, 0.06))


def _skin(rng: Rng, frequency: float, decay: float) -> np.ndarray:
    """A membrane: its pitch falls after the stroke, and its higher modes die sooner."""
    time, settle = clock(_SYNTHESISED_SECONDS), rng.log_uniform(0.004, 0.05)
    bend = rng.log_uniform(10, 250)
    phase = 2 * np.pi * (frequency * time + bend * settle * (1 - np.exp(-time / settle)))
    sound, overtones = np.sin(phase) * np.exp(-time / decay), rng.choice([0.0, 0.3, 0.6])
    for ratio in (1.59, 2.14, 2.65) if overtones else ():
        ring = np.exp(-time / (decay * rng.uniform(0.2, 0.9)))
        sound += overtones * rng.random() * np.sin(phase * ratio * rng.uniform(0.9, 1.1)) * ring
    return sound


def _ring(rng: Rng, frequency: float) -> np.ndarray:
    """The modes of a circular membrane, a little out of tune."""
    time, decay = clock(_SYNTHESISED_SECONDS), rng.log_uniform(0.06, 0.35)
    modes = [
        rng.random() ** 2 * np.sin(2 * np.pi * frequency * ratio * rng.uniform(0.93, 1.07) * time)
        for ratio in (1.0, 1.59, 2.14, 2.3, 2.65, 2.92, 3.5, 4.1)
    ]
    return at_full_scale(np.sum([mode * np.exp(-time / (decay * rng.uniform(0.4, 1))) for mode in modes], 0))


def _hiss(rng: Rng, lowest: float, decay: float) -> np.ndarray:
    time = clock(_SYNTHESISED_SECONDS)
    return at_full_scale(band(rng.noise(len(time)), lowest, lowest * rng.uniform(3, 20)) * np.exp(-time / decay))


def _metal(rng: Rng, decay: float) -> np.ndarray:
    time = clock(_SYNTHESISED_SECONDS)
    partials = np.array([rng.log_uniform(3000, 15000) for _ in range(16)], np.float32)
    return at_full_scale(np.sin(2 * np.pi * partials[:, None] * time).sum(0) * np.exp(-time / decay))
