"""An evaluation's summary as tables: every score, each method's figures, and the methods against each other."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..formats.tables import Significant, Table
from .bands import BANDS, LEAKAGE
from .bss_eval import METRICS
from .comparison import verdict
from .scores import SCALED, SI_SDR, WHOLE_SONG
from .summary import songs_behind

CSV_HEADER = ("method", "song", "part", "metric", "score", "notes")
OUR_METRICS = ("SDR", "SDRi", SI_SDR, WHOLE_SONG, *METRICS, *BANDS, LEAKAGE)
HIGHEST_DB = 100
"""A higher ratio measures rounding, and not a method."""


def csv_rows(summary: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    for label, method in summary["methods"].items():
        for name, song in method["songs"].items():
            for part, metrics in song["scores"].items():
                for metric, value in metrics.items():
                    yield label, name, part, metric, value, "; ".join(song["notes"])


def columns(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Every (part, metric) that some method has."""
    scores = (method["scores"] for method in summary["methods"].values())
    return list(dict.fromkeys((part, metric) for table in scores for part in table for metric in table[part]))


def metrics(summary: Mapping[str, Any]) -> list[str]:
    """Those that some method has, the main one first."""
    return [metric for family in families(summary) for metric in family]


def families(summary: Mapping[str, Any]) -> list[list[str]]:
    """`metrics`, in the groups that belong side by side."""
    tables = [scores for method in summary["methods"].values() for scores in method["scores"].values()]
    present = {
        name for scores in tables for name, value in scores.items() if value is not None or name == summary["metric"]
    }
    sdrs = dict.fromkeys([summary["metric"], "SDR", SI_SDR, WHOLE_SONG])
    groups = (sdrs, METRICS, BANDS, [LEAKAGE, *summary["own_metrics"]])
    return [found for group in groups if (found := [metric for metric in group if metric in present])]


def figure(summary: Mapping[str, Any], label: str, scores: Mapping[str, Any], part: str, metric: str) -> float | None:
    """From the `scores` of a row or of one of its songs, unless it would mean nothing."""
    if (value := scores.get(part, {}).get(metric)) is None:
        return None
    if metric in summary["own_metrics"]:
        return Significant(value)
    return None if value > HIGHEST_DB or (label, metric) == (SCALED, "SAR") else float(value)


def bands(summary: Mapping[str, Any]) -> list[str]:
    """Those of the `metrics` that are an SDR within a band."""
    return [metric for metric in metrics(summary) if metric in BANDS]


def by_band(summary: Mapping[str, Any], part: str) -> dict[str, list[float | None]]:
    """Each method's figure in each of the `bands`."""
    names, methods = bands(summary), summary["methods"].items()
    return {label: [figure(summary, label, x["scores"], part, band) for band in names] for label, x in methods}


def higher_is_better(summary: Mapping[str, Any], metric: str) -> bool:
    return bool(summary["own_metrics"].get(metric, {}).get("higher_is_better", metric != LEAKAGE))


def parts(summary: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(part for part, _ in columns(summary)))


def metric_name(summary: Mapping[str, Any], metric: str) -> str:
    """For a heading. There are two kinds of SDR, so neither goes by that name alone."""
    names = {WHOLE_SONG: "whole-song SDR", "SDR": "museval SDR" if summary["metric"] == "SDR" else "SDR"}
    return f"SDR {BANDS[metric]}" if metric in BANDS else (names | {SI_SDR: "SI-SDR"}).get(metric, metric)


def heading(summary: Mapping[str, Any], metric: str) -> str:
    return metric_name(summary, metric) + ("" if higher_is_better(summary, metric) else " (lower is better)")


def definition(summary: Mapping[str, Any], metric: str) -> str:
    """One sentence on how a metric's figures come about."""
    if metric == summary["metric"]:
        return str(summary["measure"])
    if metric == WHOLE_SONG:
        return "Whole-song SDR in dB, as in the Music Demixing Challenge: one ratio a song, then the mean over songs."
    if metric in METRICS:
        return f"{metric} in dB, by {summary['bss_eval']}: the median, as for museval SDR."
    if metric == SI_SDR:
        return "SI-SDR in dB, which ignores an estimate's level: one ratio a song, then the mean over songs."
    if metric in BANDS:
        return "SDR within each band in dB: one ratio a song, then the mean over songs."
    if metric == LEAKAGE:
        return "Leakage in dB: the estimate's level relative to the song's, while the true part is silent."
    if metric in summary["own_metrics"]:
        direction = "higher" if higher_is_better(summary, metric) else "lower"
        return f"{metric}: the mean over songs; {direction} counts as better."
    return f"BSS Eval v3 {metric} in dB: the mean over songs."


def definitions(summary: Mapping[str, Any]) -> str:
    return " ".join(dict.fromkeys(definition(summary, metric) for metric in metrics(summary)))


def overall(summary: Mapping[str, Any]) -> Table:
    """A row for each measure and method, and a column for each part."""
    names = parts(summary)
    rows = [
        [metric_name(summary, metric), label]
        + [figure(summary, label, method["scores"], part, metric) for part in names]
        + [songs_behind(summary, label, metric)]
        for metric in metrics(summary)
        for label, method in summary["methods"].items()
    ]
    return Table(definitions(summary), ["measure", "method", *names, "scored on"], rows)


def comparison(summary: Mapping[str, Any]) -> Table:
    """It has no rows unless two methods have a song in common."""
    rows = []
    for row in summary["comparisons"]:
        kind = Significant if row["metric"] in summary["own_metrics"] else float
        differences = [*map(kind, [row["difference"], *(row["interval"] or ())]), None, None][:3]
        counts, chances = [row["songs"], row["wins"], row["losses"]], map(Significant, (row["p"], row["p_holm"]))
        measure = metric_name(summary, row["metric"])
        rows.append([row["first"], row["second"], row["part"], *differences, *counts, verdict(row), *chances, measure])
    title = (
        "The first method's score less the second's: the mean over songs, its 95% bootstrap interval, and the songs "
        "that the first wins and loses. p is from a two-sided paired randomisation test. p (Holm) is corrected for "
        "the number of rows with that measure."
    )
    header = ["first", "second", "part", "difference", "low", "high", "songs", "wins", "losses", "verdict"]
    return Table(title, [*header, "p", "p (Holm)", "measure"], rows)


def narrowed(table: Table) -> Table:
    """A `comparison` that fits across a page."""
    kept = [index for index, name in enumerate(table.header) if name not in ("songs", "verdict", "p")]
    return Table(table.title, [table.header[i] for i in kept], [[row[i] for i in kept] for row in table.rows])
