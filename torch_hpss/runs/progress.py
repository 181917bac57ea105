"""Counting a process's tasks as they end, and telling the caller."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .ledger import Ledger, Task
from .outcome import Event, Outcome, Progress, explain
from .staging import AlreadyDone, Stage, publish


class Tracker:
    """Any thread may call it."""

    def __init__(self, ledger: Ledger, progress: Progress | None) -> None:
        self.ledger, self.outcome = ledger, Outcome()
        self._progress, self._mutex = progress, threading.RLock()
        self._ended = self._total = 0
        self._left: set[str] = set()
        self._under_way: dict[str, float] = {}

    def pending(self, tasks: Sequence[Task]) -> set[str]:
        """Start the count, and give the inputs among `tasks` that still need doing."""
        left = {task.input for task in tasks if not self.ledger.is_done(task)}
        self.ledger.renew_stamps(task for task in tasks if task.input not in left)
        self._total, self._ended = len(tasks), len(tasks) - len(left)
        self._left, earlier = set(left), [self.ledger.result(task) for task in tasks if task.input not in left]
        self.outcome.skipped = sum(map(_clips_in, earlier))
        self.say(None)
        for failure in (x for result in earlier for x in result.get("failures", ())):  # of a shard's clips
            self.refuse(failure)
        return left

    def skip_if_done(self, tasks: Sequence[Task]) -> None:
        """Raise `AlreadyDone` if another run has done all of `tasks` since this one began."""
        for task in tasks:
            self.ledger.journal.catch_up(task.key)
        if all(map(self.ledger.is_done, tasks)):
            raise AlreadyDone

    def say(self, message: str | None) -> None:
        if self._progress:
            with self._mutex:
                event = Event(self._ended, self._total, message)
                event.under_way = sum(self._under_way.values())
                self._progress(event)

    def advance(self, tasks: Iterable[Task], share: float) -> None:
        """Report that each of `tasks` is this far along. The last of it counts when a task ends."""
        if share < 1:
            with self._mutex:
                self._under_way |= {task.input: share for task in tasks if task.input in self._left}
                self.say(None)

    def warn(self, *messages: str) -> None:
        for message in messages:
            self.outcome.warnings.append(message)
            self.say(message)

    def refuse(self, message: str) -> None:
        """Report a failure that belongs to no task."""
        self.outcome.failures.append(message)
        self.say(message)

    @contextmanager
    def attempt(self, task: Task, subject: object) -> Iterator[Stage]:
        """A stage for the task's files. Whatever goes wrong inside fails this task alone."""
        try:
            with publish(self.ledger, task) as stage:
                yield stage
        except AlreadyDone:
            self._end(task, skipped=_clips_in(self.ledger.result(task)))
        except Exception as error:
            self._fail(task, explain(subject, error))
        else:
            self._end(task, done=_clips_in(stage.result))

    def _fail(self, task: Task, message: str) -> None:
        with self.ledger.journal.locked(task.key):
            if not (done_elsewhere := self.ledger.is_done(task)):
                self.ledger.record(task, "failed", error=message)
        self._end(task, skipped=int(done_elsewhere))
        if not done_elsewhere:
            self.refuse(message)

    def _end(self, task: Task, done: int = 0, skipped: int = 0) -> None:
        with self._mutex:
            self._left.discard(task.input)
            self._under_way.pop(task.input, None)
            self._ended += 1
            self.outcome.done += done
            self.outcome.skipped += skipped
            self.say(None)


def _clips_in(result: dict[str, Any]) -> int:
    return int(result.get("clips", 1))
