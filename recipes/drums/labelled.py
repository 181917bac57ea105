"""Songs that know their drum hits, with the sounds and strokes that a detector is likely to get wrong."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_hpss.training.synthesis import effects, rhythms
from torch_hpss.training.synthesis.corpus import Corpus
from torch_hpss.training.synthesis.kits import drum_class, play_kit
from torch_hpss.training.synthesis.notes import DRUM_PROGRAM, Note
from torch_hpss.training.synthesis.rhythms import (
    CLAP,
    HIHAT,
    OPEN_HIHAT,
    RIDE,
    SIDE_STICK,
    SNARE,
    TAMBOURINE,
    TOMS,
    Pulse,
)
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import RATE, SECONDS, add_at, at_full_scale, band, clock, rms, silence
from torch_hpss.training.synthesis.songs import Session, Studio, SynthesisedSong

SHAKER = 70
KINDS = ("hihat", "kick", "snare", "tom", "cymbal", "side stick", "tambourine", "clap", "other")
_KIND_OF_PITCH = {SIDE_STICK: "side stick", TAMBOURINE: "tambourine", CLAP: "clap"}
_WORDS = {"side stick": "-ss-|xstick|rs8", "tambourine": "xtra-tamb|jingles", "clap": "clap|snap|cp8"}
"""What marks these sounds in a file's name, whichever folder of `drum-hits` it is in."""
_STRAYS = re.compile(r"drum-hits/(snare/.*(stick|roll|taps)|other/.*(-s[nr]-|snare|hihat|hat-|bdrum|cymbal|roll))")
"""Files whose names say that they are not one stroke of what their folder holds."""
_FONT_DB = {"kick": (-3, 8), "snare": (-5, 4)}
_ATTACK_SAMPLES = round(0.03 * RATE)


class Stroke(NamedTuple):
    time: float
    kind: str
    """One of `KINDS`."""
    level: float
    """The root mean square of its first 30 ms before any effects, where that of the whole drum track is 1."""


class LabelledSong(NamedTuple):
    song: SynthesisedSong
    strokes: list[Stroke]


def labelled_song(studio: Studio, seed: str) -> LabelledSong:
    """The same seed gives the same song. It has no drum loop, since a loop's hits are unknown."""
    session = _LabelledSession(studio, Rng(seed))
    return LabelledSong(session.record(), session.strokes)


def kind_of(pitch: int) -> str:
    """Which of `KINDS` a General MIDI drum is."""
    return _KIND_OF_PITCH.get(pitch) or drum_class(pitch).removesuffix("-open")


class _LabelledSession(Session):
    strokes: list[Stroke]

    def _drums(self) -> tuple[np.ndarray, Pulse]:
        corpus, rng = self.corpus, self.rng
        live = corpus.has("midi/groove") and rng.chance(0.5)
        hits, pulse = rhythms.performed(corpus, rng) if live else rhythms.programmed(rng)
        return self._kit(_decorated(hits, pulse, rng)), pulse

    def _kit(self, hits: Sequence[Note]) -> np.ndarray:
        """Each kind of drum is played alone, so that its strokes can be measured."""
        rng, by_kind = self.rng, defaultdict(list)
        for hit in hits:
            by_kind[kind_of(hit.pitch)].append(hit)
        from_font, synthetic = rng.choice([0.1, 0.1, 0.3, 1.0]), rng.choice([0.03, 0.03, 0.03, 0.4]) * self.synthetic
        tracks = {kind: self._play(kind, own, from_font, synthetic) for kind, own in by_kind.items()}
        whole = sum(tracks.values(), silence())
        level = rms(whole) + 1e-9
        self.strokes = sorted(
            Stroke(hit.start, kind, rms(tracks[kind][round(hit.start * RATE) :][:_ATTACK_SAMPLES]) / level)
            for kind, own in by_kind.items()
            for hit in own
            if 0 <= hit.start < SECONDS - 0.005
        )
        return whole

    def _play(self, kind: str, hits: list[Note], from_font: float, synthetic: float) -> np.ndarray:
        rng, sounds = self.rng, self.corpus.remember(_sounds_of, kind)
        if self.fonts and rng.chance(from_font + 0.3 * (kind in ("tambourine", "cymbal"))):
            # On the brush kit, General MIDI's second snare is a swirl with no attack.
            track = self._font([hit._replace(pitch=SNARE) if kind == "snare" else hit for hit in hits], [DRUM_PROGRAM])
            return at_full_scale(track) * rng.gain(*_FONT_DB.get(kind, (-8, 2) if kind == "tom" else (-20, -4)))
        if kind == "tambourine" and (rng.chance(0.5) or not sounds.has("drum-hits")):
            return _jingles(hits, rng) * rng.gain(-18, -2)
        track = play_kit(hits, sounds, rng, synthetic * (kind not in _WORDS))
        if kind == "hihat" and rng.chance(0.6):
            return _another_hihat(track, rng)
        return _ghosts_duller(track, hits, rng) if kind == "snare" else track


