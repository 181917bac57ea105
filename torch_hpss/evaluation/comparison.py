"""Whether one method is really better than another, from their differences song by song."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from statistics import fmean
from typing import Any

import numpy as np

from .aggregate import centre

MEAN = "mean"
"""In the place of a part: a song's mean over its parts."""
_MOST_FOR_ALL_PAIRS = 6
_TIE_DB = 0.005
_MOST_FOR_ALL_SIGNS, _DRAWS = 12, 4096


def compare(
    methods: Mapping[str, Mapping[str, Any]], metric: str, tie: float = _TIE_DB, higher_is_better: bool = True
) -> list[dict[str, Any]]:
    """For each pair of methods and each part. Of more than six methods, the first is set against each other.

    `methods` gives each one's `{song: {part: {metric: score}}}`. A song with a difference of `tie` or less is a draw.
    """
    labels = list(methods)
    pairs = combinations(labels, 2) if len(labels) <= _MOST_FOR_ALL_PAIRS else product(labels[:1], labels[1:])
    rows = [
        {"first": first, "second": second, "part": part, "metric": metric, **_figures(differences, tie)}
        for first, second in pairs
        for part, differences in _differences(methods[first], methods[second], metric)
    ]
    for row, corrected in zip(rows, holm([row["p"] for row in rows])):
        low, high = row["interval"] or (0, 0)
        row |= {
            "p_holm": corrected,
            "is_clear": bool(row["wins"] + row["losses"] and low * high > 0 and corrected < 0.05),
        }
        row["better"] = (
            row["first" if (row["difference"] > 0) == higher_is_better else "second"] if row["is_clear"] else None
        )
        row |= {} if higher_is_better else {"wins": row["losses"], "losses": row["wins"]}
    return rows


def holm(chances: Sequence[float]) -> list[float]:
    """p-values corrected for their number, by Holm's step-down method."""
    order = np.argsort(chances)
    corrected = np.maximum.accumulate(np.asarray(chances)[order] * np.arange(len(order), 0, -1))
    return list(np.minimum(corrected, 1.0)[np.argsort(order)].tolist())


def _differences(first: Mapping[str, Any], second: Mapping[str, Any], metric: str) -> Iterator[tuple[str, list[float]]]:
    """By part, over the songs on which both have a score. The mean is over the songs that have every part."""
    by_part: dict[str, dict[str, float]] = {}
    for song, parts in first.items():
        for part, scores in parts.items():
            own, other = scores.get(metric), second.get(song, {}).get(part, {}).get(metric)
            if own is not None and other is not None:
                by_part.setdefault(part, {})[song] = own - other
    yield from ((part, list(songs.values())) for part, songs in by_part.items())
    # These two repeat what other parts hold.
    apart = [songs for part, songs in by_part.items() if len(by_part) < 3 or part not in ("vocal", "accompaniment")]
    if len(apart) > 1 and (whole := [song for song in first if all(song in songs for songs in apart)]):
        yield MEAN, [fmean(songs[song] for songs in apart) for song in whole]


def _figures(differences: Sequence[float], tie: float) -> dict[str, Any]:
    mean, interval = centre(differences, "mean")
    return {
        "songs": len(differences),
        "difference": mean,
        "interval": interval,
        "wins": sum(x > tie for x in differences),
        "losses": sum(x < -tie for x in differences),
        "p": chance_of(differences),
    }


def chance_of(differences: Sequence[float]) -> float:
    """How often a mean is as far from zero if each song's winner is drawn by lot: Fisher's randomisation test.

    A bootstrap over a few songs is too sure of itself. By this test, five or fewer never tell two methods apart.
    """
    count = len(differences)
    if count <= _MOST_FOR_ALL_SIGNS:
        signs = np.array(list(product((-1, 1), repeat=count)))
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (_DRAWS, count))
        signs[0] = 1  # what was seen counts among the draws, so that no chance is zero
    return float(np.mean(np.abs(signs @ differences) >= abs(sum(differences)) - 1e-9 * max(map(abs, differences))))


def verdict(row: Mapping[str, Any]) -> str:
    if row["is_clear"]:
        return f"{row['better']} is better"
    return "too few songs to tell them apart" if row["wins"] + row["losses"] else "the same on every song"
