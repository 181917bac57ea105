"""The cores and the memory that this process may use. A container or Slurm may allow less than the machine has."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ASSUMED_MEMORY = 8 * 2**30


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(-(-quota // period) for quota, period in _limits("cpu.max"))])


def usable_memory() -> int:
    """In bytes."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # as on Windows
        installed = _ASSUMED_MEMORY
    limits = [installed, *(limit for (limit,) in _limits("memory.max"))]
    with suppress(ImportError):  # as on Windows
        import resource

        limits += [x for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (x := resource.getrlimit(kind)[0]) > 0]
    return min(limits)


def is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    signs = (
        "out of memory",
        "can't allocate memory",
        "not enough memory",
        "bad allocation",
        "bad_alloc",
        "alloc_failed",
        "fft_internal_error",  # what cuFFT and hipFFT raise when they cannot make a plan's workspace
    )
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(sign in text for sign in signs)


def _limits(name: str) -> Iterator[list[int]]:
    """The numbers in that file of this process's control group and of each above it, where they set a limit."""
    with suppress(OSError):
        group = Path(_MEMBERSHIP.read_text().rpartition("0::/")[2].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield [int(word) for word in (_GROUPS / folder / name).read_text().split()]
