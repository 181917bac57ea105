"""What a job tells its caller, along the way and at the end."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..host.errors import HPSSError, StoreError

PathLike = str | Path
FILE_TOO_LARGE = "an output is over the limit on a file's size, which `ulimit -f` or the file system sets"


class UsageError(HPSSError):
    """A wrong setting, found before any input was touched.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> try:
        ...     jobs.separate("song.wav", "stems", readers=0)
        ... except jobs.UsageError as error:
        ...     print(error)
        readers must be a whole number from 1 to 256, got 0
    """


class _Counts(NamedTuple):
    done: int
    total: int
    message: str | None = None


class Event(_Counts):
    """What a `progress` callback gets. It unpacks as `(done, total, message)`."""

    under_way: float = 0.0
    """How much of the unfinished inputs is done, on the scale of `done`: 0.5 is half of one."""


Progress = Callable[[Event], object]


@dataclass
class Outcome:
    """The result of a job, over all its processes.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> jobs.separate("missing.wav", "stems").failures
        ['missing.wav: no such file']
    """

    done: int = 0
    """Inputs that this run did. Each clip of a shard counts as one, and for `evaluate` each row on each song."""
    skipped: int = 0
    """Inputs whose results were already there."""
    failures: list[str] = field(default_factory=list)
    """One message for each input that failed, naming it and the cause."""
    summary: dict[str, Any] = field(default_factory=dict)
    """The scores, for a job that has them. Under torchrun, only the first process gets these."""
    warnings: list[str] = field(default_factory=list)
    """Doubts about inputs that were done all the same, each naming its input."""
    passed_over: dict[str, int] = field(default_factory=dict)
    """How many files in the folders given were not audio, by extension."""
    hits: dict[str, int] = field(default_factory=dict)
    """For `drums`, how many hits of each drum are in the results for these inputs."""


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain(subject: object, error: Exception) -> str:
    """One line naming `subject` and the cause. A full disk or a failed store is no input's fault: it is raised."""
    if is_disk_full(error) or isinstance(error, StoreError):
        raise error
    if isinstance(error, OSError) and error.errno == errno.EFBIG:
        return f"{subject}: {FILE_TOO_LARGE}"
    cause = str(error) if isinstance(error, HPSSError) else f"{type(error).__name__}: {' '.join(str(error).split())}"
    return cause if cause.startswith(str(subject)) else f"{subject}: {cause}"
