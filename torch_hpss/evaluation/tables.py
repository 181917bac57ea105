"""An evaluation's summary as tables: every score, each method's figures, and the methods against each other."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..formats.tables import Table
from .bss_eval import METRICS
from .comparison import verdict
from .scores import WHOLE_SONG
from .summary import songs_behind

CSV_HEADER = ("method", "song", "part", "metric", "score", "notes")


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
    usual = dict.fromkeys([summary["metric"], "SDR", WHOLE_SONG, *METRICS])
    present = {name for _, name in columns(summary)}
    return [metric for metric in usual if metric in present]


def parts(summary: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(part for part, _ in columns(summary)))


def metric_name(summary: Mapping[str, Any], metric: str) -> str:
    """For a heading. There are two kinds of SDR, so neither goes by that name alone."""
    names = {WHOLE_SONG: "whole-song SDR", "SDR": "museval SDR" if summary["metric"] == "SDR" else "SDR"}
    return names.get(metric, metric)


def definition(summary: Mapping[str, Any], metric: str) -> str:
    """One sentence on how a metric's figures come about."""
    if metric == summary["metric"]:
        return str(summary["measure"])
    if metric == WHOLE_SONG:
        return "Whole-song SDR in dB, as in the Music Demixing Challenge: one ratio a song, then the mean over songs."
    if metric in METRICS:
        return f"{metric} in dB, by {summary['bss_eval']}: the median, as for museval SDR."
    return f"{metric} in dB: the mean over songs."


def definitions(summary: Mapping[str, Any]) -> str:
    return " ".join(definition(summary, metric) for metric in metrics(summary))


def overall(summary: Mapping[str, Any]) -> Table:
    """A row for each measure and method, and a column for each part."""
    names = parts(summary)
    rows = [
        [metric_name(summary, metric), label]
        + [method["scores"].get(part, {}).get(metric) for part in names]
        + [songs_behind(summary, label, metric)]
        for metric in metrics(summary)
        for label, method in summary["methods"].items()
    ]
    return Table(definitions(summary), ["measure", "method", *names, "scored on"], rows)


def comparison(summary: Mapping[str, Any]) -> Table:
    """It has no rows unless two methods have a song in common."""
    rows = []
    for row in summary["comparisons"]:
        figures = [row["difference"], *(row["interval"] or (None, None)), row["songs"], row["wins"], row["losses"]]
        rows.append([row["first"], row["second"], row["part"], *figures, verdict(row)])
    title = (
        f"The first method's {metric_name(summary, summary['metric'])} less the second's, in dB: the mean over songs, "
        "its 95% bootstrap interval, and the songs that the first wins and loses."
    )
    header = ["first", "second", "part", "difference", "low", "high", "songs", "wins", "losses", "verdict"]
    return Table(title, header, rows)
