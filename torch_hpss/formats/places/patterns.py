"""Names that stand for many files, where no shell has expanded them."""

import glob
import itertools
import math
import os
import re
from pathlib import Path

from ...host.errors import HPSSError
from .place import Place, as_place, is_url

_BRACES = re.compile(r"\{(\d{1,9}\.\.\d{1,9}|[^{},]*(?:,[^{},]*)+)\}")
_MOST_NAMES = 1_000_000


def expanded(given: str | os.PathLike[str]) -> list[Path]:
    """`train-{000..099}.tar` and `{a,b}.tar` as bash reads them; and `*`. A file's own name is no pattern."""
    path = as_place(given)
    pieces = _BRACES.split(str(path))
    has_star = "*" in str(path)
    if (len(pieces) == 1 and not has_star) or (not is_url(path) and (os.path.lexists(path) or path.exists())):
        return [path]
    choices = [_choices(piece, path) if index % 2 else [piece] for index, piece in enumerate(pieces)]
    _check_count(math.prod(map(len, choices)), path)
    paths = [as_place("".join(chosen)) for chosen in itertools.product(*choices)]
    if not has_star:
        return paths
    return [match for pattern in paths for match in _matching(pattern) or [pattern]]


def _matching(pattern: Path) -> list[Path]:
    if is_url(pattern):
        return list(map(Place, Place(pattern).store.matching(str(pattern))))
    return list(map(as_place, sorted(glob.glob("*".join(map(glob.escape, str(pattern).split("*")))))))


def _choices(inside: str, pattern: Path) -> list[str]:
    if "," in inside:
        return inside.split(",")
    ends = inside.split("..")
    first, last = map(int, ends)
    _check_count(abs(last - first), pattern)
    width, step = max(map(len, ends)) * any(re.match(r"0\d", end) is not None for end in ends), 1 - 2 * (last < first)
    return [str(number).zfill(width) for number in range(first, last + step, step)]


def _check_count(count: int, pattern: Path) -> None:
    if count > _MOST_NAMES:
        raise HPSSError(f"{pattern}: stands for over {_MOST_NAMES:,} names, which is the limit")
