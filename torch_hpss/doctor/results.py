"""What a check gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

PASSED, FAILED, SKIPPED, WAITING = "ok", "FAILED", "skipped", "not run"

Figures = dict[str, Any]
Check = Callable[[torch.device, Figures], None]
"""It adds what it measures to the figures as it goes, and raises if anything is wrong."""


class Wrong(Exception):
    """The check ran, and found this."""


class Skipped(Exception):
    """Why the check cannot run on this device."""


class Result(NamedTuple):
    stage: str
    check: str
    status: str
    reason: str = ""
    figures: Figures = {}  # noqa: RUF012
    seconds: float = 0.0
    details: str = ""
    """A traceback, or the last that a process wrote before it ended."""
