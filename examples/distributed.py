"""Our front end under DDP and under FSDP2, on CPUs.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import torch
from torch import Tensor, distributed, nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torch_hpss

RATE = 8000


class Tagger(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.separator = torch_hpss.create("neural", sample_rate=RATE, version=1, learnable="power")
        self.head = nn.Linear(2, 1)

    def forward(self, waveform: Tensor) -> Tensor:
        levels = torch.stack(self.separator(waveform), -1).square().mean(-2).log()
        return self.head(levels)


def train_and_check(model: nn.Module) -> None:
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(3):
        optimiser.zero_grad()
        (model(clips) - distributed.get_rank()).square().mean().backward()
        optimiser.step()
    trained = Tagger()
    trained.load_state_dict(get_model_state_dict(model, options=StateDictOptions(full_state_dict=True)))

    # Every process has learnt the same setting, and all else is as in a fresh layer.
    powers = [None] * distributed.get_world_size()
    distributed.all_gather_object(powers, power := trained.separator.settings()["power"].item())
    assert set(powers) == {power} != {1.0}
    fresh = torch_hpss.create("neural", sample_rate=RATE, version=1, power=power)
    torch.testing.assert_close(trained.separator(clips), fresh(clips))
    print(f"{type(model).__name__}: the mask's power is now {power:.3f}")


distributed.init_process_group("gloo")
clips = torch_hpss.jobs.demo_song(RATE, 2.0, transpose=distributed.get_rank()).mixture.view(2, -1)

train_and_check(DistributedDataParallel(Tagger()))

# A large model is built with no memory, split among the processes, and only then given its values.
with torch.device("meta"):
    sharded = Tagger()
mesh = init_device_mesh("cpu", (distributed.get_world_size(),))
fully_shard(sharded.separator, mesh=mesh)
fully_shard(sharded, mesh=mesh)
sharded.to_empty(device="cpu")
sharded.separator.reset_parameters()
for parameter in sharded.head.parameters():
    nn.init.constant_(parameter, 0.1)
train_and_check(sharded)

distributed.destroy_process_group()
