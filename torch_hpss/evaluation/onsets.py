"""Recall, precision and F of onset times."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

VERSION = 1
TOLERANCE_SECONDS = 0.03

Onsets = Mapping[str, Sequence[float]]
"""Each drum's times in seconds."""


class Tally(NamedTuple):
    matched: int = 0
    annotated: int = 0
    detected: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(self, other)))

    @property
    def f(self) -> float:
        return 2 * self.matched / max(1, self.annotated + self.detected)

    def figures(self) -> dict[str, float]:
        """As in mir_eval, a ratio with nothing to count is 0."""
        recall, precision = self.matched / max(1, self.annotated), self.matched / max(1, self.detected)
        return {"recall": recall, "precision": precision, "F": self.f, **self._asdict()}


def tally(annotated: Sequence[float], detected: Sequence[float], tolerance: float = TOLERANCE_SECONDS) -> Tally:
    """Pair as many as can be. On a line, giving each detection the earliest annotation in reach is optimal."""
    waiting, matched = sorted(annotated, reverse=True), 0
    for time in sorted(detected):
        while waiting and waiting[-1] < time - tolerance:
            waiting.pop()
        if waiting and waiting[-1] <= time + tolerance:
            waiting.pop()
            matched += 1
    return Tally(matched, len(annotated), len(detected))


def drum_scores(songs: Mapping[str, tuple[Onsets, Onsets]], drums: Sequence[str]) -> dict[str, Any]:
    """What scores.json holds, from each song's annotated and detected onsets."""
    tallies = {
        name: {drum: tally(truth[drum], found[drum]) for drum in drums} for name, (truth, found) in songs.items()
    }
    pooled = {drum: reduce(Tally.plus, (song[drum] for song in tallies.values()), Tally()) for drum in drums}
    return {
        "format": "torch_hpss.drum_scores",
        "version": VERSION,
        "tolerance": TOLERANCE_SECONDS,
        "pooled": {drum: counts.figures() for drum, counts in pooled.items()},
        "songs": {name: {drum: counts.figures() for drum, counts in song.items()} for name, song in tallies.items()},
    }
