"""Trained weights and training checkpoints, as versioned safetensors."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..hpss.learned import LearnedHPSS
from ..ops.checks import HPSSError

VERSION = 1
"""Weights correct the odds of `hpss.music.percussive_odds`. Changing those needs a new version, and the old kept."""


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], details: dict[str, Any]) -> None:
    metadata = {"format": f"torch_hpss.{kind}", "version": str(VERSION), "details": json.dumps(details)}
    path.write_bytes(save({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}, metadata))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise HPSSError(f"{path}: cannot be read as safetensors: {error}") from error
    if metadata.get("format") != f"torch_hpss.{kind}":
        raise HPSSError(f"{path}: not torch_hpss {kind}; its format is {metadata.get('format')!r}")
    if metadata.get("version") != str(VERSION):
        raise HPSSError(f"{path}: format version {metadata.get('version')} needs a newer torch_hpss")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise HPSSError(f"{path}: holds NaN or infinite values")
    return tensors, json.loads(metadata["details"])


def save_weights(model: LearnedHPSS, path: str | Path) -> None:
    """Write `model` for `load_weights` and the command line's `--weights`. An existing file is refused."""
    if Path(path).exists():
        raise HPSSError(f"{path}: already exists")
    write_tensors(Path(path), "weights", model.state_dict(), {"channels": model.channels})


def load_weights(path: str | Path, *, sample_rate: int) -> LearnedHPSS:
    """The model in `path`, set up for `sample_rate`."""
    tensors, details = read_tensors(Path(path), "weights")
    model = LearnedHPSS(sample_rate=sample_rate, channels=details["channels"])
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise HPSSError(f"{path}: its tensors do not fit the model: {' '.join(str(error).split())}") from error
    return model.eval()
