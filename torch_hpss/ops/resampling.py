"""Another sample rate, through torchaudio, which is imported on first use."""

import math
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..host.process import avoid_generated_convolutions, cpu_by_default
from .checks import HPSSError


def periods(old: int, new: int) -> tuple[int, int, int]:
    """The samples in one period of the resampler, before it and after; and how many periods its filter reaches."""
    common = math.gcd(old, new)
    return old // common, new // common, 0 if old == new else -(-80 * common // min(old, new))


def resample(samples: Tensor, old: int, new: int) -> Tensor:
    """(..., time) to exactly `ceil(time * new / old)` samples."""
    if old == new:
        return samples
    if old * new // math.gcd(old, new) ** 2 > 2**25:
        raise HPSSError(f"resampling from {old} to {new} Hz needs too large a filter; choose a rounder rate")
    length = samples.shape[-1]
    if samples.numel() == 0:  # which torchaudio cannot reshape
        return pad(samples, (0, -(-length * new // old) - length))
    avoid_generated_convolutions()
    sharp = {"lowpass_filter_width": 64, "rolloff": 0.95, "resampling_method": "sinc_interp_kaiser"}
    spare = 2 * -(-old // new) + length // 2**20  # torchaudio rounds the length in float32, and can fall short
    with cpu_by_default():  # where it must keep that length, to read it
        converted = import_torchaudio().functional.resample(pad(samples, (0, spare)).contiguous(), old, new, **sharp)
    return converted[..., : -(-length * new // old)]


def import_torchaudio() -> Any:
    try:
        return import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        raise HPSSError(
            f"this needs torchaudio, which does not import beside torch {torch.__version__}; install both from one "
            f"index (PyPI's torchaudio needs PyPI's torch): {str(error).splitlines()[0]}"
        ) from error
