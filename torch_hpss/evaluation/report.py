"""An evaluation's summary as pictures and one self-contained page."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

from ..formats.tables import cell_text
from ..listening import pages
from . import paper, plots, tables
from .bands import BANDS
from .scores import IDEAL, SCALED
from .summary import songs_behind

_REFERENCE_ROWS = {
    SCALED: "no separation at all, only a fixed share of the mixture for each part. Any method should beat it.",
    IDEAL: "a mask computed from the true stems. It shows about the best that masking a spectrogram can do.",
}


class Example(NamedTuple):
    title: str
    rate: int
    mixture: Tensor
    truth: dict[str, dict[str, Tensor]]
    estimates: dict[str, dict[str, Tensor]]
    """Both by method and part, since methods may be scored on different stems."""


def song_values(method: Mapping[str, Any], part: str, metric: str) -> dict[str, float]:
    """Each song's score, where it has one."""
    values = {name: song["scores"].get(part, {}).get(metric) for name, song in method["songs"].items()}
    return {name: value for name, value in values.items() if value is not None}


def pictures(summary: Mapping[str, Any]) -> dict[str, bytes]:
    """PNG and PDF files by name: the box plots, and whichever curves were recorded."""
    methods = {f"{label}\n{songs_behind(summary, label)}": method for label, method in summary["methods"].items()}
    metric, figures = summary["metric"], {}
    if parts := [part for part, name in tables.columns(summary) if name == metric]:
        values = {part: {k: list(song_values(m, part, metric).values()) for k, m in methods.items()} for part in parts}
        figures["scores"] = plots.box_plots(values, tables.metric_name(summary, metric))
    if lines := {label: method["convergence"] for label, method in methods.items() if method.get("convergence")}:
        figures["convergence"] = plots.curves(lines, "iteration", "mean SDR improvement (dB)")
    if objective := summary.get("objective"):
        least = min(value for curve in objective.values() for _, value in curve)
        lines = {f"range {k}": [[t, v - least] for t, v in curve if v > least] for k, curve in objective.items()}
        figures["objective"] = plots.curves({k: v for k, v in lines.items() if v}, "seconds", "J - min J", log=True)
    if bands := tables.bands(summary):
        scores = {part: tables.by_band(summary, part) for part in tables.parts(summary)}
        figures["bands"] = plots.by_band(scores, [BANDS[band] for band in bands])
    return _files(figures)


def _files(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    return {
        f"{name}.{save.__name__}": save(figure) for name, figure in figures.items() for save in (plots.png, plots.pdf)
    }


def spectrograms(example: Example) -> dict[str, bytes]:
    """Of the first method's drums and their error. Where two parts make the mixture, the other's error is the same."""
    label, estimates = next(iter(example.estimates.items()))
    part = next((name for name in ("percussive", "drums") if name in estimates), next(iter(estimates)))
    panels = {f"mixture. {example.title}": example.mixture, f"true {part}": example.truth[label][part]}
    panels |= {
        f"{label}: {part}": estimates[part],
        "error: the estimate less the truth": estimates[part] - example.truth[label][part],
    }
    return _files({"spectrograms": plots.spectrograms(panels, example.rate)})


def _listed(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())


def _describe(label: str, settings: Mapping[str, Any]) -> str:
    """What a row of the table is."""
    if "method" not in settings:
        return _REFERENCE_ROWS.get(label, "stems read from the folder of this name.")
    if "fingerprint" in settings:
        given = f" with {_listed(settings['options'])}," if settings["options"] else ""
        return f"the model {settings['method']},{given} whose fingerprint starts with {settings['fingerprint'][:12]}."
    options = _listed(settings["options"]) or "its default options"
    weights = f", and the weights whose SHA-256 starts with {settings['weights'][:12]}" if settings["weights"] else ""
    return f"the method {settings['method']}, with {options}{weights}."


def html_report(summary: Mapping[str, Any], figures: Mapping[str, bytes], examples: Sequence[Example]) -> str:
    shared = summary["methods"][SCALED]["settings"]
    songs = [
        pages.embedded(x.title, x.rate, [*x.estimates.items(), ("truth", max(x.truth.values(), key=len))])
        for x in examples
    ]
    return pages.template(str(__package__), "report.html").render(
        summary=summary,
        parts=tables.parts(summary),
        metrics={metric: tables.metric_name(summary, metric) for metric in tables.metrics(summary)},
        blocks=paper.blocks(summary),
        caption=paper.caption(summary),
        interval_text=paper.interval_text,
        figure=partial(tables.figure, summary),
        comparison=tables.comparison(summary),
        cell_text=cell_text,
        describe=_describe,
        listed=_listed,
        reference_rows=_REFERENCE_ROWS,
        songs_behind=partial(songs_behind, summary),
        shared_settings=_listed({name: value for name, value in shared.items() if value is not None}),
        figures={name[:-4]: pages.inline(data, "image/png") for name, data in figures.items() if name.endswith(".png")},
        songs=pages.for_player(songs),
    )
