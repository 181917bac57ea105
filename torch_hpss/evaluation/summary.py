"""summary.json: every song's result, brought together for each row."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from .aggregate import aggregate, out_of
from .bands import BANDS, LEAKAGE
from .comparison import compare
from .scores import IDEAL, PARTS, SCALED, SI_SDR, VERSION, WHOLE_SONG

_MEASURES = {
    "SDR": ("median", "museval SDR in dB: the median over 1 s windows, then over songs."),
    "SDRi": (
        "mean",
        "BSS Eval v3 SDR at the first microphone, and its improvement (SDRi), in dB: the mean over songs.",
    ),
}


def summarise(
    dataset: str,
    results: Mapping[str, Mapping[str, Any]],
    settings: Mapping[str, Any],
    failures: list[str],
    *,
    metric: str,
    of_stems: bool,
    song_count: int,
    notes: list[str],
    own_metrics: Mapping[str, bool],
) -> dict[str, Any]:
    """`results` holds, for each row's label, the manifest's result for each song that was scored.

    `song_count` is how many songs there were, scored or not, and `notes` are about the dataset as a whole.
    `own_metrics` says for each of the user's whether higher is better.
    """
    statistic, measure = _MEASURES[metric]
    methods = {label: _row(songs, statistic) | {"settings": settings[label]} for label, songs in results.items()}
    scores = {label: {name: x["scores"] for name, x in songs.items()} for label, songs in results.items()}
    rivals = {label: x for label, x in scores.items() if label not in (SCALED, IDEAL)}
    own_comparisons = [row for name, higher in own_metrics.items() for row in compare(rivals, name, 0.0, higher)]
    return {
        "format": "torch_hpss.summary",
        "version": VERSION,
        "dataset": dataset,
        "metric": metric,
        "measure": measure,
        "scores": next(iter(methods.values()))["scores"],
        "counts": next(iter(methods.values()))["counts"],
        "song_count": song_count,
        "stems": of_stems,
        "bss_eval": _engine(results, settings),
        "methods": methods,
        "comparisons": compare(rivals, metric) + own_comparisons,
        "own_metrics": {name: {"higher_is_better": higher} for name, higher in own_metrics.items()},
        "failures": failures,
        "notes": notes + _dated(scores, metric),
    }


def songs_behind(summary: Mapping[str, Any], label: str, metric: str | None = None) -> str:
    """How many songs most of a row's scores stand for, such as "2 of 5 songs". By default, those of the main metric."""
    counts, metric = summary["methods"][label]["counts"], metric or summary["metric"]
    by_part = [counts.get(part, {}).get(metric, 0) for part in _main_parts(summary, label)]
    return out_of(
        (max if summary["stems"] or metric in (*BANDS, LEAKAGE) else min)(by_part, default=0), summary["song_count"]
    )


def shortfall(summary: Mapping[str, Any], label: str, part: str, metric: str) -> str:
    """What to put beside one score, if it stands for other songs than `songs_behind` says."""
    count = summary["methods"][label]["counts"].get(part, {}).get(metric, 0)
    own = out_of(count, summary["song_count"])
    return own if count and own != songs_behind(summary, label, metric) else ""


def _main_parts(summary: Mapping[str, Any], label: str) -> Iterable[str]:
    return list(summary["methods"][label]["scores"]) if summary["stems"] else PARTS


def ranked_songs(summary: Mapping[str, Any], label: str) -> dict[str, tuple[str, float]]:
    """Under "Median", "Best" and "Worst", a song of that row and its mean score. No song comes twice."""
    songs, parts = summary["methods"][label]["songs"].items(), _main_parts(summary, label)
    means = _means(
        (name, song["scores"].get(part, {}).get(summary["metric"])) for name, song in songs for part in parts
    )
    ranked = sorted(means.items(), key=lambda pair: pair[1])
    places = (("Median", len(ranked) // 2, 3), ("Best", -1, 1), ("Worst", 0, 2))
    return {title: ranked[place] for title, place, least in places if len(ranked) >= least}


def _engine(results: Mapping[str, Mapping[str, Any]], settings: Mapping[str, Any]) -> str | None:
    """What computed ISR, SIR and SAR. Results that do not say are from releases that had only museval."""
    rows = [songs for label, songs in results.items() if settings[label]["bss_eval"]]
    return " and ".join(sorted({x.get("bss_eval", "museval") for songs in rows for x in songs.values()})) or None


def _dated(scores: Mapping[str, Mapping[str, Any]], main: str) -> list[str]:
    """Notes, if some results are from releases that lacked a score."""
    notes = []
    for metric, title in (({WHOLE_SONG: "whole-song SDR"} if main == "SDR" else {}) | {SI_SDR: "SI-SDR"}).items():
        if songs := {
            name for row in scores.values() for name, x in row.items() if metric not in next(iter(x.values()))
        }:
            notes.append(
                f"an earlier release scored {len(songs)} song(s) with no {title}; to get it, score into a new folder"
            )
    return notes


def _row(songs: Mapping[str, Any], statistic: str) -> dict[str, Any]:
    results = songs.values()
    scores = [{part: x | {SI_SDR: x.get(SI_SDR)} for part, x in result["scores"].items()} for result in results]
    return aggregate(scores, statistic) | {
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
