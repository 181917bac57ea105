"""Studio effects with random settings."""

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from .dice import Dice
from .signals import RATE, at_full_scale, band, bell, clock, normalised, through

_BLOCK = 64


def equalise(x: np.ndarray, dice: Dice, most_db: float = 9.0) -> np.ndarray:
    """A boost or cut in each of the bass, the middle and the treble."""
    ranges = ((45, 250), (250, 2500), (2500, 14000))
    bells = [bell(dice.log_uniform(*r), dice.uniform(-most_db, most_db), dice.log_uniform(0.3, 2)) for r in ranges]
    return through(x, bells)


def saturate(x: np.ndarray, dice: Dice, most_drive: float = 4.0) -> np.ndarray:
    drive, bias = dice.log_uniform(1, most_drive), np.float32(dice.uniform(0, 0.2))
    return np.tanh(drive * at_full_scale(x) + bias) - np.tanh(bias)


def amplifier(x: np.ndarray, dice: Dice) -> np.ndarray:
    """A guitar amplifier, from clean to heavily distorted, and its loudspeaker."""
    driven = saturate(band(x, dice.log_uniform(60, 700), None), dice, dice.choice([6, 150]))
    speaker = band(driven, dice.uniform(60, 120), dice.uniform(3500, 8000))
    peaks = [bell(dice.log_uniform(100, 5000), dice.uniform(-9, 9), dice.uniform(1, 5)) for _ in range(3)]
    return through(speaker, [*peaks, bell(dice.uniform(90, 220), dice.uniform(0, 10), 1.0)])


def compressor_gain(x: np.ndarray, dice: Dice) -> np.ndarray:
    """The gain, sample by sample, that a compressor listening to `x` would apply."""
    peaks = np.abs(np.pad(x, (0, -len(x) % _BLOCK))).reshape(-1, _BLOCK).max(1)
    level = np.log(peaks / (peaks.max() + 1e-9) + 1e-5)
    # A running maximum over a rising ramp is a peak detector that lets go at a steady rate.
    ramp = np.arange(len(level)) * _BLOCK / (RATE * dice.log_uniform(0.04, 0.4))
    excess = np.maximum(0, np.maximum.accumulate(level + ramp) - ramp + dice.uniform(0.5, 2.3))
    keep = np.exp(-_BLOCK / (RATE * dice.log_uniform(0.001, 0.03)))
    gain = np.exp(-dice.uniform(0.4, 0.9) * lfilter([1 - keep], [1, -keep], excess)).astype(np.float32)
    within = np.arange(_BLOCK, dtype=np.float32) / _BLOCK
    return (gain[:, None] + np.diff(gain, append=gain[-1])[:, None] * within).ravel()[: len(x)]


def reverberate(x: np.ndarray, dice: Dice, longest: float = 2.5) -> np.ndarray:
    """Early reflections and a tail that is darker as it fades. The end wraps round to the start, as in a loop."""
    seconds = dice.log_uniform(0.12, longest)
    time = clock(seconds)
    bright = dice.noise(len(time)) * np.exp(-6.9 * time / (seconds * dice.uniform(0.3, 0.9)))
    dark = band(dice.noise(len(time)), None, dice.log_uniform(400, 4000)) * np.exp(-6.9 * time / seconds)
    tail = (dice.uniform(0.2, 1) * bright + dark) * np.minimum(1, time / dice.uniform(0.005, 0.04))
    response = tail * (dice.gain(-20, -1) / np.linalg.norm(tail))
    response[0] = 1
    for _ in range(dice.randrange(5)):
        response[dice.randint(30, 1100)] += dice.uniform(-0.4, 0.4)
    return fft.irfft(fft.rfft(x) * fft.rfft(response, len(x)), len(x))


def echo(x: np.ndarray, dice: Dice) -> np.ndarray:
    delay, gain = round(dice.uniform(0.07, 0.45) * RATE), dice.uniform(0.15, 0.5)
    return x + gain * np.roll(x, delay) + gain**2 * np.roll(x, 2 * delay)


def waver(x: np.ndarray, dice: Dice) -> np.ndarray:
    """Vibrato, or chorus where the plain signal is mixed back in."""
    steps, speed = np.arange(len(x)), dice.log_uniform(0.4, 7)
    depth = dice.log_uniform(0.002, 0.02) * RATE / (2 * np.pi * speed)
    delay = depth * (1 + np.sin((steps * (2 * np.pi * speed / RATE)).astype(np.float32)))
    return np.interp(steps - delay, steps, x).astype(np.float32) + dice.choice([0, 1]) * x


def produce(x: np.ndarray, dice: Dice, *, reverberation: float) -> np.ndarray:
    """A channel of a mixing desk. `reverberation` is the chance of any. The result has a mean square of 1."""
    if dice.chance(0.8):
        x = equalise(x, dice)
    if dice.chance(0.3):
        x = x * compressor_gain(x, dice)
    if dice.chance(0.2):
        x = saturate(x, dice)
    if dice.chance(0.15):
        x = band(x, dice.log_uniform(25, 150), dice.log_uniform(3000, 20000))
    if dice.chance(reverberation):
        x = reverberate(x, dice, dice.choice([0.7, 2.5]))
    return normalised(x)
