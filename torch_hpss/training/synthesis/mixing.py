"""From synthesised songs to training clips. Mixing is cheap, so each song is mixed several ways."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from . import effects
from .dice import Dice
from .signals import LENGTH, RATE, add_at, band, normalised, rms
from .songs import SynthesisedSong

_ROLE_DB = {"bass": (-7, 3), "chords": (-8, 2), "lead": (-11, 1), "voice": (-7, 4)}
_NO_DRUMS, _ONLY_DRUMS, _TEST_SIGNALS = 0.07, 0.025, 0.02
_COMMON_RATES = (8000, 11025, 16000, 16000, 16000, 22050, 24000, 32000)


def balance(song: SynthesisedSong, dice: Dice, span: slice = slice(None), drop: float = 0.0) -> np.ndarray:
    """(harmonic, percussive) with each track at a random level. A pitched track is left out with chance `drop`."""
    kept = [role for role in song.pitched if not dice.chance(drop)] or [dice.choice(list(song.pitched))]
    gains = {role: dice.gain(*_ROLE_DB[role]) for role in kept}
    harmonic = np.sum([gain * song.pitched[role][span] for role, gain in gains.items()], 0)
    loudness = sum(gain**2 for gain in gains.values()) ** 0.5
    return np.stack([harmonic / loudness, song.drums[span] * dice.gain(-12, 3)])


def training_clip(song: SynthesisedSong, another: Callable[[], SynthesisedSong], dice: Dice, size: int) -> np.ndarray:
    """(harmonic, percussive) of `size` samples from `song`, now and then with a track borrowed from `another()`."""
    if dice.chance(_TEST_SIGNALS):
        return narrowed(plain_signals(dice, size), dice) if dice.chance(0.4) else plain_signals(dice, size)
    start = dice.randint(0, LENGTH - size)
    if dice.chance(0.35):
        role, track = dice.choice(list(another().pitched.items()))
        song = song._replace(pitched=song.pitched | {role: track})
    if dice.chance(0.12):
        song = song._replace(drums=another().drums)
    kind = dice.weighted({"no drums": _NO_DRUMS, "only drums": _ONLY_DRUMS, "both": 1 - _NO_DRUMS - _ONLY_DRUMS})
    parts = balance(song, dice, slice(start, start + size), drop=0.45 if kind == "no drums" else 0.15)
    return mastered(parts, dice, kind)


def mastered(parts: np.ndarray, dice: Dice, kind: str = "both") -> np.ndarray:
    """(harmonic, percussive) through the last stages of a mix. `kind` may also be "no drums" or "only drums"."""
    size = parts.shape[-1]
    for part in parts:
        part[:] = effects.equalise(part, dice, 5.0) * dice.choice([-1, 1])
    if kind != "both":
        parts[int(kind == "no drums")] = 0
    if kind != "only drums" and dice.chance(0.3):  # the hiss of tape or amplifiers
        parts[0] += band(dice.noise(size), None, dice.log_uniform(500, 20000)) * dice.gain(-60, -28)
    if dice.chance(0.3):
        parts *= effects.compressor_gain(parts.sum(0), dice)
    if dice.chance(0.25):
        parts = narrowed(parts, dice)
    return parts / (10 * rms(parts.sum(0)) + 1e-3)


def plain_signals(dice: Dice, size: int) -> np.ndarray:
    """(harmonic, percussive) as people try a separator out: steady tones, and bare clicks or bursts of noise."""
    parts, time = np.zeros((2, size), np.float32), np.arange(size) / RATE
    for _ in range(dice.choice([0, 0, 1, 1, 3])):
        parts[0] += dice.gain(-12, 0) * np.sin(2 * np.pi * (dice.log_uniform(50, 8000) * time + dice.random()))
    if parts[0].any() and dice.chance(0.25):
        return parts
    length = dice.choice([1, 1, round(dice.log_uniform(4, 4000))])
    sound = dice.noise(length) * np.exp(-5 * np.arange(length) / length) if length > 1 else np.ones(1)
    period = dice.log_uniform(0.1, 1.5)
    for start in np.arange(dice.random() * min(period, time[-1]), time[-1], period):
        add_at(parts[1], sound, start)
    parts[1] = normalised(parts[1]) * dice.gain(-25, 0)
    return parts


def narrowed(parts: np.ndarray, dice: Dice) -> np.ndarray:
    """With the top cut off, as by a lower sample rate or a lossy codec."""
    edge = dice.choice(_COMMON_RATES) / 2 if dice.chance(0.65) else dice.uniform(11000, 20000)
    size = fft.next_fast_len(parts.shape[-1], real=True)
    passed = np.clip((edge - fft.rfftfreq(size, 1 / RATE)) / (edge * dice.uniform(0.005, 0.08)), 0, 1)
    return fft.irfft(fft.rfft(parts, size) * passed.astype(np.float32), size)[:, : parts.shape[-1]]
