"""summary.json: every song's result, brought together for each row."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from .aggregate import aggregate, out_of
from .scores import PARTS, VERSION

_MEASURES = {
    "SDR": "museval SDR in dB: the median over 1 s windows, then over songs.",
    "SDRi": "BSS Eval v3 SDR at the first microphone, and its improvement (SDRi), in dB: the mean over songs.",
}


def summarise(
    dataset: str,
    results: Mapping[str, Mapping[str, Any]],
    settings: Mapping[str, Any],
    failures: list[str],
    *,
    in_room: bool,
    song_count: int,
    notes: list[str],
) -> dict[str, Any]:
    """`results` holds, for each row's label, the manifest's result for each song that was scored.

    `song_count` is how many songs there were, scored or not, and `notes` are about the dataset as a whole.
    """
    metric, statistic = ("SDRi", "mean") if in_room else ("SDR", "median")
    methods = {label: _row(songs, statistic) | {"settings": settings[label]} for label, songs in results.items()}
    return {
        "format": "torch_hpss.summary",
        "version": VERSION,
        "dataset": dataset,
        "metric": metric,
        "measure": _MEASURES[metric],
        "scores": next(iter(methods.values()))["scores"],
        "counts": next(iter(methods.values()))["counts"],
        "song_count": song_count,
        "methods": methods,
        "failures": failures,
        "notes": notes,
    }


def songs_behind(summary: Mapping[str, Any], label: str) -> str:
    """How many songs a row's scores of the two parts stand for, such as "2 of 5 songs"."""
    counts = summary["methods"][label]["counts"]
    return out_of(min(counts.get(part, {}).get(summary["metric"], 0) for part in PARTS), summary["song_count"])


def shortfall(summary: Mapping[str, Any], label: str, part: str, metric: str) -> str:
    """What to put beside one score, if it stands for other songs than `songs_behind` says."""
    count = summary["methods"][label]["counts"].get(part, {}).get(metric, 0)
    own = out_of(count, summary["song_count"])
    return own if count and own != songs_behind(summary, label) else ""


def best_and_worst(summary: Mapping[str, Any], label: str) -> dict[str, tuple[str, float]]:
    """Under "Best" and "Worst", a song of that row and its mean score. One song alone is only the best."""
    songs = summary["methods"][label]["songs"].items()
    means = _means(
        (name, song["scores"].get(part, {}).get(summary["metric"])) for name, song in songs for part in PARTS
    )
    ranked = sorted(means.items(), key=lambda pair: pair[1])
    return {title: ranked[place] for title, place, least in (("Best", -1, 1), ("Worst", 0, 2)) if len(ranked) >= least}


def _row(songs: Mapping[str, Any], statistic: str) -> dict[str, Any]:
    results = songs.values()
    return aggregate([result["scores"] for result in results], statistic) | {
        "songs": {
            name: {"scores": result["scores"], "notes": result["notes"], "files": result.get("files", {})}
            for name, result in songs.items()
        },
        "energy_shares": _means(pair for result in results for pair in result.get("energy_shares", {}).items()),
        "convergence": [list(pair) for pair in _means(p for result in results for p in result["convergence"]).items()],
    }


def _means(pairs: Iterable[Sequence[Any]]) -> dict[Any, float]:
    """The mean for each key of (key, value) pairs, without the missing values."""
    groups = defaultdict(list)
    for key, value in pairs:
        if value is not None:
            groups[key].append(value)
    return {key: fmean(values) for key, values in groups.items()}
