"""An evaluation's summary as pictures and one self-contained page."""

import base64
import io
import json
from collections.abc import Mapping
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import soundfile
from torch import Tensor

from ..formats.tables import cell_text
from . import plots, tables
from .scores import IDEAL, SCALED
from .summary import shortfall, songs_behind

_REFERENCE_ROWS = {
    SCALED: "no separation at all, only a fixed share of the mixture for each part. Any method should beat it.",
    IDEAL: "a mask computed from the true stems. It shows about the best that masking a spectrogram can do.",
}


class Example(NamedTuple):
    title: str
    rate: int
    signals: dict[str, Tensor]


def song_values(method: Mapping[str, Any], part: str, metric: str) -> dict[str, float]:
    """Each song's score, where it has one."""
    values = {name: song["scores"].get(part, {}).get(metric) for name, song in method["songs"].items()}
    return {name: value for name, value in values.items() if value is not None}


def pictures(summary: Mapping[str, Any]) -> dict[str, bytes]:
    """PNG files by name: the box plots, and whichever curves were recorded."""
    methods = {f"{label}\n{songs_behind(summary, label)}": method for label, method in summary["methods"].items()}
    metric, figures = summary["metric"], {}
    if parts := [part for part, name in tables.columns(summary) if name == metric]:
        values = {part: {k: list(song_values(m, part, metric).values()) for k, m in methods.items()} for part in parts}
        figures["scores.png"] = plots.box_plots(values, tables.metric_name(summary, metric))
    if lines := {label: method["convergence"] for label, method in methods.items() if method.get("convergence")}:
        figures["convergence.png"] = plots.curves(lines, "iteration", "mean SDR improvement (dB)")
    if objective := summary.get("objective"):
        least = min(value for curve in objective.values() for _, value in curve)
        lines = {f"range {k}": [[t, v - least] for t, v in curve if v > least] for k, curve in objective.items()}
        figures["objective.png"] = plots.curves({k: v for k, v in lines.items() if v}, "seconds", "J - min J", log=True)
    return {name: plots.png(figure) for name, figure in figures.items()}


def _inline(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _rendered(example: Example) -> dict[str, Any]:
    peak = max(1.0, *(float(x.abs().max()) for x in example.signals.values()))
    players = {}
    for name, samples in example.signals.items():
        buffer = io.BytesIO()
        soundfile.write(buffer, np.asarray(samples[:2].T / peak), example.rate, "PCM_16", format="WAV")
        players[name] = _inline(buffer.getvalue(), "audio/wav")
    picture = _inline(plots.png(plots.spectrograms(example.signals, example.rate)), "image/png")
    return {"title": example.title, "picture": picture, "players": players}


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


def html_report(summary: Mapping[str, Any], figures: Mapping[str, bytes], examples: list[Example]) -> str:
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    shared = summary["methods"][SCALED]["settings"]
    return jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        summary=summary,
        parts=tables.parts(summary),
        metrics={metric: tables.metric_name(summary, metric) for metric in tables.metrics(summary)},
        definitions=tables.definitions(summary),
        comparison=tables.comparison(summary),
        cell_text=cell_text,
        describe=_describe,
        reference_rows=_REFERENCE_ROWS,
        songs_behind=partial(songs_behind, summary),
        shortfall=partial(shortfall, summary),
        shared_settings=_listed({name: value for name, value in shared.items() if value is not None}),
        figures={name: _inline(data, "image/png") for name, data in figures.items()},
        examples=[_rendered(example) for example in examples],
    )
