"""What a wrapped model makes of a fixed signal. That shows a change in what no fingerprint can look into."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .wrapping import WrappedModel

_NUMBERS = 8
_TOLERANCE, _FLOOR = 1e-2, 1e-4
"""Devices round in their own ways, so responses are compared, not digested. The floor is for a nearly silent part."""


def response(layer: nn.Module) -> list[float] | None:
    """A few numbers for each wrapped model in `layer`, or `None` if one fails on the signal."""
    try:
        return [number for model in layer.modules() if isinstance(model, WrappedModel) for number in _response(model)]
    except Exception:  # if it fails on the user's audio too, that error names the file
        return None


def responses_agree(first: Any, second: Any) -> bool:
    """One that is unknown agrees with any."""
    if not (isinstance(first, list) and isinstance(second, list)):
        return True
    if len(first) != len(second) or not all(isinstance(number, int | float) for number in first + second):
        return False
    return math.dist(first, second) <= _TOLERANCE * math.hypot(*first) + _FLOOR


@torch.no_grad()
def _response(model: WrappedModel) -> list[float]:
    """Each part's projections on some noises."""
    length = min(model.chunk, model.sample_rate)
    noises, seconds = _noises(length), torch.arange(length, dtype=torch.float64) / model.sample_rate
    chord = sum(torch.sin(2 * torch.pi * hertz * seconds) for hertz in (110, 277, 659))
    hits = torch.exp(-60 * (seconds % 0.25)) * (noises[0] + torch.sin(2 * torch.pi * 60 * seconds))
    device = next((weight.device for weight in model.parameters()), None)
    signal = (0.1 * chord + 0.3 * hits).float().expand(model.channels or 1, -1).to(device)
    drums_and_residual = torch.stack(model(signal)[1:]).cpu().double().mean(1)
    projections = drums_and_residual @ noises[1:].T / math.sqrt(length)
    if not projections.isfinite().all():
        raise ArithmeticError
    return [float(f"{number:.5g}") for number in projections.flatten().tolist()]


def _noises(length: int) -> Tensor:
    """From a formula, as no random generator is promised to stay the same."""
    steps = torch.arange(length, dtype=torch.float64)
    return torch.sin(steps.square() * torch.arange(2.5, 3.5 + _NUMBERS, dtype=torch.float64).sqrt()[:, None])
