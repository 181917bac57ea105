"""General MIDI instruments, played from SoundFont files by tinysoundfont."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...ops.checks import HPSSError
from .notes import DRUM_PROGRAM, LEAD_IN, Note
from .rng import Rng
from .signals import LENGTH, RATE

BASSES = range(32, 40)
GUITARS = range(24, 31)
KEYBOARDS = (*range(8), *range(16, 24))
PITCHED = (*range(47), *range(48, 55), *range(56, 112))
"""Every program but the timpani, the orchestra hit, and the percussion and sound effects from 112 on."""
_KITS = (0, 0, 8, 8, 16, 16, 24, 25, 32, 32, 40)


class SoundFont:
    def __init__(self, path: Path) -> None:
        try:
            import tinysoundfont
        except ImportError as error:
            raise HPSSError("SoundFonts need tinysoundfont: pip install --no-deps tinysoundfont") from error
        if not path.is_file():
            raise HPSSError(f"{path}: no such SoundFont file")
        self._path, self._synth = path, tinysoundfont.Synth(samplerate=RATE)
        try:
            self._font = self._synth.sfload(str(path))
        except RuntimeError as error:
            raise HPSSError(f"{path}: not a SoundFont, or damaged: {error}") from error

    def __reduce__(self) -> tuple[type["SoundFont"], tuple[Path]]:
        """A worker process that is not forked loads the file for itself."""
        return SoundFont, (self._path,)

    def play(self, notes: Sequence[Note], program: int, rng: Rng) -> np.ndarray:
        """`notes` on a General MIDI program, or on any of the drum kits for `DRUM_PROGRAM`."""
        synth, drums = self._synth, program == DRUM_PROGRAM
        try:
            synth.program_select(0, self._font, 0, rng.choice(_KITS) if drums else program, drums)
        except RuntimeError:  # the font lacks this instrument
            return np.zeros(LENGTH, np.float32)
        synth.set_tuning(0, rng.gauss(0, 2) if drums else rng.uniform(-0.5, 0.5))
        events = [(note.start, note.pitch, max(1, round(127 * note.velocity))) for note in notes]
        events += [(note.start + max(1e-3, note.duration - 1e-3), note.pitch, 0) for note in notes if not drums]
        stereo, done = np.zeros((round(LEAD_IN * RATE) + LENGTH, 2), np.float32), 0
        for time, pitch, velocity in [*sorted(events), (LENGTH / RATE + 1, 0, 0)]:
            if (until := min(len(stereo), round((time + LEAD_IN) * RATE))) > done:
                synth.generate_simple(until - done, stereo[done:until].data.cast("B"))
                done = until
            if velocity:
                synth.noteon(0, pitch, velocity)
            else:
                synth.noteoff(0, pitch)
        synth.sounds_off(0)
        synth.generate_simple(RATE // 10)  # lets the last voices die, so that no song depends on the one before
        return stereo[-LENGTH:, 0] + stereo[-LENGTH:, 1]