def _sounds_of(corpus: Corpus, kind: str) -> Corpus:
    if kind in _WORDS:
        return corpus.only(lambda name: name.startswith("drum-hits/") and re.search(_WORDS[kind], name))
    taken = "|".join(_WORDS.values()) if kind == "other" else "$^"
    return corpus.only(lambda name: not _STRAYS.match(name) and not re.search(taken, name))


def _decorated(hits: list[Note], pulse: Pulse, rng: Rng) -> list[Note]:
    """`hits` with, now and then, no hi-hat, ghost notes, hand percussion and a tom fill."""

    def on_steps(pitch: int, places: set[int], softest: float, loudest: float) -> list[Note]:
        strengths = [rng.uniform(softest, loudest) for _ in range(16)]
        chosen = [(time, strengths[index % 16]) for index, time in enumerate(pulse.steps) if index % 16 in places]
        return [Note(time + rng.gauss(0, 0.006), 0.1, pitch, strength) for time, strength in chosen]

    if rng.chance(0.15):
        stand_in = rng.choice([None, None, RIDE, RIDE, TAMBOURINE, SHAKER, TOMS[1]])
        swapped = [hit._replace(pitch=stand_in) for hit in hits if stand_in and hit.pitch in (HIHAT, OPEN_HIHAT)]
        hits = [hit for hit in hits if kind_of(hit.pitch) != "hihat"] + swapped
    if rng.chance(0.2):
        hits = hits + on_steps(SNARE, set(rng.sample([1, 2, 3, 6, 7, 9, 10, 11, 14, 15], rng.randint(1, 4))), 0.2, 0.5)
    if rng.chance(0.15):
        places = rng.choice([{4, 12}, {0, 4, 8, 12}, set(range(0, 16, 2)), set(range(16))])
        hits = hits + on_steps(rng.choice([TAMBOURINE, TAMBOURINE, SHAKER]), places, 0.4, 1.0)
    if rng.chance(0.15):
        first, drums = rng.randrange(len(pulse.steps)), [SNARE, *sorted(rng.sample(TOMS, 3), reverse=True)]
        fill = pulse.steps[first : first + rng.choice([4, 8, 16]) : rng.choice([1, 2])]
        hits = [hit for hit in hits if kind_of(hit.pitch) == "kick" or not fill[0] - 0.03 < hit.start < fill[-1] + 0.03]
        hits += [Note(t, 0.1, drums[4 * i // len(fill)], rng.uniform(0.6, 1.0)) for i, t in enumerate(fill)]
    return sorted(hits)


def _ghosts_duller(track: np.ndarray, hits: Sequence[Note], rng: Rng) -> np.ndarray:
    """A soft stroke on a real snare is not a loud one turned down: its tone is different."""
    soft = np.zeros_like(track)
    for hit in hits:
        soft[max(0, round(hit.start * RATE)) :] = hit.velocity < 0.5
    other = band(track, rng.choice([None, rng.log_uniform(150, 500)]), rng.log_uniform(1500, 12000))
    return track + soft * (other - track)


def _another_hihat(track: np.ndarray, rng: Rng) -> np.ndarray:
    """A corpus has few hi-hats, and a detector must not learn their tone by heart."""
    lowest, highest = rng.log_uniform(100, 6000), rng.choice([None, rng.uniform(7000, 16000)])
    other = band(effects.equalise(track, rng, 12.0), lowest, highest)
    return other * rms(track) / (rms(other) + 1e-9)


def _jingles(hits: Sequence[Note], rng: Rng) -> np.ndarray:
    """A tambourine: pairs of small discs, each with its own partials, that clash again and again as they settle."""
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
