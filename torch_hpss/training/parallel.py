"""Training in several processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..runs.team import Team


@contextmanager
def averaged_gradients(module: nn.Module, team: Team, device: torch.device, out: Path) -> Iterator[nn.Module]:
    """`module`, with its gradients averaged over the team's processes."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if team.size == 1:
        yield module
        return
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(
        backend, store=team.fresh_store(out), rank=team.rank, world_size=team.size, timeout=timedelta(hours=2)
    )
    try:
        yield DistributedDataParallel(module)
        distributed.barrier()  # the first process may still be validating, and may host the store
    finally:
        distributed.destroy_process_group()
