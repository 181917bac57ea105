"""Time and memory on any device."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.layer import Separator
from .results import Figures

_MOST_RUNS, _ENOUGH_SECONDS = 9, 0.2


def wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def training_step(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of `x`."""
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(layer(leaf).square().sum(), leaf)[0]


def percussive_of(layer: Separator) -> Callable[[Tensor], Tensor]:
    return lambda x: layer(x).percussive


def timed(run: Callable[[], object], device: torch.device) -> Figures:
    """The medians of a few runs, after one that may build kernels. The host's time ends when `run` returns."""
    run()
    wait_for(device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
    hosts, totals = list[float](), list[float]()
    while len(totals) < _MOST_RUNS and sum(totals) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        run()
        hosts.append(time.perf_counter() - start)
        wait_for(device)
        totals.append(time.perf_counter() - start)
    figures = {f"{name} ms": round(1000 * statistics.median(x), 2) for name, x in (("total", totals), ("host", hosts))}
    if device.type == "cuda":
        figures["peak MB"] = round((torch.cuda.max_memory_allocated(device) - held) / 2**20)
    return figures
