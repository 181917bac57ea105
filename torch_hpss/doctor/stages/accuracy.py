"""Kernels and tensor forms on the device, each with TF32 off and on, against the CPU in double precision."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ...kernels import backends, use_kernels
from ..comparing import Lengths, compare, findings, least_db, reference, tf32
from ..results import Check, Figures, Wrong
from ..subjects import checked_clips, checked_layer, padded_lengths

_CASES = ("music", "silence", "padding")


def checks(methods: Sequence[str]) -> dict[str, Check]:
    return {f"{name}, {case}": partial(check, name, case) for name in methods for case in _CASES}


def check(name: str, case: str, device: torch.device, figures: Figures) -> None:
    layer, (x, lengths), problems = checked_layer(name), _input(name, case), []
    expected = reference(layer, x, lengths)
    for has_kernels, has_tf32 in product((True, False) if backends.are_switched_on() else (False,), (False, True)):
        form = f"{'kernels' if has_kernels else 'tensor forms'}, TF32 {'on' if has_tf32 else 'off'}"
        with use_kernels(has_kernels), tf32(has_tf32):
            found = findings(layer.to(device), x.to(device), lengths)
        try:
            compare(found, expected, least_db(name, has_tf32), figures.setdefault(form, {}), "CPU float64")
        except Wrong as problem:
            problems.append(f"with {form}, {problem}")
    if problems:
        raise Wrong("; ".join(problems))


def _input(name: str, case: str) -> tuple[Tensor, Lengths]:
    x = checked_clips(name)
    lengths = padded_lengths(x)
    if case == "silence":  # one clip that starts late, and one that never does
        x[0, ..., : lengths[0] // 3] = x[1] = 0
    if case == "padding":  # which may hold anything
        x[1, ..., lengths[1] :] = torch.nan
    return x, lengths if case == "padding" else None
