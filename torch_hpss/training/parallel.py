"""Training in several processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..runs.outcome import UsageError
from ..runs.team import Team


@contextmanager
def averaged_gradients(module: nn.Module, team: Team, device: torch.device, out: Path) -> Iterator[nn.Module]:
    """`module`, with its gradients averaged over the team's processes."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if team.size == 1:
        yield module
        return
    backend, store = "nccl" if device.type == "cuda" else "gloo", team.fresh_store(out)
    if device.type == "cuda":
        _refuse_shared_gpus(store, team, str(torch.cuda.get_device_properties(device).uuid))
    distributed.init_process_group(
        backend, store=store, rank=team.rank, world_size=team.size, timeout=timedelta(hours=2)
    )
    try:
        yield DistributedDataParallel(module)
        distributed.barrier()  # the first process may still be validating, and may host the store
    finally:
        distributed.destroy_process_group()


def _refuse_shared_gpus(store: distributed.Store, team: Team, own_gpu: str) -> None:
    """NCCL would fail with "duplicate GPU". Indices cannot tell, since each process may be shown its own GPUs."""
    store.set(f"gpu/{team.rank}", own_gpu)
    gpus = {store.get(f"gpu/{rank}") for rank in range(team.size)}
    if len(gpus) < team.size:
        raise UsageError(
            f"{team.size} processes would train on {len(gpus)} GPU(s), but each needs its own; "
            "start fewer, and name no GPU by number"
        )
