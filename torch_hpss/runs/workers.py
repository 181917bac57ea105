"""This process's place among those that torchrun started, and its device."""

import json
import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from .outcome import Outcome, UsageError

T = TypeVar("T")
_PATIENCE = timedelta(days=7)  # shares of a large dataset can finish hours apart


class Team:
    """The processes of a job. They meet only through torchrun's key-value store, so one can be restarted alone."""

    _meetings = 0

    def __init__(self) -> None:
        self.size = int(os.environ.get("WORLD_SIZE", "1"))
        self.rank = int(os.environ.get("RANK", "0")) if self.size > 1 else 0
        self.store: Any = None
        if self.size > 1:
            try:
                store = next(distributed.rendezvous("env://", timeout=_PATIENCE))[0]
            except ValueError as error:
                raise UsageError(f"WORLD_SIZE is set, but not by torchrun: {error}") from error
            Team._meetings += 1
            attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
            self.store = distributed.PrefixStore(f"torch_hpss/{attempt}/{Team._meetings}", store)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def gather(self, topic: str, value: Any) -> list[Any]:
        """Every process's `value`, once all have given theirs."""
        if self.size == 1:
            return [value]
        self.store.set(f"{topic}/{self.rank}", json.dumps(value))
        return [json.loads(self.store.get(f"{topic}/{rank}")) for rank in range(self.size)]

    def merge(self, own: Outcome) -> Outcome:
        done, skipped, failures = zip(*self.gather("outcome", [own.done, own.skipped, own.failures]))
        return Outcome(sum(done), sum(skipped), sorted({message for group in failures for message in group}))

    def leave(self) -> None:
        """torchrun kills every process once one exits with 1, and the first may host the store: leave together."""
        self.gather("finished", True)
        if self.size > 1:
            self.store.set(f"left/{self.rank}", "")
            if self.rank == 0:
                self.store.wait([f"left/{rank}" for rank in range(self.size)])


def choose_device(name: str | torch.device | None) -> torch.device:
    """`None` or "auto" is this process's GPU if there is one, and otherwise the CPU."""
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name or "")
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(f"device {str(name)!r} cannot be used: {str(error).splitlines()[0]}") from error
    return device
