"""ISR, SIR and SAR from museval itself, on a machine with no ffmpeg."""

import importlib.util
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops.checks import HPSSError


@cache
def metrics_module() -> ModuleType:
    """`museval.metrics`, loaded without the package, whose import demands ffmpeg."""
    package = importlib.util.find_spec("museval")
    if package is None or package.origin is None:
        raise HPSSError("ISR, SIR and SAR need museval, which is not installed")
    spec: Any = importlib.util.spec_from_file_location("_museval_metrics", Path(package.origin).with_name("metrics.py"))
    module: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # Its fallback for a singular matrix names `np.linalg.linalg`, which NumPy 2.4 removed. Only this copy is patched.
    module.np = SimpleNamespace(**{**vars(np), "linalg": SimpleNamespace(**{**vars(np.linalg), "linalg": np.linalg})})
    return module


def bss_eval(references: Tensor, estimates: Tensor, window: int) -> dict[str, Tensor]:
    """BSS Eval v4 of (source, channel, time): SDR, ISR, SIR and SAR, each (source, windows)."""
    arrays = (x.mT.double().cpu().numpy() for x in (references, estimates))
    *values, _ = metrics_module().bss_eval(*arrays, window=window, hop=window)
    return {name: torch.from_numpy(value) for name, value in zip(("SDR", "ISR", "SIR", "SAR"), values)}
