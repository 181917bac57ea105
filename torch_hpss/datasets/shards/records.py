"""What is read from a shard, and what is written to one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...audio.origins import Origin
from ...ops.checks import HPSSError

Columns = Mapping[str, int | str]
"""Each result's name. With it, an array's number of axes, or an audio file's suffix."""
Values = Mapping[str, np.ndarray | Path]
"""One clip's results by name: arrays, or audio files."""


class NoAudio(HPSSError):
    """A sound table, with no column of audio."""


class Record(NamedTuple):
    """A sample of a tar, or a row of a table."""

    key: str
    label: str
    """How messages name it, with its shard."""
    audio: Origin | None = None
    others: Any = None
    """Its other members or columns, which only a writer of the same format understands."""
    problem: str | None = None
    """Why it has no `audio`, if it ought to have."""
    progress: float = 0.0
    """The share of the shard that comes before it."""


class Writer(Protocol):
    def add(self, record: Record, values: Values) -> None:
        """`values` is empty for a record with no results. If the record cannot take them, it raises `HPSSError`."""

    def close(self) -> None: ...
