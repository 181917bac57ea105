"""Threads that also start after the main one has returned, when `ThreadPoolExecutor` refuses all work."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

T = TypeVar("T")


class Threads(Executor):
    """Up to `count` threads. Each ends when no work is waiting, so none is left to outlive a job or miss a fork.

    With `start`, each calls that first, and then stays until `shutdown`.
    """

    def __init__(self, count: int, name: str = "torch_hpss", start: Callable[[], object] | None = None) -> None:
        self._count, self._name, self._running = count, name, 0
        self._start, self._stay = start, start is not None
        self._waiting: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._changed = threading.Condition()

    def submit(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()
        with self._changed:
            self._waiting.append((future, lambda: function(*arguments, **options)))
            if self._running < self._count:
                threading.Thread(target=self._work, name=self._name).start()
                self._running += 1
            self._changed.notify()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._changed:
            while cancel_futures and self._waiting:
                self._waiting.pop()[0].cancel()
            self._stay = False
            self._changed.notify_all()
            self._changed.wait_for(lambda: not (wait and self._running))

    def _work(self) -> None:
        if self._start:
            self._start()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or not self._stay)
                if not self._waiting:
                    self._running -= 1
                    self._changed.notify_all()
                    return
                future, work = self._waiting.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)
            del future, work  # what they hold need not wait for the next
