"""Warnings that point at the user's own line, so that Python shows each once for the place that caused it."""

import sys
import warnings
from types import FrameType

import torch


def warn(message: str) -> None:
    """Nothing is said while a compiler traces, where a warning would break the graph."""
    if torch.compiler.is_compiling():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_hpss", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
