"""Continuous settings that are plain numbers by default, and parameters on request."""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .checks import HPSSError, one_of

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


def learnable_names(learnable: Learnable, known: Collection[str]) -> list[str]:
    """The checked names of the settings to train. `True` means all of them."""
    if isinstance(learnable, bool):
        return list(known) if learnable else []
    return [
        one_of("learnable setting", name, known) for name in ([learnable] if isinstance(learnable, str) else learnable)
    ]


class Settings(nn.Module):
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
            self.register_parameter(name, nn.Parameter(torch.tensor(value).log()))

    def forward(self) -> dict[str, Any]:
        """The current value of every setting."""
        learnt = {}
        for name, span in self.spans.items():
            raw = getattr(self, name)
            value = span.value(raw.to(torch.promote_types(raw.dtype, torch.float32)))
            learnt[name] = tuple(value.unbind()) if value.ndim else value
        return {**self.fixed, **learnt}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={'learnt' if name in self.spans else value}" for name, value in self.fixed.items())
