"""From synthesised songs to training clips. Mixing is cheap, so each song is mixed several ways."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from . import effects
from .rng import Rng
from .signals import LENGTH, RATE, add_at, band, normalised, rms
from .songs import SynthesisedSong

_ROLE_DB = {"bass": (-7, 3), "chords": (-8, 2), "lead": (-11, 1), "voice": (-7, 4)}
_NO_DRUMS, _ONLY_DRUMS, _TEST_SIGNALS = 0.07, 0.025, 0.02
_COMMON_RATES = (8000, 11025, 16000, 16000, 16000, 22050, 24000, 32000)


def balance(song: SynthesisedSong, rng: Rng, span: slice = slice(None), drop: float = 0.0) -> np.ndarray:
    """(harmonic, percussive) with each track at a random level. A pitched track is left out with chance `drop`."""
    kept = [role for role in song.pitched if not rng.chance(drop)] or [rng.choice(list(song.pitched))]
    gains = {role: rng.gain(*_ROLE_DB[role]) for role in kept}
    harmonic = np.sum([gain * song.pitched[role][..., span] for role, gain in gains.items()], 0)
    loudness = sum(gain**2 for gain in gains.values()) ** 0.5
    return np.stack([harmonic / loudness, song.drums[..., span] * rng.gain(-12, 3)])


def training_clip(song: SynthesisedSong, another: Callable[[], SynthesisedSong], rng: Rng, size: int) -> np.ndarray:
    """(harmonic, percussive) of `size` samples from `song`, now and then with a track borrowed from `another()`."""
    if rng.chance(_TEST_SIGNALS):
        return narrowed(plain_signals(rng, size), rng) if rng.chance(0.4) else plain_signals(rng, size)
    start = rng.randint(0, LENGTH - size)
    if rng.chance(0.35):
        role, track = rng.choice(list(another().pitched.items()))
        song = song._replace(pitched=song.pitched | {role: track})
    if rng.chance(0.12):
        song = song._replace(drums=another().drums)
    kind = rng.weighted({"no drums": _NO_DRUMS, "only drums": _ONLY_DRUMS, "both": 1 - _NO_DRUMS - _ONLY_DRUMS})
    parts = balance(song, rng, slice(start, start + size), drop=0.45 if kind == "no drums" else 0.15)
    return mastered(parts, rng, kind)


def mastered(parts: np.ndarray, rng: Rng, kind: str = "both") -> np.ndarray:
    """(harmonic, percussive) through the last stages of a mix. `kind` may also be "no drums" or "only drums"."""
    size = parts.shape[-1]
    for part in parts:
        part[:] = effects.equalise(part, rng, 5.0) * rng.choice([-1, 1])
    if kind != "both":
        parts[int(kind == "no drums")] = 0
    if kind != "only drums" and rng.chance(0.3):  # the hiss of tape or amplifiers
        parts[0] += band(rng.noise(size), None, rng.log_uniform(500, 20000)) * rng.gain(-60, -28)
    if rng.chance(0.3):
        parts *= effects.compressor_gain(parts.sum(0), rng)
    if rng.chance(0.25):
        parts = narrowed(parts, rng)
    return parts / (10 * rms(parts.sum(0)) + 1e-3)


def plain_signals(rng: Rng, size: int) -> np.ndarray:
    """(harmonic, percussive) as people try a separator out: steady tones, and bare clicks or bursts of noise."""
    parts, time = np.zeros((2, size), np.float32), np.arange(size) / RATE
    for _ in range(rng.choice([0, 0, 1, 1, 3])):
        parts[0] += rng.gain(-12, 0) * np.sin(2 * np.pi * (rng.log_uniform(50, 8000) * time + rng.random()))
    if parts[0].any() and rng.chance(0.25):
        return parts
    length = rng.choice([1, 1, round(rng.log_uniform(4, 4000))])
    sound = rng.noise(length) * np.exp(-5 * np.arange(length) / length) if length > 1 else np.ones(1)
    period = rng.log_uniform(0.1, 1.5)
    for start in np.arange(rng.random() * min(period, time[-1]), time[-1], period):
        add_at(parts[1], sound, start)
    parts[1] = normalised(parts[1]) * rng.gain(-25, 0)
    return parts


def narrowed(parts: np.ndarray, rng: Rng) -> np.ndarray:
    """With the top cut off, as by a lower sample rate or a lossy codec."""
    edge = rng.choice(_COMMON_RATES) / 2 if rng.chance(0.65) else rng.uniform(11000, 20000)
    size = fft.next_fast_len(parts.shape[-1], real=True)
    passed = np.clip((edge - fft.rfftfreq(size, 1 / RATE)) / (edge * rng.uniform(0.005, 0.08)), 0, 1)
    return fft.irfft(fft.rfft(parts, size) * passed.astype(np.float32), size)[:, : parts.shape[-1]]
