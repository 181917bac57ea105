"""Hi-hats, cymbals and tambourines. A corpus has few, and a detector must not learn their tone by heart."""

import re
from collections.abc import Sequence

import numpy as np
from scipy import fft

from torch_hpss.training.synthesis import effects
from torch_hpss.training.synthesis.corpus import Corpus
from torch_hpss.training.synthesis.kits import drum_class
from torch_hpss.training.synthesis.notes import Note
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import (
    RATE,
    add_at,
    at_full_scale,
    at_speed,
    band,
    clock,
    normalised,
    released,
    silence,
)

_RIDES, _BELL = (51, 59), 53
_FILES = {
    "hihat": "drum-hits/hihat/",
    "hihat-open": "drum-hits/hihat-open/",
    "ride": "drum-hits/cymbal/(?!.*bell).*(ride|-rd-)",
    "bell": "drum-hits/cymbal/.*bell",
    "crash": "drum-hits/cymbal/(?!.*(ride|-rd-))",
}
_PEAK_DB = {"hihat": (-22, -5), "hihat-open": (-21, -5), "ride": (-22, -6), "bell": (-18, -4), "crash": (-14, 0)}
_DECAY_SECONDS = {
    "hihat": (0.012, 0.06),
    "hihat-open": (0.08, 0.35),
    "ride": (0.5, 2.0),
    "bell": (0.4, 1.5),
    "crash": (0.3, 1.0),
}
_TAKES, _LONGEST_SECONDS = 4, 3.0


def play_metal(hits: Sequence[Note], corpus: Corpus, rng: Rng, synthetic: float) -> np.ndarray:
    """Hi-hats or cymbals, of which each is synthesised with chance `synthetic`."""
    track, dynamics, is_washy = silence(), rng.uniform(0.8, 1.8), rng.chance(0.6)
    for pitch in sorted({hit.pitch for hit in hits}):
        own, sort = [hit for hit in hits if hit.pitch == pitch], _sort_of(pitch)
        takes = _takes(sort, min(_TAKES, len(own)), corpus, rng, synthetic)
        seed, level = rng.random(), rng.gain(*_PEAK_DB[sort])
        takes = [_altered(take, sort, Rng(seed)) for take in takes]
        # An open hi-hat rings until the pedal closes it, or only until the next stroke takes over.
        stops = [hit.start for hit in hits if not (is_washy and hit.pitch == pitch)]
        for hit in own:
            sound = rng.choice(takes)
            if sort == "hihat-open" and (later := [time for time in stops if time > hit.start]):
                sound = released(sound, later[0] - hit.start, 0.03)
            add_at(track, sound, hit.start, level * hit.velocity**dynamics * rng.choice([-1, 1]))
    return track


def play_tambourine(hits: Sequence[Note], rng: Rng) -> np.ndarray:
    """Pairs of small discs, each with its own partials, that clash again and again as they settle."""
    time, lowest, rattle = clock(0.35), rng.uniform(4000, 7000), rng.log_uniform(0.008, 0.05)
    discs = []
    for _ in range(6):
        partials = np.array([lowest * ratio * rng.uniform(0.93, 1.07) for ratio in (1, 1.2, 1.5, 1.75, 2.1, 2.5)])
        ring = np.sin(2 * np.pi * partials.astype(np.float32)[:, None] * time).sum(0)
        hiss = band(rng.noise(len(time)), lowest, None) * np.exp(-time / 0.012)
        discs.append(ring * np.exp(-time / rng.log_uniform(0.02, 0.1)) + 3 * hiss)
    track = silence()
    for hit in hits:
        for delay in [0.0, *(rng.expovariate(1 / rattle) for _ in range(11))]:
            gain = hit.velocity**1.5 * rng.choice([-1, 1]) * np.exp(-delay / (2 * rattle))
            add_at(track, rng.choice(discs), hit.start + delay, gain)
    return at_full_scale(track)


def _sort_of(pitch: int) -> str:
    if drum_class(pitch) != "cymbal":
        return drum_class(pitch)
    return "ride" if pitch in _RIDES else "bell" if pitch == _BELL else "crash"


def _recordings(corpus: Corpus, sort: str) -> Corpus:
    return corpus.only(lambda name: re.match(_FILES[sort], name))


