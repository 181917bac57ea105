"""A layer's output and gradients, and how near they must be to a reference."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..kernels import use_kernels
from ..ops.layer import Separator
from .results import Figures, Wrong
from .subjects import is_spatial

Findings = dict[str, Tensor]
Lengths = Tensor | list[int] | None

_MOST_DB = 150.0
_WITHOUT_MEDIANS = ("neural", "live", "iterative", "long-range", "filter", "streaming")
_NETWORKS, _TF32_DB = ("neural", "live", "learned", "array", "tfmbss-neural"), (55.0, 15.0, 25.0)
"""Only the networks follow torch's switches for TF32."""


def least_db(name: str, tf32: bool = False) -> dict[str, float]:
    """How far a difference must lie under the reference.

    Demixing magnifies every error, and rounding can move a median's gradient to another bin.
    """
    limits = (70.0, 25.0, 50.0) if is_spatial(name) else (80.0, 55.0 if name in _WITHOUT_MEDIANS else 25.0, 60.0)
    return dict(zip(("output", "gradient", "weights' gradient"), _TF32_DB if tf32 and name in _NETWORKS else limits))


def findings(layer: Separator, x: Tensor, lengths: Lengths = None) -> Findings:
    """On the device of `x`. The output comes from a pass without gradients, which has kernels of its own."""
    with torch.no_grad():
        found = {"output": layer(x, lengths).percussive}
    leaf, weights = x.detach().requires_grad_(), [weight for weight in layer.parameters() if weight.requires_grad]
    percussive = layer(leaf, lengths).percussive
    with torch.autocast(x.device.type, enabled=False):
        loss = percussive.square().sum()
        found["gradient"], *others = torch.autograd.grad(loss, [leaf, *weights], materialize_grads=True)
    return found | ({"weights' gradient": torch.cat([x.flatten() for x in others])} if others else {})


def reference(layer: Separator, x: Tensor, lengths: Lengths = None) -> Findings:
    """Those of the tensor forms, on the CPU and in double precision."""
    with use_kernels(False):
        return findings(copy.deepcopy(layer).cpu().double(), x.cpu().double(), lengths)


def agreement_db(actual: Tensor, expected: Tensor) -> float:
    """How far their difference lies under `expected`. Anything that is not finite gives the lowest figure."""
    actual, expected = actual.cpu().double(), expected.cpu().double()
    error, size = float((actual - expected).norm()), float(expected.norm())
    if error == 0 or not (error < math.inf and size > 0):
        return _MOST_DB if error == 0 else -_MOST_DB
    return round(min(_MOST_DB, 20 * math.log10(size / error)), 1)


def compare(actual: Findings, expected: Findings, limits: Mapping[str, float], figures: Figures, what: str) -> None:
    """Note each agreement, and raise if one is under its limit. `what` names the reference."""
    agreements = {key: agreement_db(actual[key], expected[key]) for key in actual}
    figures |= {f"{key} dB": db for key, db in agreements.items()}
    for key, db in agreements.items():
        if not actual[key].isfinite().all():
            raise Wrong(f"the {key} is not finite")
        if db < limits[key]:
            raise Wrong(f"the {key} differs from {what}: they agree to {db} dB, and {limits[key]:g} are needed")


@contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """In both matrix products and cuDNN's convolutions."""
    cudnn: Any = torch.backends.cudnn
    before = torch.get_float32_matmul_precision(), cudnn.allow_tf32
    torch.set_float32_matmul_precision("high" if allowed else "highest")
    cudnn.allow_tf32 = allowed
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before[0])
        cudnn.allow_tf32 = before[1]
