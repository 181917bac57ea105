"""Continuous settings that are plain numbers by default, and parameters on request."""

import math
import weakref
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ..host.trees import leaves
from .checks import HPSSError, one_of
from .compiling import Configured
from .parameters import Restorable

Learnable = bool | str | Iterable[str]


class Span(NamedTuple):
    """The range that a learnt setting cannot leave. The parameter is its logarithm, folded back at the ends."""

    low: float
    high: float

    def value(self, raw: Tensor) -> Tensor:
        # Unlike a clamp or a sigmoid, a fold has a gradient everywhere, so a setting can start on a bound.
        width = math.log(self.high / self.low)
        offset = (raw - math.log(self.low)) % (2 * width)
        value = self.low * torch.where(offset <= width, offset, 2 * width - offset).exp()
        return value + (value.clamp(self.low, self.high) - value).detach()  # mends rounding alone


POWER = Span(0.05, 20.0)
MARGIN = Span(1.0, 1000.0)
WEIGHT = Span(1e-3, 1e3)
_OPTIMISERS_COUNTERS = ("step", "mu_product", "eta", "mu")
"""What torch's optimisers keep as one number, whatever the parameter's shape."""


def learnable_names(learnable: Learnable, known: Collection[str]) -> list[str]:
    """The checked names of the settings to train. `True` means all of them."""
    if isinstance(learnable, bool):
        return list(known) if learnable else []
    return [
        one_of("learnable setting", name, known) for name in ([learnable] if isinstance(learnable, str) else learnable)
    ]


class Settings(Restorable, Configured):
    """Named numbers or pairs of numbers. Those in `learnable` become parameters; `True` means all of them."""

    def __init__(self, learnable: Learnable, **settings: tuple[Any, Span]) -> None:
        super().__init__()
        self.fixed = {name: value for name, (value, _) in settings.items()}
        self.spans: dict[str, Span] = {}
        for name in learnable_names(learnable, settings):
            value, span = settings[name]
            if not all(span.low <= v <= span.high for v in (value if isinstance(value, tuple) else (value,))):
                raise HPSSError(f"{name} must start from {span.low:g} to {span.high:g} to be learnable, got {value}")
            self.spans[name] = span
            self.register_parameter(name, nn.Parameter(torch.empty(self.starting_value(name).shape)))
        self.reset_parameters()

    def shapes_by_item(self) -> dict[str, torch.Size]:
        """Of the settings that were given as tensors with several values."""
        return {name: x.shape for name, value in self.fixed.items() for x in leaves(value, Tensor) if x.numel() != 1}

    def starting_value(self, name: str) -> Tensor:
        """A single number has the shape (1,), since FSDP2 refuses a parameter with no axis."""
        values = torch.tensor(self.fixed[name], dtype=torch.float64, device="cpu").log()
        return values.reshape(getattr(self, name).shape if hasattr(self, name) else -1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Earlier releases stored a single number with no axis."""
        for name, parameter in self.named_parameters(recurse=False):
            if isinstance(stored := state_dict.get(prefix + name), Tensor) and stored.ndim < parameter.ndim:
                state_dict[prefix + name] = stored.reshape(1)
                _migrate_optimiser_state(parameter)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(self) -> dict[str, Any]:
        """The current value of every setting."""
        learnt = {}
        for name, span in self.spans.items():
            raw = getattr(self, name)
            value = span.value(raw.to(torch.promote_types(raw.dtype, torch.float32)))
            learnt[name] = tuple(value.unbind()) if isinstance(self.fixed[name], tuple) else value.reshape(())
        return {**self.fixed, **learnt}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={'learnt' if name in self.spans else value}" for name, value in self.fixed.items())


def _migrate_optimiser_state(parameter: Tensor) -> None:
    """A checkpoint with such a state dict also has moments with no axis, which the optimiser's next step reshapes."""
    reference = weakref.ref(parameter)

    def reshape(optimiser: torch.optim.Optimizer, *_: object) -> None:
        state = optimiser.state.get(reference(), {})  # type: ignore[arg-type]
        for key, moment in state.items():
            if isinstance(moment, Tensor) and moment.ndim == 0 and key not in _OPTIMISERS_COUNTERS:
                state[key] = moment.reshape(1)

    weakref.finalize(parameter, register_optimizer_step_pre_hook(reshape).remove)
