"""Building the kernels. It fills the cache too, so that later stages and programs start at once."""

from collections.abc import Sequence
from functools import partial

import torch

from ...kernels import backends
from ..comparing import findings
from ..results import Check, Figures, Skipped
from ..subjects import checked_clips, checked_layer, clips, is_spatial, padded_lengths, usual_layer
from ..timing import wait_for

_CASES = ("as made", "learning", "padded")


def checks(methods: Sequence[str]) -> dict[str, Check]:
    """The multichannel methods come first, as theirs take longest."""
    ordered = sorted(methods, key=lambda name: not is_spatial(name))
    return {f"{name}, {case}": partial(_build, name, case) for case in _CASES for name in ordered}


def _build(name: str, case: str, device: torch.device, figures: Figures) -> None:
    if device.type not in backends.BACKENDS:
        raise Skipped(f"there are no kernels for {device.type}")
    if not backends.are_switched_on():
        raise Skipped("TORCH_HPSS_KERNELS=0 has switched the kernels off")
    layer, before = (usual_layer if case == "as made" else checked_layer)(name), backends.checked_kernels()
    x = clips(name, 2, 10) if case == "as made" and device.type != "cpu" else checked_clips(name)
    findings(layer.to(device), x.to(device), padded_lengths(x) if case == "padded" else None)
    wait_for(device)
    figures["new kernels"] = backends.checked_kernels() - before
