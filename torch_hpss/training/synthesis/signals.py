"""Small operations on mono signals."""

import numpy as np
from scipy import signal as filters

RATE = 44100
LENGTH = 2**18
"""Samples in a synthesised song: almost 6 s."""
SECONDS = LENGTH / RATE


def silence() -> np.ndarray:
    return np.zeros(LENGTH, np.float32)


def clock(seconds: float) -> np.ndarray:
    """The time of each sample."""
    return np.arange(max(2, round(seconds * RATE)), dtype=np.float32) / RATE


def hertz(pitch: float) -> float:
    """The frequency of a MIDI pitch."""
    return float(440 * 2 ** ((pitch - 69) / 12))


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.dot(x, x) / len(x)))


def normalised(x: np.ndarray) -> np.ndarray:
    """At a mean square of 1, unless silent."""
    return x / (rms(x) + 1e-6)


def at_full_scale(x: np.ndarray) -> np.ndarray:
    return x / (float(np.abs(x).max()) + 1e-9)


def add_at(track: np.ndarray, sound: np.ndarray, seconds: float, gain: float = 1.0) -> None:
    """Mix `sound` into `track`. What falls outside the track is dropped."""
    start = round(seconds * RATE)
    first, last = max(0, start), min(len(track), start + len(sound))
    if first < last:
        track[first:last] += gain * sound[first - start : last - start]


def at_speed(x: np.ndarray, speed: float, max_length: int = LENGTH) -> np.ndarray:
    """Played faster or slower, like a tape, for at most `max_length` samples."""
    positions = np.arange(max(1, min(max_length, int((len(x) - 1) / speed)))) * speed
    before = positions.astype(np.intp)
    left, right = x.take(before), x.take(before + 1, mode="clip")
    return left + (right - left) * (positions - before).astype(np.float32)


def released(x: np.ndarray, held: float, release: float) -> np.ndarray:
    """Kept for `held` seconds, or as long as it lasts, then faded out over `release` seconds."""
    result = x[: max(1, round((held + release) * RATE))].copy()
    fade = max(1, min(len(result) // 2, round(release * RATE)))
    result[-fade:] *= np.linspace(1, 0, fade, dtype=np.float32) ** 2
    return result


def band(x: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
    """Through second-order high-pass and low-pass filters. `None` leaves that side open."""
    sections = [_butterworth(edge, sign) for edge, sign in ((low, -1), (high, 1)) if edge]
    return through(x, sections)


def through(x: np.ndarray, sections: list[list[float]]) -> np.ndarray:
    """Through biquads, each given as (b0, b1, b2, a0, a1, a2)."""
    matrix = np.array(sections)
    # The offset keeps a filter that rings into silence out of subnormal numbers, which are slow.
    return filters.sosfilt(matrix / matrix[:, 3:4], x + 1e-15).astype(np.float32)


def bell(centre: float, gain_db: float, quality: float) -> list[float]:
    """A peaking biquad, from Bristow-Johnson's Audio EQ Cookbook."""
    angle, height = 2 * np.pi * centre / RATE, 10 ** (gain_db / 40)
    width, middle = np.sin(angle) / (2 * quality), -2 * np.cos(angle)
    return [1 + width * height, middle, 1 - width * height, 1 + width / height, middle, 1 - width / height]


def _butterworth(edge: float, sign: int) -> list[float]:
    """A low-pass biquad if `sign` is 1, and a high-pass one if it is -1."""
    angle = 2 * np.pi * min(edge, 0.48 * RATE) / RATE
    width, outer = np.sin(angle) / np.sqrt(2), (1 - sign * np.cos(angle)) / 2
    return [outer, 2 * sign * outer, outer, 1 + width, -2 * np.cos(angle), 1 - width]


def attacks(x: np.ndarray) -> list[float]:
    """The times at which the level jumps."""
    step = 128
    slope = np.diff(x[: len(x) // step * step + 1], prepend=0)
    energies = np.square(slope[: len(x) // step * step]).reshape(-1, step).mean(1)
    if len(energies) < 32:
        return []
    floor = 0.05 * energies.mean() + 1e-12
    before = np.convolve(energies, np.ones(10) / 10)[: len(energies) - 1]
    after = np.convolve(energies, np.ones(4) / 4)[4 : len(energies) + 3]
    peaks = filters.find_peaks((after + floor) / (before + floor), height=2.0, distance=30)[0]
    return ((peaks + 1) * step / RATE).tolist()


def fundamental(x: np.ndarray) -> float:
    """The frequency of a single note: the shortest lag at which it nearly repeats."""
    middle = x[min(2205, len(x) // 4) :][:16384].astype(np.float64)
    repeats = np.fft.irfft(np.abs(np.fft.rfft(middle, 32768)) ** 2)[:1500]
    lags = [lag for lag in filters.find_peaks(repeats)[0] if lag >= 20 and repeats[lag] > 0]
    if not lags:
        return 220.0
    best = max(repeats[lags])
    return float(RATE / next(lag for lag in lags if repeats[lag] >= 0.9 * best))
