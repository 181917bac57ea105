"""What the drummer plays, and the pulse that the rest of the band follows."""

import math
from typing import NamedTuple

from .corpus import Corpus
from .notes import DRUM_PROGRAM, LEAD_IN, Note, excerpt
from .rng import Rng
from .signals import SECONDS

KICK, SIDE_STICK, SNARE, CLAP, HIHAT, OPEN_HIHAT, CRASH, RIDE, TAMBOURINE = 36, 37, 38, 39, 42, 46, 49, 51, 54
TOMS = (41, 43, 45, 47, 48, 50)
_FROM_ROLAND = {22: HIHAT, 26: OPEN_HIHAT, 58: 43}


class Pulse(NamedTuple):
    steps: list[float]
    """The time of each sixteenth note, from a beat before the lead-in to the end."""
    accents: list[float]
    """The times of the hits that a bassist would play along with."""


class Rhythm(NamedTuple):
    hits: list[Note]
    pulse: Pulse


def sixteenths(beat: float, first_beat: float, swing: float = 0.0) -> list[float]:
    start = first_beat - beat * math.ceil((first_beat + LEAD_IN) / beat)
    count = math.ceil(4 * (SECONDS - start) / beat) + 1
    return [start + beat * (step / 4 + swing * (0, 0.5, 1, 0.5)[step % 4]) for step in range(count)]


def performed(corpus: Corpus, rng: Rng) -> Rhythm:
    """An excerpt of a drummer's performance. Short files are fills, so the longest of a few is taken."""
    names = [corpus.pick(rng, "midi/groove") for _ in range(rng.choice([1, 3, 4, 6]))]
    score = excerpt(corpus, rng, max(names, key=lambda name: (corpus.root / name).stat().st_size))
    hits = [hit._replace(pitch=_FROM_ROLAND.get(hit.pitch, hit.pitch)) for hit in score.tracks.get(DRUM_PROGRAM, [])]
    if rng.chance(0.4):  # a harder, more even player
        hits = [hit._replace(velocity=hit.velocity**0.5) for hit in hits if hit.velocity > 0.25]
    if rng.chance(0.25):
        swap = rng.choice([{HIHAT: RIDE}, {HIHAT: OPEN_HIHAT}, {SNARE: SIDE_STICK}, {HIHAT: TAMBOURINE}, {HIHAT: 43}])
        hits = [hit._replace(pitch=swap.get(hit.pitch, hit.pitch)) for hit in hits]
    return _with_pulse(hits, sixteenths(score.beat, score.first_beat))


def programmed(rng: Rng) -> Rhythm:
    """A bar, repeated: by a drum machine, or by a drummer who keeps it simple."""
    steps = sixteenths(60 / rng.uniform(65, 190), rng.random(), rng.weighted({0.0: 6, 0.08: 1, 1 / 6: 1}))
    kicks = rng.choice([{0, 8}, {0, 4, 8, 12}, {0, 8, 10}, {0, 6, 8}, {0}, {8}, set(range(0, 16, 2)), set(range(16))])
    kicks |= {step for step in range(16) if rng.chance(0.06)}
    backbeat = rng.choice([{4, 12}, {4, 12}, {4, 12}, {4, 6, 12}, {8}, {2, 6, 10, 14}, {3, 6, 12}, set()])
    bar = {KICK: kicks, rng.weighted({SNARE: 7, CLAP: 2, SIDE_STICK: 1}): backbeat}
    cymbal = rng.weighted({HIHAT: 6, OPEN_HIHAT: 2, RIDE: 2, CRASH: 0.5, TAMBOURINE: 1, TOMS[0]: 0.7})
    bar[cymbal] = set(range(rng.choice([0, 0, 0, 2]), 16, rng.choice([1, 2, 2, 2, 4])))
    for _ in range(rng.choice([0, 0, 1, 2])):
        bar.setdefault(rng.choice([*TOMS, OPEN_HIHAT, 56, 60, 63, 70]), set(rng.sample(range(16), rng.randint(1, 5))))
    looseness, shift, hits = rng.choice([0.0, rng.uniform(0.3, 1.0)]), 4 * rng.randrange(4), []
    for pitch, places in bar.items():
        strengths = [rng.uniform(0.8, 1.0) if place % 4 == 0 else rng.uniform(0.55, 1.0) for place in range(16)]
        for index, time in enumerate(steps):
            if (place := (index + shift) % 16) in places:
                velocity = strengths[place] * (1 - 0.25 * looseness * rng.random())
                hits.append(Note(time + rng.gauss(0, 0.008 * looseness), 0.1, pitch, velocity))
    if rng.chance(0.25):
        hits.append(Note(rng.choice(steps[::4]), 0.1, CRASH, 1.0))
    return _with_pulse(sorted(hits), steps)


def _with_pulse(hits: list[Note], steps: list[float]) -> Rhythm:
    accents = [hit.start for hit in hits if hit.pitch in (KICK, SNARE) and hit.velocity > 0.4]
    return Rhythm(hits, Pulse(steps, accents))
