"""Pictures, drawn without pyplot so that they need no display and share no state."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib import rc_context
from matplotlib.figure import Figure
from torch import Tensor

from ..ops.levels import energy
from ..ops.stft import STFT, window_size

_STYLES = ("-", "--", ":")
_DRUM_MARKS = {
    "kick": (70, "o", "#4dd2ff"),
    "tom": (160, "D", "#b9a5ff"),
    "snare": (400, "s", "#7dff8a"),
    "cymbal": (2500, "*", "#ffe14d"),
    "hihat": (6000, "v", "white"),
}


def _plain(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, **options)
    return buffer.getvalue()


def png(figure: Figure) -> bytes:
    return _saved(figure, format="png", dpi=90, pil_kwargs={"compress_level": 3})


def pdf(figure: Figure) -> bytes:
    """With TrueType fonts, since publishers refuse Matplotlib's default kind. It has no date, so runs compare equal."""
    with rc_context({"pdf.fonttype": 42}):
        return _saved(figure, format="pdf", metadata={"CreationDate": None})


def spectrograms(signals: Mapping[str, Tensor], rate: int, hits: Mapping[str, Sequence[float]] | None = None) -> Figure:
    """Each (channel, time) signal on one dB scale and a logarithmic frequency axis, with `hits` over the first."""
    stft = STFT(window_size(0.046, rate))
    hertz = torch.logspace(1.6, float(torch.tensor(rate / 2).log10()), 300)
    rows = (hertz * stft.n_fft / rate).round().long().clamp_max(stft.n_fft // 2)
    levels = {name: 10 * (energy(stft.forward(x)).mean(0)[rows] + 1e-20).log10() for name, x in signals.items()}
    top = max(float(level.max()) for level in levels.values())
    # Margins in inches, and few ticks: a layout engine and a logarithmic axis would take most of an evaluation's time.
    above = 0.7 if hits else 0.3
    figure = Figure((10, height := (3.1 if hits else 1.6) + 1.9 * (len(signals) - 1) + above + 0.5))
    margins = {"left": 0.075, "right": 0.905, "bottom": 0.5 / height, "top": 1 - above / height, "hspace": 0.19}
    axes = figure.subplots(len(signals), 1, squeeze=False, gridspec_kw=margins)[:, 0]
    decades = [decade for decade in range(2, 6) if 10**decade <= rate / 2]
    for plot, (name, level) in zip(axes, levels.items()):
        extent = (
            *((frame - 0.5) * stft.hop_length / rate for frame in (0, level.shape[1])),
            *hertz[[0, -1]].log10().tolist(),
        )
        image = plot.imshow(
            (level - top).numpy(), "magma", aspect="auto", vmin=-80, vmax=0, origin="lower", extent=extent
        )
        plot.set_yticks(decades, [f"{10**decade:,}" for decade in decades])
        plot.set_title(_plain(name), loc="left", fontsize=10, y=1)
        plot.set_ylabel("Hz")
        plot.yaxis.set_label_coords(-0.065, 0.5)
    for plot in axes[:-1]:
        plot.set_xticks([])
    axes[-1].set_xlabel("seconds")
    for drum, onsets in (hits or {}).items():
        usual, marker, colour = _DRUM_MARKS[drum]
        heights = [math.log10(min(usual, 0.4 * rate))] * len(onsets)
        axes[0].scatter(onsets, heights, 28, colour, marker=marker, edgecolors="black", linewidths=0.6, label=drum)
    if hits:
        figure.legend(loc="upper right", ncols=len(hits), frameon=False)
    bar = figure.add_axes((0.915, margins["bottom"], 0.015, margins["top"] - margins["bottom"]))
    figure.colorbar(image, bar, label="dB", ticks=range(-80, 1, 20))
    return figure


def box_plots(values: Mapping[str, Mapping[str, Sequence[float]]], metric: str) -> Figure:
    """One panel a part and one box a method, from `values[part][method]`."""
    methods = list(dict.fromkeys(method for part in values.values() for method in part))
    figure = Figure((10, 1.1 + 0.5 * len(methods)), layout="constrained")
    for plot, (part, songs) in zip(figure.subplots(1, len(values), sharey=True, squeeze=False)[0], values.items()):
        plot.boxplot([songs.get(method, []) for method in methods], orientation="horizontal", widths=0.6)
        plot.set_yticks(range(1, len(methods) + 1), [_plain(method) for method in methods])
        plot.set(title=_plain(part), xlabel=f"{metric} (dB)", ylim=(len(methods) + 0.6, 0.4))
        plot.grid(axis="x", alpha=0.3)
    return figure


def by_band(values: Mapping[str, Mapping[str, Sequence[float | None]]], bands: Sequence[str]) -> Figure:
    """One panel a part and one line a method, from `values[part][method]`, which has a score for each band."""
    figure = Figure((10, 4), layout="constrained")
    for plot, (part, rows) in zip(figure.subplots(1, len(values), sharey=True, squeeze=False)[0], values.items()):
        lines = [[math.nan if x is None else x for x in scores] for scores in rows.values()]
        drawn = [plot.plot(line, _STYLES[i // 10 % 3], marker="osD^v"[i % 5])[0] for i, line in enumerate(lines)]
        plot.set_xticks(range(len(bands)), bands, rotation=35, ha="right")
        plot.set(title=_plain(part), ylabel="SDR (dB)")
        plot.label_outer()
        plot.grid(alpha=0.3)
    figure.legend(drawn, [_plain(name) for name in rows], loc="outside right upper", fontsize=9)
    return figure


def curves(lines: Mapping[str, Sequence[Sequence[float]]], xlabel: str, ylabel: str, *, log: bool = False) -> Figure:
    """One line for each list of [x, y] points."""
    figure = Figure((10, 4.5), layout="constrained")
    plot = figure.subplots()
    drawn = [plot.plot(*zip(*points), _STYLES[i // 10 % 3])[0] for i, points in enumerate(lines.values())]
    plot.set(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    plot.grid(alpha=0.3)
    figure.legend(drawn, [_plain(name) for name in lines], loc="outside right upper", fontsize=8)
    return figure
