"""What the pitched players play. Their notes land on the drums' hits, which is what makes separation hard."""

from itertools import pairwise

from .dice import Dice
from .notes import Note
from .rhythms import Pulse
from .signals import SECONDS

_SCALE = (0, 2, 4, 5, 7, 9, 11)


class Harmony:
    """A key, and a chord that changes every so often."""

    def __init__(self, dice: Dice) -> None:
        self.key, self.seconds = dice.randrange(12), dice.log_uniform(0.8, 5.0)
        self.roots = [dice.randrange(7) for _ in range(8)]

    def pitch(self, time: float, degree: int, lowest: int) -> int:
        """The note `degree` scale steps above the root at `time`. The root lies in the octave above `lowest`."""
        root = self.roots[int(time // self.seconds) % len(self.roots)]
        octaves, step = divmod(root + degree, 7)
        return lowest + (self.key + _SCALE[root] - lowest) % 12 + 12 * octaves + _SCALE[step] - _SCALE[root]


def slots(dice: Dice, pulse: Pulse, follow: float = 0.15) -> list[tuple[float, float]]:
    """The start and duration of each note of a part. With chance `follow` it doubles the kick and snare."""
    if pulse.accents and dice.chance(follow):
        times = sorted({*pulse.accents, *(time for time in pulse.steps[::2] if dice.chance(0.15))})
    elif dice.chance(0.55):
        every = dice.weighted({1: 1, 2: 4, 4: 3, 8: 1.5, 16: 1})
        times = pulse.steps[dice.choice([0, 0, 0, 2, 4]) :: every]
    else:
        density = dice.uniform(0.3, 0.9)
        bar = [dice.chance(density * (1.0, 0.3, 0.8, 0.3)[step % 4]) for step in range(dice.choice([8, 16, 32]))]
        times = [time for index, time in enumerate(pulse.steps) if bar[index % len(bar)]]
    looseness = dice.choice([0.0, 0.004, 0.008, 0.015])
    lag = dice.gauss(0, looseness)
    times = [time + lag + dice.gauss(0, looseness) for time in times]
    times = [time for time, later in pairwise([*times, SECONDS + 1]) if later - time > 0.05] or [0.0]
    held = dice.choice([1.0, 1.0, 0.9, dice.uniform(0.3, 0.9)])
    return [(time, max(0.04, held * (later - time))) for time, later in pairwise([*times, SECONDS + 1])]


def bass_line(dice: Dice, pulse: Pulse, harmony: Harmony) -> list[Note]:
    lowest, movement, strength = dice.randint(26, 36), dice.choice([0.0, 0.3, 0.8]), dice.uniform(0.6, 1.0)
    notes = []
    for start, duration in slots(dice, pulse, follow=0.35):
        degree = dice.choice([1, 2, 4, 4, 5, 7]) if dice.chance(movement) else 0
        notes.append(Note(start, duration, harmony.pitch(start, degree, lowest), strength * dice.uniform(0.75, 1)))
    return notes


def chords(dice: Dice, pulse: Pulse, harmony: Harmony) -> list[Note]:
    """Block chords, strums or arpeggios."""
    shape = dice.choice([(0, 4), (0, 4, 7), (0, 4, 7), (0, 2, 4), (0, 2, 4, 6), (0, 4, 7, 9, 11), (0, 4, 7, 9, 11, 14)])
    lowest, strum = dice.choice([38, 40, 40, 45, 52, 57]), dice.choice([0.0, 0.003, dice.uniform(0.004, 0.016)])
    broken, strength, notes = dice.chance(0.2), dice.uniform(0.5, 1.0), []
    for index, (start, duration) in enumerate(slots(dice, pulse)):
        degrees = [dice.choice(shape)] if broken else shape[:: -1 if index % 2 else 1]
        velocity = strength * dice.uniform(0.7, 1)
        for string, degree in enumerate(degrees):
            time = start + strum * (string - len(degrees) / 3)
            notes.append(Note(time, duration * (2.5 if broken else 1), harmony.pitch(start, degree, lowest), velocity))
    return notes


def melody(dice: Dice, pulse: Pulse, harmony: Harmony, lowest: int) -> list[Note]:
    degree, rests, notes = dice.randrange(7), dice.uniform(0.0, 0.3), []
    for start, duration in slots(dice, pulse):
        degree = min(9, max(-2, degree + dice.choice([-2, -1, -1, 0, 1, 1, 2])))
        if not dice.chance(rests):
            notes.append(Note(start, duration, harmony.pitch(start, degree, lowest), dice.uniform(0.55, 1)))
    return notes
