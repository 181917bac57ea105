"""What `separate`, `features`, `evaluate` and `drums` each work within."""

import gc
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch

from ..formats.manifest import comparable
from ..formats.places import Place, as_place, is_url
from ..host.errors import HPSSError
from ..host.process import limit_this_thread
from ..host.slow_steps import slow_step
from .devices import Capacity, choose_device
from .inputs import Input, find_inputs
from .ledger import Ledger, Task
from .names import Item, name_outputs
from .outcome import Outcome, PathLike, Progress, UsageError
from .pipeline import Pipeline, thread_count
from .progress import Tracker
from .team import Team

T = TypeVar("T")


@dataclass
class Run:
    """One process's part in a job."""

    ledger: Ledger
    tracker: Tracker
    team: Team
    capacity: Capacity
    readers: int
    writers: int

    @property
    def device(self) -> torch.device:
        return self.capacity.device

    @property
    def outcome(self) -> Outcome:
        return self.tracker.outcome

    @contextmanager
    def planning(self) -> Iterator[None]:
        with _collector_paused(), slow_step("looking through the inputs"):
            yield

    def inputs(self, given: Sequence[Path], include: str | None, *, shards: bool = False) -> list[Input]:
        found = find_inputs(given, include, self.tracker, shards)
        self.ledger.inputs = {comparable(os.path.realpath(one.path)) for one in found}
        return found

    def plan(self, job: str, given: Sequence[Path], include: str | None, settings: Any) -> list[Item]:
        """Every audio file that was `given`, with its task."""
        with self.planning():
            return name_outputs(job, self.inputs(given, include), settings, self.ledger)

    def own_share(self, units: Sequence[T], tasks_of: Callable[[T], Sequence[Task]]) -> list[T]:
        """This process's files or songs that have a task still to do."""
        mine = self.team.share(units)
        left = self.tracker.pending([task for unit in mine for task in tasks_of(unit)])
        todo = [unit for unit in mine if any(task.input in left for task in tasks_of(unit))]
        return todo[::-1] if self.has_company() else todo  # start from the other end, and meet that run in the middle

    def has_company(self) -> bool:
        """Whether this is a lone process, and another run is at work in its folder."""
        return self.team.size == 1 and self.ledger.journal.follows_another()

    def pipeline(self, *, a_core_each: bool = False) -> Pipeline:
        """With `a_core_each`, torch does not spread a reader's or a writer's work, which is in small pieces."""
        return Pipeline(self.readers, self.writers, partial(limit_this_thread, 1) if a_core_each else None)

    def conclude(
        self,
        tasks: Sequence[Task] = (),
        summarise: Callable[[], dict[str, Any]] | None = None,
        step: str = "summing up the scores",
    ) -> None:
        """Merge the team's outcomes. Then one process runs `summarise` over the results of all `tasks`.

        That is the first process; or under srun, where they do not meet, whichever finishes last.
        """
        self.tracker.outcome = self.team.merge(self.outcome)
        if summarise is None or (self.team.rank > 0 and not self.team.place.by_srun):
            return
        with self.ledger.journal.summing_up():
            self.ledger.journal.refresh()
            ended = (self.ledger.is_done(task) or self.ledger.entry(task)["status"] == "failed" for task in tasks)
            if not self.team.place.by_srun or all(ended):
                with slow_step(step):
                    self.outcome.summary = summarise()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """While a plan grows, Python's cycle collector would scan all of it again and again, and free nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def output_place(out: PathLike) -> Path:
    """A plain path, or a `Place` in a store."""
    try:
        place = as_place(out)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    if is_url(place) and not place.parts[1:]:
        raise UsageError(f"{place}: the output needs a bucket or a folder")
    return Path(place) if isinstance(place, Place) and not is_url(place) else place


@contextmanager
def open_run(
    out: PathLike,
    *,
    device: str | torch.device | None,
    overwrite: bool,
    progress: Progress | None,
    readers: int | None,
    writers: int | None,
) -> Iterator[Run]:
    """Check the settings that all these commands have, open the output folder, and leave with the team."""
    threads = thread_count("readers", readers), thread_count("writers", writers)
    chosen, team = choose_device(device), Team()
    with _collector_paused():
        ledger = Ledger(output_place(out), overwrite=overwrite)
    with ledger, torch.no_grad():
        tracker = Tracker(ledger, progress)
        yield Run(ledger, tracker, team, Capacity(chosen, tracker.say), *threads)
    team.leave()
