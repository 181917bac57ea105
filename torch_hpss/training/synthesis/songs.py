"""Whole songs: a drummer and a band that plays along."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import effects, instruments, parts, rhythms, soundfonts
from .corpus import Corpus
from .dice import Dice
from .kits import play_kit
from .notes import DRUM_PROGRAM, Note, excerpt
from .rhythms import Pulse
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
        return Session(self, Dice(seed)).record()


class Session:
    """The choices of players for one song."""

    def __init__(self, studio: Studio, dice: Dice) -> None:
        self.corpus, self.fonts, self.synthetic, self.dice = studio.corpus, studio.fonts, studio.synthetic, dice
        self.harmony = parts.Harmony(dice)

    def record(self) -> SynthesisedSong:
        dice = self.dice
        from_midi = self.fonts and self.corpus.has("midi/freedoom") and dice.chance(0.1)
        drums, pitched = self.play_midi_song() if from_midi else self.improvise()
        for role, track in pitched.items():
            if role != "bass" and dice.chance(0.12):
                track = effects.waver(track, dice)
            if role != "bass" and dice.chance(0.1):
                track = effects.echo(track, dice)
            pitched[role] = effects.produce(track, dice, reverberation=0.1 if role == "bass" else 0.55)
        return SynthesisedSong(effects.produce(drums, dice, reverberation=0.65), pitched)

    def improvise(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        drums, pulse = self._drums()
        pitched = {"bass": self._bass(pulse), "chords": self._chords(pulse)}
        if self.dice.chance(0.6):
            pitched["lead"] = self._lead(pulse) if self.dice.chance(0.55) else self._chords(pulse)
        if self.dice.chance(0.65):
            pitched["voice"] = self._voice(pulse)
        return drums, pitched

    def play_midi_song(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        tracks = excerpt(self.corpus, self.dice, self.corpus.pick(self.dice, "midi/freedoom")).tracks
        programs = [program for program in tracks if program in soundfonts.PITCHED]
        if DRUM_PROGRAM not in tracks or not programs:
            return self.improvise()
        pitched: dict[str, np.ndarray] = {}
        for program in self.dice.sample(programs, min(5, len(programs))):
            role = "bass" if program in soundfonts.BASSES else self.dice.choice(["chords", "lead"])
            pitched[role] = pitched.get(role, 0) + normalised(self._font(tracks[program], [program]))
        return self._kit(tracks[DRUM_PROGRAM]), pitched

    def _drums(self) -> tuple[np.ndarray, Pulse]:
        corpus, dice = self.corpus, self.dice
        if corpus.has("drum-loops") and (dice.chance(0.25) or not corpus.has("drum-hits")):
            return self._loop()
        live = corpus.has("midi/groove") and dice.chance(0.62)
        hits, pulse = rhythms.performed(corpus, dice) if live else rhythms.programmed(dice)
        return self._kit(hits), pulse

    def _kit(self, hits: Sequence[Note]) -> np.ndarray:
        if self.fonts and self.dice.chance(0.15):
            return self._font(hits, [DRUM_PROGRAM])
        return play_kit(hits, self.corpus, self.dice, self.dice.choice([0.05, 0.05, 0.05, 0.5]) * self.synthetic)

    def _loop(self) -> tuple[np.ndarray, Pulse]:
        """A recording of drums. Its tempo is unknown, so its own hits stand in for the sixteenths."""
        audio = self.corpus.audio(self.corpus.pick(self.dice, "drum-loops"))
        looped = np.resize(np.roll(audio, self.dice.randrange(len(audio))), 2 * LENGTH)
        track = at_speed(looped, self.dice.log_uniform(0.8, 1.25))
        hits = attacks(track)
        if len(hits) < 8:
            return track, rhythms.programmed(self.dice).pulse
        steps = np.interp(np.arange(2 * len(hits) - 1) / 2, np.arange(len(hits)), hits).tolist()
        return track, Pulse(steps, attacks(band(track, None, 150)))

    def _bass(self, pulse: Pulse) -> np.ndarray:
        corpus, dice = self.corpus, self.dice
        notes = parts.bass_line(dice, pulse, self.harmony)
        track = self._one_of(
            (3.5 * corpus.has("notes/bass"), lambda: instruments.sampler(notes, corpus, dice, "notes/bass")),
            (3.0 * bool(self.fonts), lambda: self._font(notes, soundfonts.BASSES)),
            (1.7 * self.synthetic, lambda: instruments.synthesiser(notes, dice)),
            (1.3 * self.synthetic, lambda: instruments.plucked_string(notes, dice)),
            (0.8 * corpus.has("bass"), lambda: self._recorded("bass", pulse)),
        )
        if dice.chance(0.15):
            track = effects.saturate(track, dice, 20.0)
        return band(track, 25, dice.log_uniform(250, 4000)) if dice.chance(0.4) else track

    def _chords(self, pulse: Pulse) -> np.ndarray:
        return self._pitched(parts.chords(self.dice, pulse, self.harmony), pulse, soundfonts.KEYBOARDS)

    def _lead(self, pulse: Pulse) -> np.ndarray:
        notes = parts.melody(self.dice, pulse, self.harmony, self.dice.choice([40, 48, 55, 62, 69]))
        return self._pitched(notes, pulse, soundfonts.PITCHED)

    def _pitched(self, notes: Sequence[Note], pulse: Pulse, programs: Sequence[int]) -> np.ndarray:
        corpus, dice = self.corpus, self.dice

        def guitar(track: np.ndarray) -> np.ndarray:
            return effects.amplifier(track, dice) if dice.chance(0.55) else track

        return self._one_of(
            (2.0 * corpus.has("notes/other"), lambda: guitar(instruments.sampler(notes, corpus, dice, "notes/other"))),
            (1.7 * bool(self.fonts), lambda: guitar(self._font(notes, soundfonts.GUITARS))),
            (2.0 * bool(self.fonts), lambda: self._font(notes, dice.choice([programs, soundfonts.PITCHED]))),
            (0.8 * self.synthetic, lambda: instruments.synthesiser(notes, dice)),
            (0.8 * self.synthetic, lambda: guitar(instruments.plucked_string(notes, dice))),
            (3.5 * corpus.has("pitched"), lambda: self._recorded("pitched", pulse)),
        )

    def _voice(self, pulse: Pulse) -> np.ndarray:
        corpus, dice = self.corpus, self.dice
        notes = parts.melody(dice, pulse, self.harmony, dice.randint(43, 60))
        return self._one_of(
            (6.0 * corpus.has("voice"), lambda: self._recorded("voice", pulse)),
            (1.5 * corpus.has("notes/voice"), lambda: instruments.sampler(notes, corpus, dice, "notes/voice")),
            (2.5 * self.synthetic, lambda: sing(notes, dice)),
        )

    def _recorded(self, folder: str, pulse: Pulse) -> np.ndarray:
        """A recording as it was played, or cut up and put on the beat."""
        corpus, dice = self.corpus, self.dice
        name, semitones = corpus.pick(dice, folder), dice.uniform(-6, 4)
        if dice.chance(0.35):
            track = instruments.sliced(parts.slots(dice, pulse), corpus, dice, name, semitones)
        else:
            track = instruments.recording(corpus, dice, name, semitones)
        amplified = dice.chance(0.6 if "dry-guitar" in name else 0.1 if folder == "pitched" else 0.0)
        return effects.amplifier(track, dice) if amplified else track

    def _font(self, notes: Sequence[Note], programs: Sequence[int]) -> np.ndarray:
        return self.dice.choice(self.fonts).play(notes, self.dice.choice(programs), self.dice)

    def _one_of(self, *players: tuple[float, Player]) -> np.ndarray:
        """The track of one player, chosen by weight. A player that the studio lacks has a weight of zero."""
        available = {player: weight for weight, player in players if weight}
        return self.dice.weighted(available)() if available else silence()
