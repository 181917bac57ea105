"""A stage's checks, handed out to worker processes. A crash fails one check, and a hang at most one stage."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch

from ..host.threads import Threads
from .results import FAILED, Result

_KEPT_CHARACTERS = 4000


def run_checks(
    stage: str,
    checks: Sequence[str],
    device: torch.device,
    workers: int,
    seconds: float,
    report: Callable[[Result], object],
) -> None:
    """Give `report` one result for each check, from one thread at a time. Those left after `seconds` fail."""
    waiting, deadline, lock = deque(checks), time.monotonic() + seconds, threading.Lock()
    running, stopped, count = list[_Worker](), threading.Event(), min(workers, len(checks))

    def serve() -> None:
        worker = None
        while True:
            with lock:
                if not waiting or stopped.is_set():
                    return
                check = waiting.popleft()
                if worker is None or not worker.is_alive:
                    running.append(worker := _Worker(stage, device, max(1, torch.get_num_threads() // count)))
            result = worker.run(check)
            with lock:
                if not stopped.is_set():
                    report(result)
                    unfinished.remove(check)

    unfinished, threads = list(checks), Threads(max(1, count), "doctor")
    try:
        for served in [threads.submit(serve) for _ in range(count)]:
            with suppress(TimeoutError):
                served.result(max(0, deadline - time.monotonic()))
    finally:
        with lock:
            stopped.set()
        for worker in running:
            worker.kill()
        threads.shutdown()
        for worker in running:
            worker.close()
    for check in unfinished:
        state = "not started" if check in waiting else "still running"
        report(Result(stage, check, FAILED, f"{state} at the stage's limit of {seconds:g} s; see --time-limit"))


class _Worker:
    def __init__(self, stage: str, device: torch.device, threads: int) -> None:
        # Deterministic mode needs cuBLAS to be told so before its first use.
        settings = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8"} if stage == "modes" else {}
        settings |= {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-X", "faulthandler", "-m", f"{__package__}.worker", stage, str(device)]
        self._stage, self._errors, self.is_alive = stage, tempfile.TemporaryFile(), True  # noqa: SIM115
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors, env=os.environ | settings
        )

    def run(self, check: str) -> Result:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(f"{check}\n".encode())
            self._process.stdin.flush()
        if (line := self._process.stdout.readline()).endswith(b"\n"):
            result = Result(*json.loads(line))
            if result.details:  # an error on a GPU can spoil all that the process does afterwards
                self.kill()
            return result
        self.is_alive, status = False, self._process.wait()
        self._errors.seek(0)
        written = self._errors.read().decode(errors="replace").strip()
        cause = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        last_words = f": {written.splitlines()[-1]}" if written and status > 0 else ""
        return Result(
            self._stage, check, FAILED, f"its process {cause}{last_words}", details=written[-_KEPT_CHARACTERS:]
        )

    def kill(self) -> None:
        self.is_alive = False
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """Once it is killed, and no thread reads from it."""
        with suppress(OSError), self._errors, self._process:
            pass
