"""Whole songs: a drummer and a band that plays along."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import effects, instruments, parts, rhythms, soundfonts
from .corpus import Corpus
from .kits import play_kit
from .notes import DRUM_PROGRAM, Note, excerpt
from .rhythms import Pulse
from .rng import Rng
from .signals import LENGTH, at_speed, attacks, band, normalised, silence
from .singer import sing

Player = Callable[[], np.ndarray]


class SynthesisedSong(NamedTuple):
    """Each track has `signals.LENGTH` samples, and a mean square of 1 unless it is silent."""

    drums: np.ndarray
    pitched: dict[str, np.ndarray]
    """By role: bass, chords, lead or voice."""


class Studio:
    """Makes songs from a corpus.

    Args:
        corpus: The recordings and MIDI files.
        fonts: General MIDI SoundFont files, for more instruments.
        synthetic: Whether to use our own synthesisers and singer as well.
    """

    def __init__(self, corpus: Corpus, fonts: Sequence[Path] = (), *, synthetic: bool = True) -> None:
        self.corpus, self.synthetic = corpus, synthetic
        self.fonts = [soundfonts.SoundFont(path) for path in fonts]

    def song(self, seed: str) -> SynthesisedSong:
        """The same seed gives the same song."""
        return Session(self, Rng(seed)).record()


class Session:
    """The choices of players for one song."""

    def __init__(self, studio: Studio, rng: Rng) -> None:
        self.corpus, self.fonts, self.synthetic, self.rng = studio.corpus, studio.fonts, studio.synthetic, rng
        self.harmony = parts.Harmony(rng)

    def record(self) -> SynthesisedSong:
        rng = self.rng
        from_midi = self.fonts and self.corpus.has("midi/freedoom") and rng.chance(0.1)
        drums, pitched = self.play_midi_song() if from_midi else self.improvise()
        for role, track in pitched.items():
            if role != "bass" and rng.chance(0.12):
                track = effects.waver(track, rng)
            if role != "bass" and rng.chance(0.1):
                track = effects.echo(track, rng)
            pitched[role] = effects.produce(track, rng, reverberation=0.1 if role == "bass" else 0.55)
        return SynthesisedSong(effects.produce(drums, rng, reverberation=0.65), pitched)

    def improvise(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        drums, pulse = self._drums()
        pitched = {"bass": self._bass(pulse), "chords": self._chords(pulse)}
        if self.rng.chance(0.6):
            pitched["lead"] = self._lead(pulse) if self.rng.chance(0.55) else self._chords(pulse)
        if self.rng.chance(0.65):
            pitched["voice"] = self._voice(pulse)
        return drums, pitched

    def play_midi_song(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        tracks = excerpt(self.corpus, self.rng, self._midi_song()).tracks
        programs = [program for program in tracks if program in soundfonts.PITCHED]
        if DRUM_PROGRAM not in tracks or not programs:
            return self.improvise()
        pitched: dict[str, np.ndarray] = {}
        for program in self.rng.sample(programs, min(5, len(programs))):
            role = "bass" if program in soundfonts.BASSES else self.rng.choice(["chords", "lead"])
            pitched[role] = pitched.get(role, 0) + normalised(self._font(tracks[program], [program]))
        return self._kit(tracks[DRUM_PROGRAM]), pitched

    def _midi_song(self) -> str:
        return self.corpus.pick(self.rng, "midi/freedoom")

    def _drums(self) -> tuple[np.ndarray, Pulse]:
        corpus, rng = self.corpus, self.rng
        if corpus.has("drum-loops") and (rng.chance(0.25) or not corpus.has("drum-hits")):
            return self._loop()
        live = corpus.has("midi/groove") and rng.chance(0.62)
        hits, pulse = rhythms.performed(corpus, rng) if live else rhythms.programmed(rng)
        return self._kit(hits), pulse

    def _kit(self, hits: Sequence[Note]) -> np.ndarray:
        if self.fonts and self.rng.chance(0.15):
            return self._font(hits, [DRUM_PROGRAM])
        return play_kit(hits, self.corpus, self.rng, self.rng.choice([0.05, 0.05, 0.05, 0.5]) * self.synthetic)

    def _loop(self) -> tuple[np.ndarray, Pulse]:
        """A recording of drums. Its tempo is unknown, so its own hits stand in for the sixteenths."""
        audio = self.corpus.audio(self.corpus.pick(self.rng, "drum-loops"))
        looped = np.resize(np.roll(audio, self.rng.randrange(len(audio))), 2 * LENGTH)
        track = at_speed(looped, self.rng.log_uniform(0.8, 1.25))
        hits = attacks(track)
        if len(hits) < 8:
            return track, rhythms.programmed(self.rng).pulse
        steps = np.interp(np.arange(2 * len(hits) - 1) / 2, np.arange(len(hits)), hits).tolist()
        return track, Pulse(steps, attacks(band(track, None, 150)))

    def _bass(self, pulse: Pulse) -> np.ndarray:
        corpus, rng = self.corpus, self.rng
        notes = parts.bass_line(rng, pulse, self.harmony)
        track = self._one_of(
            (3.5 * corpus.has("notes/bass"), lambda: instruments.sampler(notes, corpus, rng, "notes/bass")),
            (3.0 * bool(self.fonts), lambda: self._font(notes, soundfonts.BASSES)),
            (1.7 * self.synthetic, lambda: instruments.synthesiser(notes, rng)),
            (1.3 * self.synthetic, lambda: instruments.plucked_string(notes, rng)),
            (0.8 * corpus.has("bass"), lambda: self._recorded("bass", pulse)),
        )
        if rng.chance(0.15):
            track = effects.saturate(track, rng, 20.0)
        return band(track, 25, rng.log_uniform(250, 4000)) if rng.chance(0.4) else track

    def _chords(self, pulse: Pulse) -> np.ndarray:
        return self._pitched(parts.chords(self.rng, pulse, self.harmony), pulse, soundfonts.KEYBOARDS)

    def _lead(self, pulse: Pulse) -> np.ndarray:
        notes = parts.melody(self.rng, pulse, self.harmony, self.rng.choice([40, 48, 55, 62, 69]))
        return self._pitched(notes, pulse, soundfonts.PITCHED)

    def _pitched(self, notes: Sequence[Note], pulse: Pulse, programs: Sequence[int]) -> np.ndarray:
        corpus, rng = self.corpus, self.rng

        def guitar(track: np.ndarray) -> np.ndarray:
            return effects.amplifier(track, rng) if rng.chance(0.55) else track

        return self._one_of(
            (2.0 * corpus.has("notes/other"), lambda: guitar(instruments.sampler(notes, corpus, rng, "notes/other"))),
            (1.7 * bool(self.fonts), lambda: guitar(self._font(notes, soundfonts.GUITARS))),
            (2.0 * bool(self.fonts), lambda: self._font(notes, rng.choice([programs, soundfonts.PITCHED]))),
            (0.8 * self.synthetic, lambda: instruments.synthesiser(notes, rng)),
            (0.8 * self.synthetic, lambda: guitar(instruments.plucked_string(notes, rng))),
            (3.5 * corpus.has("pitched"), lambda: self._recorded("pitched", pulse)),
        )

    def _voice(self, pulse: Pulse) -> np.ndarray:
        corpus, rng = self.corpus, self.rng
        notes = parts.melody(rng, pulse, self.harmony, rng.randint(43, 60))
        return self._one_of(
            (6.0 * corpus.has("voice"), lambda: self._recorded("voice", pulse)),
            (1.5 * corpus.has("notes/voice"), lambda: instruments.sampler(notes, corpus, rng, "notes/voice")),
            (2.5 * self.synthetic, lambda: sing(notes, rng)),
        )

    def _recorded(self, folder: str, pulse: Pulse) -> np.ndarray:
        """A recording as it was played, or cut up and put on the beat."""
        corpus, rng = self.corpus, self.rng
        name, semitones = corpus.pick(rng, folder), rng.uniform(-6, 4)
        if rng.chance(0.35):
            track = instruments.sliced(parts.slots(rng, pulse), corpus, rng, name, semitones)
        else:
            track = instruments.recording(corpus, rng, name, semitones)
        amplified = rng.chance(0.6 if "dry-guitar" in name else 0.1 if folder == "pitched" else 0.0)
        return effects.amplifier(track, rng) if amplified else track

    def _font(self, notes: Sequence[Note], programs: Sequence[int]) -> np.ndarray:
        return self.rng.choice(self.fonts).play(notes, self.rng.choice(programs), self.rng)

    def _one_of(self, *players: tuple[float, Player]) -> np.ndarray:
        """The track of one player, chosen by weight. A player that the studio lacks has a weight of zero."""
        available = {player: weight for weight, player in players if weight}
        return self.rng.weighted(available)() if available else silence()
