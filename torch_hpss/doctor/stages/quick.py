"""The check that `doctor` runs unless it is asked for more."""

from collections.abc import Sequence
from functools import partial

import torch

from ..comparing import compare, findings, least_db, reference, tf32
from ..results import Check, Figures
from ..subjects import checked_clips, checked_layer, clips, usual_layer
from ..timing import percussive_of, timed, training_step

SECONDS = 4


def checks(methods: Sequence[str]) -> dict[str, Check]:
    return {name: partial(_check, name) for name in methods}


def _check(name: str, device: torch.device, figures: Figures) -> None:
    layer, x = checked_layer(name), checked_clips(name)[:1]
    with tf32(False):
        found = findings(layer.to(device), x.to(device))
    compare(found, reference(layer, x), least_db(name), figures, "CPU float64")
    separate, x = percussive_of(usual_layer(name).to(device)), clips(name, 1, SECONDS).to(device)
    figures["forward ms"] = timed(partial(torch.no_grad()(separate), x), device)["total ms"]
    figures["training ms"] = timed(partial(training_step, separate, x), device)["total ms"]
