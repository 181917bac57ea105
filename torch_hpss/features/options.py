"""Checks of librosa's options."""

import inspect
import math
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ..ops import checks
from ..ops.checks import HPSSError


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    return float(checks.number(name, value, closed=or_zero))


def only(name: str, value: Any, *offered: Any) -> Any:
    """`value`, which must be among those of librosa's values that we offer."""
    if not any(value is x or (isinstance(value, (str, int, float)) and value == x) for x in offered):
        raise HPSSError(f"{name}={value!r:.60} is not offered; it must be {' or '.join(map(repr, offered))}")
    return value


def norm_of(value: Any, name: str = "norm") -> float | None:
    return None if value is None else float(checks.number(name, value, high=math.inf))


def sorted_into(function: str, options: Mapping[str, Any], *groups: Iterable[str]) -> list[dict[str, Any]]:
    """A dict of `options` for each group of names. Any other name is refused."""
    known = [name for group in groups for name in group]
    for name in (name for name in options if name not in known):
        own = inspect.signature(getattr(sys.modules[__package__], function)).parameters
        checks.one_of(f"{function} option", name, dict.fromkeys(x for x in (*own, *known) if x not in (name, "kwargs")))
    return [{name: value for name, value in options.items() if name in group} for group in groups]
