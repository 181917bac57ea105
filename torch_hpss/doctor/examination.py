"""Running the stages in turn, each in processes of its own."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch

from ..host.errors import HPSSError
from ..host.resources import usable_cores, usable_memory
from ..ops.checks import one_of
from ..runs.devices import choose_device
from ..runs.outcome import UsageError
from .processes import run_checks
from .report import Report
from .stages import FULL, STAGES
from .subjects import NAMES

_USUAL_CORES = 16
"""The stages' time limits are for a host with this many."""
_BYTES_A_WORKER = 4 * 2**30


def examine(
    *,
    device: str | None,
    full: bool,
    stages: Sequence[str],
    methods: Sequence[str],
    time_limit: float | None,
    path: Path | None,
) -> bool:
    """Print each result as it comes, and say whether all passed. The arguments are the command's flags."""
    stages, methods = _chosen("stage", stages, list(STAGES)), _chosen("method", methods, NAMES)
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise UsageError(f"--time-limit must be a positive number of seconds, got {time_limit:g}")
    chosen = choose_device(device)
    stages = stages or (FULL if full else ["quick"])
    plan = {name: list(STAGES[name].checks(methods or STAGES[name].methods)) for name in stages}
    report = Report(chosen, path)
    report.begin(plan)
    for name, checks in plan.items():
        stage = STAGES[name]
        seconds = time_limit or stage.seconds * max(1, _USUAL_CORES / usable_cores())
        report.begin_stage(name, stage.about)
        run_checks(name, checks, chosen, _workers(chosen) if stage.is_parallel else 1, seconds, report.add)
    return report.conclude()


def _chosen(kind: str, given: Sequence[str], known: Sequence[str]) -> list[str]:
    """In the order of `known`. Names may also be joined by commas."""
    try:
        names = {one_of(kind, name.strip(), known) for text in given for name in text.split(",")}
    except HPSSError as error:
        raise UsageError(str(error)) from error
    return [name for name in known if name in names]


def _workers(device: torch.device) -> int:
    memory = min(usable_memory(), torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 2**62)
    return max(1, min(usable_cores(), memory // _BYTES_A_WORKER))
