"""What the pitched players play. Their notes land on the drums' hits, which is what makes separation hard."""

from itertools import pairwise

from .notes import Note
from .rhythms import Pulse
from .rng import Rng
from .signals import SECONDS

_SCALE = (0, 2, 4, 5, 7, 9, 11)


class Harmony:
    """A key, and a chord that changes every so often."""

    def __init__(self, rng: Rng) -> None:
        self.key, self.seconds = rng.randrange(12), rng.log_uniform(0.8, 5.0)
        self.roots = [rng.randrange(7) for _ in range(8)]

    def pitch(self, time: float, degree: int, lowest: int) -> int:
        """The note `degree` scale steps above the root at `time`. The root lies in the octave above `lowest`."""
        root = self.roots[int(time // self.seconds) % len(self.roots)]
        octaves, step = divmod(root + degree, 7)
        return lowest + (self.key + _SCALE[root] - lowest) % 12 + 12 * octaves + _SCALE[step] - _SCALE[root]


def slots(rng: Rng, pulse: Pulse, follow: float = 0.15) -> list[tuple[float, float]]:
    """The start and duration of each note of a part. With chance `follow` it doubles the kick and snare."""
    if pulse.accents and rng.chance(follow):
        times = sorted({*pulse.accents, *(time for time in pulse.steps[::2] if rng.chance(0.15))})
    elif rng.chance(0.55):
        every = rng.weighted({1: 1, 2: 4, 4: 3, 8: 1.5, 16: 1})
        times = pulse.steps[rng.choice([0, 0, 0, 2, 4]) :: every]
    else:
        density = rng.uniform(0.3, 0.9)
        bar = [rng.chance(density * (1.0, 0.3, 0.8, 0.3)[step % 4]) for step in range(rng.choice([8, 16, 32]))]
        times = [time for index, time in enumerate(pulse.steps) if bar[index % len(bar)]]
    looseness = rng.choice([0.0, 0.004, 0.008, 0.015])
    lag = rng.gauss(0, looseness)
    times = [time + lag + rng.gauss(0, looseness) for time in times]
    times = [time for time, later in pairwise([*times, SECONDS + 1]) if later - time > 0.05] or [0.0]
    held = rng.choice([1.0, 1.0, 0.9, rng.uniform(0.3, 0.9)])
    return [(time, max(0.04, held * (later - time))) for time, later in pairwise([*times, SECONDS + 1])]


def bass_line(rng: Rng, pulse: Pulse, harmony: Harmony) -> list[Note]:
    lowest, movement, strength = rng.randint(26, 36), rng.choice([0.0, 0.3, 0.8]), rng.uniform(0.6, 1.0)
    notes = []
    for start, duration in slots(rng, pulse, follow=0.35):
        degree = rng.choice([1, 2, 4, 4, 5, 7]) if rng.chance(movement) else 0
        notes.append(Note(start, duration, harmony.pitch(start, degree, lowest), strength * rng.uniform(0.75, 1)))
    return notes


def chords(rng: Rng, pulse: Pulse, harmony: Harmony) -> list[Note]:
    """Block chords, strums or arpeggios."""
    shape = rng.choice([(0, 4), (0, 4, 7), (0, 4, 7), (0, 2, 4), (0, 2, 4, 6), (0, 4, 7, 9, 11), (0, 4, 7, 9, 11, 14)])
    lowest, strum = rng.choice([38, 40, 40, 45, 52, 57]), rng.choice([0.0, 0.003, rng.uniform(0.004, 0.016)])
    broken, strength, notes = rng.chance(0.2), rng.uniform(0.5, 1.0), []
    for index, (start, duration) in enumerate(slots(rng, pulse)):
        degrees = [rng.choice(shape)] if broken else shape[:: -1 if index % 2 else 1]
        velocity = strength * rng.uniform(0.7, 1)
        for string, degree in enumerate(degrees):
            time = start + strum * (string - len(degrees) / 3)
            notes.append(Note(time, duration * (2.5 if broken else 1), harmony.pitch(start, degree, lowest), velocity))
    return notes


def melody(rng: Rng, pulse: Pulse, harmony: Harmony, lowest: int) -> list[Note]:
    degree, rests, notes = rng.randrange(7), rng.uniform(0.0, 0.3), []
    for start, duration in slots(rng, pulse):
        degree = min(9, max(-2, degree + rng.choice([-2, -1, -1, 0, 1, 1, 2])))
        if not rng.chance(rests):
            notes.append(Note(start, duration, harmony.pitch(start, degree, lowest), rng.uniform(0.55, 1)))
    return notes
