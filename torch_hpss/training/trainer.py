"""One model's training state, and one step of training."""

import copy
from pathlib import Path

import torch
from torch import Tensor, nn

from ..hpss.neural.layer import NeuralHPSS
from ..models.weights import Trainable, load_state
from ..ops.checks import HPSSError
from ..runs.config import TrainSection
from .losses import LearnedLoss, NeuralLoss
from .muon import Muon

_WEIGHT_DECAY = 0.03
_AVERAGED_STEPS = 1000


def learning_rate(section: TrainSection, step: int) -> float:
    """It rises over `warm_up` steps, holds, and falls linearly to zero over the last `cool_down` share of steps."""
    rising = (step + 1) / section.warm_up if section.warm_up else 1.0
    falling = (1 - step / section.steps) / section.cool_down if section.cool_down else 1.0
    return (section.learning_rate or 0.0) * min(1.0, rising, falling)


def network_precision(name: str, device: torch.device) -> torch.dtype:
    """`auto` is bfloat16 on the GPUs that have it in hardware. Weights and transforms stay in float32."""
    has_hardware = device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= 8
    return torch.bfloat16 if name == "bfloat16" or (name == "auto" and has_hardware) else torch.float32


class Trainer:
    """`learned` trains with Adam. `neural` trains with Muon, and its result is a running average of its weights."""

    def __init__(self, model: Trainable, section: TrainSection, device: torch.device) -> None:
        self.model, self.section, self.step = model.to(device), section, 0
        self.result = self.model
        """The model to validate and to keep."""
        self.loss: nn.Module
        self.optimisers: dict[str, torch.optim.Optimizer]
        if isinstance(model, NeuralHPSS):
            self.result = copy.deepcopy(model)
            self.loss = NeuralLoss(model, network_precision(section.precision, device))
            networks = model.network, *model._later_networks().values()
            hidden = [matrix for network in networks for matrix in network.hidden_matrices()]
            others = [p for p in model.parameters() if not any(p is matrix for matrix in hidden)]
            self.optimisers = {
                "optimiser": torch.optim.Adam(others, betas=(0.9, 0.98)),
                "muon": Muon(hidden, lr=0.0, weight_decay=_WEIGHT_DECAY),
            }
        else:
            self.loss = LearnedLoss(model)
            self.optimisers = {"optimiser": torch.optim.Adam(model.parameters())}

    def learn(self, parts: Tensor) -> Tensor:
        """Take one step on a (2, batch, time) batch, and give its loss."""
        self.model.zero_grad()
        loss = self.loss(parts, self.step)
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.model.parameters(), 5.0).isfinite():
            raise HPSSError(f"the gradient overflowed at step {self.step + 1}; start again with a lower learning_rate")
        for optimiser in self.optimisers.values():
            optimiser.param_groups[0]["lr"] = learning_rate(self.section, self.step)
            optimiser.step()
        self.step += 1
        if self.result is not self.model:
            span = min(_AVERAGED_STEPS, 1 + self.step / 10)  # short at first, so that the start is soon forgotten
            for average, weight in zip(self.result.parameters(), self.model.parameters()):
                average.detach().lerp_(weight.detach(), 1 / span)
        return loss.detach()

    def tensors(self) -> dict[str, Tensor]:
        """All that a checkpoint needs but the step."""
        tensors = {
            f"{owner}/{name}": tensor
            for owner, module in self._modules().items()
            for name, tensor in module.state_dict().items()
        }
        for owner, optimiser in self.optimisers.items():
            for index, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"{owner}/{index}/{name}": tensor for name, tensor in moments.items()}
        return tensors

    def restore(self, tensors: dict[str, Tensor], step: int, path: Path) -> None:
        """Undo `tensors`, which were read from `path`. A missing optimiser or average starts afresh."""

        def of(owner: str) -> dict[str, Tensor]:
            return {name.partition("/")[2]: tensor for name, tensor in tensors.items() if name.startswith(f"{owner}/")}

        for owner, module in self._modules().items():
            load_state(module, of(owner) or of("model"), path)
        for owner, optimiser in self.optimisers.items():
            state = optimiser.state_dict()
            for key, tensor in of(owner).items():
                index, _, name = key.partition("/")
                state["state"].setdefault(int(index), {})[name] = tensor
            optimiser.load_state_dict(state)
        self.step = step

    def _modules(self) -> dict[str, nn.Module]:
        return {"model": self.model} | ({} if self.result is self.model else {"average": self.result})
