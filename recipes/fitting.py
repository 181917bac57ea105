"""The training loop of the two small networks. Their data costs more to make than to learn from, so it is kept."""

import random
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torch_hpss.training.muon import Muon

Tensors = dict[str, Tensor]


def kept(path: Path, make: Callable[[], Tensors]) -> Tensors:
    """What `make` gives, from `path` if an earlier run has left it there."""
    if not path.exists():
        print(f"making {path}", file=sys.stderr, flush=True)
        save_file({name: x.contiguous() for name, x in make().items()}, partial := path.with_suffix(".partial"))
        partial.replace(path)
    return load_file(path)


def drawn(shards: list[Tensors], rng: random.Random, count: int) -> Tensors:
    """A batch of `count` items from any of `shards`, in float32."""
    places = [(shard, rng.randrange(len(shard["features"]))) for shard in rng.choices(shards, k=count)]
    return {name: torch.stack([shard[name][index] for shard, index in places]).float() for name in shards[0]}


def fit(network: nn.Module, loss: Callable[[], Tensor], steps: int, learning_rate: float, decay: float) -> None:
    """Muon for the hidden matrices and Adam for the rest. The rate falls to zero over the last 60% of the steps."""
    hidden: list[Tensor] = []
    others: list[Tensor] = []
    for name, weight in network.named_parameters():
        is_hidden = name.endswith(".weight") and not name.startswith(("entry.", "exit."))
        (hidden if is_hidden else others).append(weight)
    optimisers = Muon(hidden, lr=0.0, weight_decay=decay), torch.optim.Adam(others, betas=(0.9, 0.98))
    recent = []
    for step in range(steps):
        network.zero_grad()
        (value := loss()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 2.0, error_if_nonfinite=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate * min(1, (step + 1) / 30, (1 - step / steps) / 0.6)
            optimiser.step()
        recent.append(value.item())
        if len(recent) == 250:
            print(f"step {step + 1} of {steps}: loss {fmean(recent):.4f}", file=sys.stderr, flush=True)
            recent.clear()
