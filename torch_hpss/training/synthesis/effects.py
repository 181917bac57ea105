"""Studio effects with random settings."""

import numpy as np
from scipy import fft
from scipy.signal import lfilter

from .rng import Rng
from .signals import RATE, at_full_scale, band, bell, clock, normalised, through

_BLOCK = 64


def equalise(x: np.ndarray, rng: Rng, most_db: float = 9.0) -> np.ndarray:
    """A boost or cut in each of the bass, the middle and the treble."""
    ranges = ((45, 250), (250, 2500), (2500, 14000))
    bells = [bell(rng.log_uniform(*r), rng.uniform(-most_db, most_db), rng.log_uniform(0.3, 2)) for r in ranges]
    return through(x, bells)


def saturate(x: np.ndarray, rng: Rng, most_drive: float = 4.0) -> np.ndarray:
    drive, bias = rng.log_uniform(1, most_drive), np.float32(rng.uniform(0, 0.2))
    return np.tanh(drive * at_full_scale(x) + bias) - np.tanh(bias)


def amplifier(x: np.ndarray, rng: Rng) -> np.ndarray:
    """A guitar amplifier, from clean to heavily distorted, and its loudspeaker."""
    driven = saturate(band(x, rng.log_uniform(60, 700), None), rng, rng.choice([6, 150]))
    speaker = band(driven, rng.uniform(60, 120), rng.uniform(3500, 8000))
    peaks = [bell(rng.log_uniform(100, 5000), rng.uniform(-9, 9), rng.uniform(1, 5)) for _ in range(3)]
    return through(speaker, [*peaks, bell(rng.uniform(90, 220), rng.uniform(0, 10), 1.0)])


def compressor_gain(x: np.ndarray, rng: Rng) -> np.ndarray:
    """The gain, sample by sample, that a compressor listening to `x` would apply."""
    peaks = np.abs(np.pad(x, (0, -len(x) % _BLOCK))).reshape(-1, _BLOCK).max(1)
    level = np.log(peaks / (peaks.max() + 1e-9) + 1e-5)
    # A running maximum over a rising ramp is a peak detector that lets go at a steady rate.
    ramp = np.arange(len(level)) * _BLOCK / (RATE * rng.log_uniform(0.04, 0.4))
    excess = np.maximum(0, np.maximum.accumulate(level + ramp) - ramp + rng.uniform(0.5, 2.3))
    keep = np.exp(-_BLOCK / (RATE * rng.log_uniform(0.001, 0.03)))
    gain = np.exp(-rng.uniform(0.4, 0.9) * lfilter([1 - keep], [1, -keep], excess)).astype(np.float32)
    within = np.arange(_BLOCK, dtype=np.float32) / _BLOCK
    return (gain[:, None] + np.diff(gain, append=gain[-1])[:, None] * within).ravel()[: len(x)]


def reverberate(x: np.ndarray, rng: Rng, longest: float = 2.5) -> np.ndarray:
    """Early reflections and a tail that is darker as it fades. The end wraps round to the start, as in a loop."""
    seconds = rng.log_uniform(0.12, longest)
    time = clock(seconds)
    bright = rng.noise(len(time)) * np.exp(-6.9 * time / (seconds * rng.uniform(0.3, 0.9)))
    dark = band(rng.noise(len(time)), None, rng.log_uniform(400, 4000)) * np.exp(-6.9 * time / seconds)
    tail = (rng.uniform(0.2, 1) * bright + dark) * np.minimum(1, time / rng.uniform(0.005, 0.04))
    response = tail * (rng.gain(-20, -1) / np.linalg.norm(tail))
    response[0] = 1
    for _ in range(rng.randrange(5)):
        response[rng.randint(30, 1100)] += rng.uniform(-0.4, 0.4)
    return fft.irfft(fft.rfft(x) * fft.rfft(response, len(x)), len(x))


def echo(x: np.ndarray, rng: Rng) -> np.ndarray:
    delay, gain = round(rng.uniform(0.07, 0.45) * RATE), rng.uniform(0.15, 0.5)
    return x + gain * np.roll(x, delay) + gain**2 * np.roll(x, 2 * delay)


def waver(x: np.ndarray, rng: Rng) -> np.ndarray:
    """Vibrato, or chorus where the plain signal is mixed back in."""
    steps, speed = np.arange(len(x)), rng.log_uniform(0.4, 7)
    depth = rng.log_uniform(0.002, 0.02) * RATE / (2 * np.pi * speed)
    delay = depth * (1 + np.sin((steps * (2 * np.pi * speed / RATE)).astype(np.float32)))
    return np.interp(steps - delay, steps, x).astype(np.float32) + rng.choice([0, 1]) * x


def produce(x: np.ndarray, rng: Rng, *, reverberation: float) -> np.ndarray:
    """A channel of a mixing desk. `reverberation` is the chance of any. The result has a mean square of 1."""
    if rng.chance(0.8):
        x = equalise(x, rng)
    if rng.chance(0.3):
        x = x * compressor_gain(x, rng)
    if rng.chance(0.2):
        x = saturate(x, rng)
    if rng.chance(0.15):
        x = band(x, rng.log_uniform(25, 150), rng.log_uniform(3000, 20000))
    if rng.chance(reverberation):
        x = reverberate(x, rng, rng.choice([0.7, 2.5]))
    return normalised(x)