def _takes(sort: str, count: int, corpus: Corpus, rng: Rng, synthetic: float) -> list[np.ndarray]:
    """Strokes of one instrument. Now and then it is two that sound as one."""
    recordings = corpus.remember(_recordings, sort)
    if not recordings.names and not synthetic and sort in ("ride", "bell"):
        recordings = corpus.remember(_recordings, "crash")

    def instrument() -> list[np.ndarray]:
        if rng.chance(synthetic) or not recordings.names:
            return _plate(sort, count, rng)
        names, speed = recordings.takes(recordings.pick(rng, "drum-hits")), 2 ** (rng.gauss(0, 2.5) / 12)
        return [at_speed(recordings.audio(name), speed) for name in rng.choices(names, k=count)]

    takes = instrument()
    if rng.chance(0.25):
        gain = rng.gain(-10, 0)
        for take, layer in zip(takes, instrument()):
            add_at(take, layer, 0.0, gain)
    return takes


def _plate(sort: str, count: int, rng: Rng) -> list[np.ndarray]:
    """Hundreds of partials, of which the higher die sooner, with the noise of the stick and of rattling."""
    decay = rng.log_uniform(*_DECAY_SECONDS[sort])
    time = clock(min(_LONGEST_SECONDS, 7 * decay + 0.05))
    size = fft.next_fast_len(len(time), real=True)
    hertz, modes = fft.rfftfreq(size, 1 / RATE), rng.log_uniform(40, 200) * (1 if sort == "bell" else 6)
    is_mode = np.random.default_rng(rng.getrandbits(64)).random(len(hertz)) < modes / len(hertz)
    levels = is_mode * np.exp(rng.uniform(0.5, 1.2) * rng.noise(len(hertz))) * (hertz > 250)
    middle, highest = rng.log_uniform(2500, 7000), rng.log_uniform(5000, 16000)
    levels /= (1 + (rng.log_uniform(300, 4000) / (hertz + 1))) * (1 + (hertz / highest) ** 2)
    treble_decay, stick_decay = decay * rng.uniform(0.15, 0.7), rng.log_uniform(0.003, 0.03)
    stick, rattle = rng.gain(0, 14), rng.gain(*((-25, -8) if sort in ("ride", "bell") else (-6, 8)))
    noise_envelope = stick * np.exp(-time / stick_decay) + rattle * np.exp(-time / (decay * rng.uniform(0.4, 1)))

    def stroke() -> np.ndarray:
        spectrum = (levels * (rng.noise(len(hertz)) + 1j * rng.noise(len(hertz)))).astype(np.complex64)
        ring = normalised(fft.irfft(spectrum, size)[: len(time)])
        low = band(ring, None, middle)
        noise = normalised(band(rng.noise(len(time)), 0.7 * middle, highest))
        sound = low * np.exp(-time / decay) + (ring - low) * np.exp(-time / treble_decay) + noise * noise_envelope
        return at_full_scale(sound)

    return [stroke() for _ in range(count)]


def _altered(sound: np.ndarray, sort: str, rng: Rng) -> np.ndarray:
    """With other decays in its treble and below, another stick, and another place for the microphone."""
    time, typical = clock(len(sound) / RATE + 0.001)[: len(sound)], _DECAY_SECONDS[sort][1]
    if rng.chance(0.6):
        low = band(sound, None, rng.log_uniform(1500, 8000))
        changes = [np.exp(np.minimum(1.5, time * rng.uniform(-1.2, 0.8) / typical)) for _ in range(2)]
        sound = low * changes[0] + (sound - low) * changes[1]
    if rng.chance(0.5):
        sound = sound * (1 + rng.uniform(-0.6, 1.5) * np.exp(-time / rng.log_uniform(0.004, 0.025)))
    for _ in range(rng.choice([0, 1, 3])):
        add_at(sound, sound.copy(), rng.log_uniform(0.0002, 0.008), rng.uniform(-0.6, 0.6))
    sound = effects.equalise(released(sound, _LONGEST_SECONDS, 0.3), rng, 10.0)
    if rng.chance(0.5):
        lowest = rng.log_uniform(100, 6000 if sort.startswith("hihat") else 2000)
        sound = band(sound, lowest, rng.choice([None, rng.uniform(7000, 16000)]))
    return at_full_scale(sound)
