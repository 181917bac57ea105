"""TFMBSS's masks by name, and the settings that suit each."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ...ops import checks
from ...ops.checks import HPSSError
from .guided_mask import NeuralMask
from .masks import ExclusiveMask, GroupMask, JointMask, Mask, PaperExclusiveMask


@dataclass(frozen=True)
class Schedule:
    """The options of `TFMBSS` whose defaults depend on the mask."""

    n_iter: int = 100
    mu1: float = 1.0
    mu2: float = 1.0
    alpha: float = 1.0
    smoothing: float = 0.0
    project: bool = False
    mask_input: str = "dual"
    init: str = "identity"
    reassign: bool = False
    grad_steps: int | None = None

    def updated(self, **given: Any) -> "Schedule":
        """With those of `given` that are not `None`."""
        return replace(self, **{name: value for name, value in given.items() if value is not None})


# An HPSS mask feeds back on itself. With the paper's settings, a gradient can grow by half at every step.
_PAPER = Schedule(n_iter=500, alpha=0.25, smoothing=0.75, project=True, grad_steps=12)
_STABLE = _PAPER.updated(grad_steps=50).updated(
    n_iter=40, mu1=0.5, mu2=0.5, alpha=1.0, smoothing=0.9, mask_input="estimate", init="hpss", reassign=True
)
MASKS: dict[str, tuple[type[nn.Module], Schedule]] = {
    "exclusive": (ExclusiveMask, _STABLE),
    "neural": (NeuralMask, _STABLE.updated(grad_steps=20)),  # each pass through the network magnifies a gradient
    "exclusive-paper": (PaperExclusiveMask, _PAPER),
    "joint": (JointMask, _PAPER.updated(n_iter=150)),
    "iva": (GroupMask, Schedule(n_iter=200, alpha=1.75)),
}


def build_mask(mask: str | Mask, options: Mapping[str, Any]) -> tuple[Mask, Schedule]:
    """The mask, and the defaults that suit it."""
    if not isinstance(options, Mapping):
        raise HPSSError(f"mask_options must be a mapping from names to values, got {options!r}")
    if callable(mask):
        if options:
            raise HPSSError("mask_options has no effect on a mask given as a callable")
        return mask, next((defaults for kind, defaults in MASKS.values() if isinstance(mask, kind)), Schedule())
    kind, defaults = MASKS[checks.one_of("mask", mask, MASKS)]
    for name in options:
        checks.one_of("mask option", name, inspect.signature(kind).parameters)
    return kind(**options), defaults
