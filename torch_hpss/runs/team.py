"""This process's place among those that torchrun or Slurm's srun started."""

import json
import os
import time
import uuid
from collections.abc import Sequence
from dataclasses import astuple
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torch import distributed

from ..formats.manifest import STATE_FOLDER
from .files import make_folder
from .outcome import Outcome, UsageError

T = TypeVar("T")
_PATIENCE = timedelta(days=7)  # shares of a large dataset can finish hours apart
_SPECIAL_STEPS = 2**32 - 16
"""Slurm numbers a batch script and an interactive shell from here up. Each is one process, whatever the job's size."""


class Place(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """Processes that share this one's cores."""
    by_srun: bool = False


def place() -> Place:
    """What the environment says. torchrun wins over the srun that may have started it."""

    def number(name: str, default: int) -> int:
        try:
            return int(os.environ.get(name) or default)
        except ValueError:
            raise UsageError(f"{name} must be a whole number, got {os.environ[name]!r}") from None

    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    if "WORLD_SIZE" in os.environ:
        size = number("WORLD_SIZE", 1)
        found = Place(
            number("RANK", 0) if size > 1 else 0, size, number("LOCAL_RANK", 0), number("LOCAL_WORLD_SIZE", 1)
        )
    elif step.isdecimal() and int(step) < _SPECIAL_STEPS:
        size = number("SLURM_STEP_NUM_TASKS", number("SLURM_NTASKS", 1))
        found = Place(number("SLURM_PROCID", 0), size, number("SLURM_LOCALID", 0), by_srun=True)
    else:
        found = Place(local_rank=number("LOCAL_RANK", 0))
    if not 0 <= found.rank < found.size:
        raise UsageError(f"the environment makes this process number {found.rank} of {found.size}")
    return found


class Team:
    """The processes of a job.

    Under torchrun they meet at the end, through its key-value store. No key names an attempt, so any of them can be
    restarted, alone or with the rest. Under srun they do not meet: each reports its own share.
    """

    _jobs = 0

    def __init__(self) -> None:
        self.place = place()
        self.rank, self.size = self.place.rank, self.place.size
        self._store: Any = None
        if self.size > 1 and not self.place.by_srun:
            try:
                store = next(distributed.rendezvous("env://", timeout=_PATIENCE))[0]
            except ValueError as error:
                raise UsageError(f"WORLD_SIZE is set, but not by torchrun: {error}") from error
            Team._jobs += 1
            self._store = distributed.PrefixStore(f"torch_hpss/{Team._jobs}", store)
            for topic in ("outcome", "finished", "left"):  # what this rank said before a restart
                self._store.delete_key(f"{topic}/{self.rank}")

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def merge(self, this_process: Outcome) -> Outcome:
        """The outcome over all processes that meet, once each has given its own."""
        outcomes = [Outcome(*fields) for fields in self._gather("outcome", astuple(this_process))]
        return Outcome(
            done=sum(outcome.done for outcome in outcomes),
            skipped=sum(outcome.skipped for outcome in outcomes),
            failures=sorted({message for outcome in outcomes for message in outcome.failures}),
            warnings=sorted({message for outcome in outcomes for message in outcome.warnings}),
            passed_over=this_process.passed_over,
        )

    def leave(self) -> None:
        """torchrun kills every process once one exits with 1, and the first may host the store: leave together."""
        if self._store is not None:
            self._gather("finished", True)
            self._store.set(f"left/{self.rank}", "")
            if self.rank == 0:
                self._store.wait([f"left/{rank}" for rank in range(self.size)])

    def fresh_store(self, out: Path) -> Any:
        """A store for a process group, with nothing in it from before a restart. Every process must ask for it."""
        store = self._store
        if store is None:
            make_folder(out)
            step = "-".join(os.environ.get(name, "") for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
            store = distributed.FileStore(str(out / STATE_FOLDER / f"team-{step}"), self.size)
            store.set_timeout(_PATIENCE)
        return distributed.PrefixStore(self._agree_on_a_token(store), store)

    def _agree_on_a_token(self, store: Any) -> str:
        """Each process asks with a word of its own, which no answer left by an earlier attempt can match."""
        word = uuid.uuid4().hex
        if self.rank > 0:
            store.set(f"asks/{self.rank}", word)
            token: str = store.get(f"answer/{word}").decode()
            store.set(f"{token}/heard/{self.rank}", "")
            return token
        answered: set[str] = set()
        while not store.check([f"{word}/heard/{rank}" for rank in range(1, self.size)]):
            asked = {store.get(f"asks/{rank}").decode() for rank in range(1, self.size)}
            for question in asked - answered:
                store.set(f"answer/{question}", word)
            answered |= asked
            time.sleep(0.05)
        return word

    def _gather(self, topic: str, value: Any) -> list[Any]:
        if self._store is None:
            return [value]
        self._store.set(f"{topic}/{self.rank}", json.dumps(value))
        return [json.loads(self._store.get(f"{topic}/{rank}")) for rank in range(self.size)]
