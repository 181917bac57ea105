"""Stereo songs from mono tracks. Arrays here are (mid and side, time)."""

import numpy as np
from scipy import fft

from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import LENGTH, RATE, SECONDS, attacks, band, clock, normalised, rms
from torch_hpss.training.synthesis.songs import SynthesisedSong

_HERTZ = fft.rfftfreq(LENGTH, 1 / RATE).astype(np.float32)
_CENTRED = {"bass": 0.9, "voice": 0.7, "lead": 0.25, "chords": 0.12}
"""How often each player stands in the middle."""


def in_stereo(song: SynthesisedSong, rng: Rng) -> SynthesisedSong:
    """The same song, whose tracks are (mid and side, time). In one song of seven, anyone may stand anywhere."""
    anywhere = rng.chance(0.14)
    drums = _panned(song.drums, _any_pan(rng)) if anywhere else _kit(song.drums, rng)
    pitched = {
        role: _with_reverberation(_player(track, role, rng, anywhere), rng, 0.1 if role == "bass" else 0.6)
        for role, track in song.pitched.items()
    }
    return SynthesisedSong(_with_reverberation(drums, rng, 0.55), pitched)


def _any_pan(rng: Rng) -> float:
    return rng.choice([-1, 1]) * rng.choice([1.0, rng.random(), rng.random()])


def _panned(x: np.ndarray, pan: float) -> np.ndarray:
    """At a `pan` of 1 it is on the left alone."""
    return np.stack([x, pan * x]) / (1 + pan**2) ** 0.5


def _player(track: np.ndarray, role: str, rng: Rng, anywhere: bool) -> np.ndarray:
    if anywhere:
        return _panned(track, _any_pan(rng))
    if rng.chance(_CENTRED[role]):
        return _panned(track, rng.choice([0, 0, rng.uniform(-0.1, 0.1)]))
    way = rng.weighted({"panned": 0.4, "doubled": 0.3, "two microphones": 0.3})
    if way == "panned":
        return _panned(track, _any_pan(rng) * (0.3 if role == "bass" else 1))
    if way == "doubled":
        pan = rng.choice([1, rng.uniform(0.4, 1)])
        return (_panned(track, pan) + _panned(_another_take(track, rng), -pan)) / 2**0.5
    spectrum = fft.rfft(track) * _spaced(rng, rng.log_uniform(60, 600), 0.004)
    return np.stack([track, fft.irfft(spectrum) * rng.gain(-12, 0)])


def _another_take(track: np.ndarray, rng: Rng) -> np.ndarray:
    """A little early or late, out of tune, and in another tone."""
    steps, knots = np.arange(LENGTH), round(SECONDS * rng.uniform(0.5, 3))
    delay = np.interp(steps, np.linspace(0, LENGTH, knots), rng.noise(knots) * rng.uniform(0.001, 0.008) * RATE)
    moved = np.interp(steps - delay - rng.uniform(-0.02, 0.02) * RATE, steps, track).astype(np.float32)
    return normalised(fft.irfft(fft.rfft(moved) * np.exp(0.3 * _curve(rng, 12) + 2j * _curve(rng, 12)))) * rms(track)


def _curve(rng: Rng, knots: int) -> np.ndarray:
    """Random values that change smoothly with frequency."""
    return np.interp(np.log(_HERTZ + 20), np.linspace(3.5, 10, knots), rng.noise(knots)).astype(np.float32)


def _spaced(rng: Rng, lowest: float, longest_delay: float) -> np.ndarray:
    """From mid to side, for two microphones that agree under `lowest` Hz."""
    knots = rng.choice([5, 12, 40])
    delay = np.exp(_HERTZ * np.complex64(2j * np.pi * rng.choice([0, rng.uniform(-1, 1) * longest_delay])))
    return (_curve(rng, knots) + 1j * rng.random() * _curve(rng, knots)) * delay * _HERTZ / (_HERTZ + lowest) * 0.7


def _kit(drums: np.ndarray, rng: Rng) -> np.ndarray:
    """The kick is central, and higher drums stand further out. Each stroke is at one of three places."""
    if rng.chance(0.08):
        return _panned(drums, 0.0)
    spectrum, width = fft.rfft(drums), rng.log_uniform(0.08, 0.8)
    places = [fft.irfft(spectrum * _spaced(rng, rng.log_uniform(100, 3000), 0.0015)) for _ in range(3)]
    side, moving = places[0].copy(), rng.uniform(0, 0.6)
    starts = [round(time * RATE) for time in attacks(drums)]
    for start, end in zip(starts, [*starts[1:], LENGTH]):
        if rng.chance(moving):
            fade = np.minimum(1, np.minimum(np.arange(end - start), np.arange(end - start)[::-1]) / 100)
            side[start:end] += fade * (rng.choice(places[1:]) - places[0])[start:end]
    return np.stack([drums, width * side])


def _with_reverberation(x: np.ndarray, rng: Rng, chance: float) -> np.ndarray:
    """Its mid and its side are unrelated, as in a room."""
    if not rng.chance(chance):
        return x
    time = clock(seconds := rng.log_uniform(0.15, 2.5))
    fading = np.exp(-6.9 * time / seconds) * np.minimum(1, time / rng.uniform(0.003, 0.04))
    edges = rng.log_uniform(40, 500), rng.log_uniform(2000, 16000)
    tails = np.stack([band(rng.noise(len(time)), *edges) * fading for _ in range(2)])
    tails *= np.array([[rng.choice([0.3, 1.0])], [1.0]]) * rng.gain(-24, -6) / np.linalg.norm(tails[1])
    return x + fft.irfft(fft.rfft(x[0]) * fft.rfft(tails, LENGTH))
