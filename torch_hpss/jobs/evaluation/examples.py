"""The excerpts that the report plays and draws."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...datasets.songs import Song
from ...evaluation.report import Example
from ...evaluation.summary import ranked_songs
from ...ops import checks
from ...ops.checks import HPSSError
from ...runs.devices import Capacity
from ...runs.outcome import UsageError
from .candidates import Candidate
from .modes import Mode
from .trials import Trial

_SECONDS, _MOST_METHODS = 6, 8


def check_names(wanted: Sequence[str], songs: Sequence[Song]) -> None:
    for name in wanted:
        try:
            checks.one_of("song", name, [song.name for song in songs])
        except HPSSError as error:
            raise UsageError(f"listen: {error}") from error


def titles(summary: Mapping[str, Any], wanted: Sequence[str]) -> dict[str, str]:
    """By the name of each song to play: those `wanted`, or else the first method's median, best and worst."""
    if wanted:
        return {name: name for name in wanted}
    label = next(iter(summary["methods"]))
    found = ranked_songs(summary, label).items()
    return {name: f"{rank} song for {label}: {name} ({score:.2f} dB)" for rank, (name, score) in found}


def example(title: str, song: Song, candidates: Sequence[Candidate], mode: Mode, capacity: Capacity) -> Example:
    """The middle of the song, from each of the first few `candidates`."""
    trial = Trial(song, candidates := candidates[:_MOST_METHODS], mode, capacity)
    size = min(trial.length, _SECONDS * trial.rate)
    (block,) = trial.separate(trial.read([slice(start := (trial.length - size) // 2, start + size)]))
    mixture, stems, truth, estimates = block.mixture.trim(block.mixture.samples), block.true_stems(), {}, {}
    for candidate in candidates:
        estimate, targets = block.estimate(candidate), trial.reports[candidate.label].groups[0]
        estimates[candidate.label] = {target.name: target.estimate.of(estimate, mixture) for target in targets}
        truth[candidate.label] = {target.name: target.reference.of(stems, mixture) for target in targets}
    return Example(title, trial.rate, mixture, truth, estimates)
