"""What a job tells its caller, along the way and at the end."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..ops.checks import HPSSError

PathLike = str | Path


class UsageError(HPSSError):
    """A wrong setting, found before any input was touched."""


class Event(NamedTuple):
    done: int
    total: int
    message: str | None = None


Progress = Callable[[Event], object]


@dataclass
class Outcome:
    """The result of a job, over all its processes."""

    done: int = 0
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


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain(subject: object, error: Exception) -> str:
    """One line naming `subject` and the cause. A full disk is no input's fault, so it is raised again."""
    if is_disk_full(error):
        raise error
    cause = str(error) if isinstance(error, HPSSError) else f"{type(error).__name__}: {' '.join(str(error).split())}"
    return cause if cause.startswith(str(subject)) else f"{subject}: {cause}"
