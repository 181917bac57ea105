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


def compare(methods: Mapping[str, Mapping[str, Any]], metric: str) -> list[dict[str, Any]]:
    """For each pair of methods and each part. Of more than six methods, the first is set against each other.

    `methods` gives each one's `{song: {part: {metric: score}}}`.
    """
    labels = list(methods)
    pairs = combinations(labels, 2) if len(labels) <= _MOST_FOR_ALL_PAIRS else product(labels[:1], labels[1:])
    return [
        {"first": first, "second": second, "part": part, "metric": metric, **_figures(differences)}
        for first, second in pairs
        for part, differences in _differences(methods[first], methods[second], metric)
    ]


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


def _figures(differences: Sequence[float]) -> dict[str, Any]:
    mean, interval = centre(differences, "mean")
    wins, losses = sum(x > _TIE_DB for x in differences), sum(x < -_TIE_DB for x in differences)
    excludes_zero = interval is not None and interval[0] * interval[1] > 0
    return {
        "songs": len(differences),
        "difference": mean,
        "interval": interval,
        "wins": wins,
        "losses": losses,
        "is_clear": bool(wins + losses and excludes_zero and chance_of(differences) < 0.05),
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
    return float(np.mean(np.abs(signs @ differences) >= abs(sum(differences)) - 1e-9))


def verdict(row: Mapping[str, Any]) -> str:
    if row["is_clear"]:
        return f"{row['first' if row['difference'] > 0 else 'second']} is better"
    return "too few songs to tell them apart" if row["wins"] + row["losses"] else "the same on every song"
