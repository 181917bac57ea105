"""From songs to one figure, with a confidence interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .bss_eval import METRICS

Scores = Mapping[str, Mapping[str, float | None]]


def centre(values: Sequence[float], statistic: str) -> tuple[float, list[float] | None]:
    """The "median" or "mean", and its 95% interval from a seeded bootstrap over songs. One song gives no interval."""
    reduce, data = getattr(np, statistic), np.asarray(values)
    if len(data) < 2:
        return float(reduce(data)), None
    random = np.random.default_rng(0)
    draws = np.concatenate([reduce(random.choice(data, (100, len(data))), axis=1) for _ in range(10)])
    return float(reduce(data)), np.quantile(draws, [0.025, 0.975]).tolist()


def aggregate(songs: Sequence[Scores], statistic: str) -> dict[str, Any]:
    """`scores`, `intervals` and `counts`, each by part and metric, over the songs that have a score.

    The `statistic` is for the measures of BSS Eval. All others are means.
    """
    gathered: dict[str, dict[str, list[float]]] = {}
    for song in songs:
        for part, metrics in song.items():
            for metric, value in metrics.items():
                gathered.setdefault(part, {}).setdefault(metric, []).extend([] if value is None else [value])
    result: dict[str, Any] = {"scores": {}, "intervals": {}, "counts": {}}
    for part, columns in gathered.items():
        for metric, values in columns.items():
            kind = statistic if metric in ("SDR", "SDRi", *METRICS) else "mean"
            figures = (*(centre(values, kind) if values else (None, None)), len(values))
            for table, figure in zip(result.values(), figures):
                table.setdefault(part, {})[metric] = figure
    return result


def out_of(count: int, total: int) -> str:
    """How many songs a figure stands for: "5 songs", or "2 of 5 songs"."""
    return f"{'' if count == total else f'{count} of '}{total} song{'s' * (total != 1)}"
