"""Counting a process's tasks as they end, and telling the caller."""

import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from .ledger import Ledger, Task
from .outcome import Event, Outcome, Progress, explain
from .staging import AlreadyDone, Stage, publish

_REFRESH_SECONDS = 0.2


class Tracker:
    """Any thread may call it."""

    def __init__(self, ledger: Ledger, progress: Progress | None) -> None:
        self.ledger, self.outcome = ledger, Outcome()
        self._progress, self._mutex = progress, threading.RLock()
        self._ended, self._total, self._refreshed = 0, 0, time.monotonic()
        self._left: set[str] = set()
        self._under_way: dict[str, float] = {}

    def pending(self, tasks: Sequence[Task]) -> set[str]:
        """Start the count, and give the inputs among `tasks` that still need doing."""
        left = {task.input for task in tasks if not self.ledger.is_done(task)}
        self.ledger.renew_stamps(task for task in tasks if task.input not in left)
        self._total, self._ended = len(tasks), len(tasks) - len(left)
        self._left, self.outcome.skipped = set(left), self._ended
        self.say(None)
        return left

    def skip_if_done(self, tasks: Iterable[Task]) -> None:
        """Raise `AlreadyDone` if another run has done all of `tasks` since this one began."""
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._refreshed = time.monotonic()
            self.ledger.journal.refresh()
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
            self._end(task, skipped=1)
        except Exception as error:
            self._fail(task, explain(subject, error))
        else:
            self._end(task, done=1)

    def _fail(self, task: Task, message: str) -> None:
        with self.ledger.journal.locked():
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
