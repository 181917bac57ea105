"""Trained weights and training checkpoints, as versioned safetensors."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ..hpss.learned import MAX_WIDTH, LearnedHPSS
from ..hpss.neural.layer import NeuralHPSS
from ..ops.checks import HPSSError, check_int
from ..registry import create

Trainable = LearnedHPSS | NeuralHPSS

VERSIONS = {"learned": "1", "neural": "2"}
"""Each method is written in the oldest format version that holds it, so that older releases read what they can.
Later versions of `neural` have more networks, and need `_VERSIONS_WITH`.

Weights mean something only beside the features they were trained on: `hpss.music.percussive_odds` for `learned`,
and `hpss.neural` for `neural`. Changing either needs a new version here, and the old code kept.
"""
_VERSIONS_WITH = {"refiner": "3", "ringing": "4"}
"""The networks that versions 2 and 3 of `neural` add, whose tensors' names begin so, and the format that each needs."""


def write_tensors(path: Path, kind: str, method: str, tensors: dict[str, Tensor], details: dict[str, Any]) -> None:
    """`kind` is "weights" or "checkpoint"."""
    described = json.dumps({"method": method} | details)
    needed = [version for network, version in _VERSIONS_WITH.items() if any(f"{network}." in name for name in tensors)]
    version = max(needed, default=VERSIONS[method])
    metadata = {"format": f"torch_hpss.{kind}", "version": version, "details": described}
    path.write_bytes(save({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}, metadata))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors, and the details, in which `method` is always there."""
    if not path.is_file():
        hint = f"; did you mean {path / 'weights.safetensors'}?" if (path / "weights.safetensors").is_file() else ""
        raise HPSSError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}{hint}")
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise HPSSError(f"{path}: cannot be read as safetensors: {error}") from error
    if metadata.get("format") != f"torch_hpss.{kind}":
        raise HPSSError(f"{path}: not torch_hpss {kind}; its format is {metadata.get('format')!r}")
    if metadata.get("version") not in (*VERSIONS.values(), *_VERSIONS_WITH.values()):
        raise HPSSError(f"{path}: format version {metadata.get('version')} needs a newer torch_hpss")
    if not all(tensor.to(torch.float32).isfinite().all() for tensor in tensors.values()):
        raise HPSSError(f"{path}: holds NaN or infinite values")
    try:
        details = {"method": "learned"} | json.loads(metadata["details"])
        known = details["method"] in VERSIONS
    except (KeyError, ValueError, TypeError) as error:
        raise HPSSError(f"{path}: damaged: the details in its metadata are missing or unreadable") from error
    if not known:
        raise HPSSError(f"{path}: is for the method {details['method']!r}, which this torch_hpss does not have")
    return tensors, details


def load_state(module: nn.Module, tensors: dict[str, Tensor], path: Path) -> None:
    """`load_state_dict`, with one short line if the tensors from `path` are for another model."""
    expected = {name: tuple(tensor.shape) for name, tensor in module.state_dict().items()}
    found = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    if wrong := sorted(name for name in expected | found if expected.get(name) != found.get(name)):
        raise HPSSError(
            f"{path}: {len(wrong)} of its tensors do not fit the model; {wrong[0]} is "
            f"{found.get(wrong[0], 'absent')} and should be {expected.get(wrong[0], 'absent')}"
        )
    module.load_state_dict(tensors)


def method_of(model: Trainable) -> str:
    return "neural" if isinstance(model, NeuralHPSS) else "learned"


def write_weights(path: Path, model: Trainable, **details: Any) -> None:
    if isinstance(model, NeuralHPSS):
        tensors = model.network.state_dict()
        for name, network in model._later_networks().items():
            tensors |= network.state_dict(prefix=f"{name}.")
        write_tensors(path, "weights", "neural", tensors, details)
    else:
        write_tensors(path, "weights", "learned", model.state_dict(), {"channels": model.channels} | details)


def save_weights(model: Trainable, path: str | Path) -> None:
    """Write a layer's network, for `load_weights` and `--weights`.

    Args:
        model: A `NeuralHPSS` or a `LearnedHPSS`. The options `weight` and `power` are not part of the network, and are
            not stored.
        path: A file that does not exist yet.

    Returns:
        Nothing.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> jobs.save_weights(torch_hpss.NeuralHPSS(sample_rate=44100), "mine.safetensors")
    """
    if not isinstance(model, Trainable):
        raise HPSSError(f"model must be a NeuralHPSS or a LearnedHPSS, got {type(model).__name__}")
    if Path(path).exists():
        raise HPSSError(f"{path}: already exists")
    write_weights(Path(path), model)


def load_weights(path: str | Path, *, sample_rate: int, **options: Any) -> Trainable:
    """The layer that a weights file holds.

    Args:
        path: A file from `train` or `save_weights`.
        sample_rate: Of the audio that the layer will get.
        **options: For a `NeuralHPSS`.

    Returns:
        A `NeuralHPSS` or a `LearnedHPSS`.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> jobs.save_weights(torch_hpss.NeuralHPSS(sample_rate=44100), "mine.safetensors")
        >>> jobs.load_weights("mine.safetensors", sample_rate=16000).sample_rate
        16000
    """
    path = Path(path)
    tensors, details = read_tensors(path, "weights")
    if details["method"] == "neural":
        if "version" in options:
            raise HPSSError("version chooses among the shipped weights, so it has no effect with a weights file")
        later = {network: _taken(tensors, f"{network}.") for network in _VERSIONS_WITH}
        version = max((n for n, found in enumerate(later.values(), 2) if found), default=1)
        neural = create("neural", sample_rate=sample_rate, version=version, **options)
        load_state(neural.network, tensors, path)
        for name, network in neural._later_networks().items():
            load_state(network, later[name], path)
        return neural.eval()
    if options:
        raise HPSSError("the method 'learned' takes its settings from its weights, and no options")
    channels = check_int(f"{path}: channels", details.get("channels"), 1, MAX_WIDTH)
    learned = LearnedHPSS(sample_rate=sample_rate, channels=channels)
    load_state(learned, tensors, path)
    return learned.eval()


def _taken(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Remove those whose names begin with `prefix`, and give them without it."""
    return {name.removeprefix(prefix): tensors.pop(name) for name in list(tensors) if name.startswith(prefix)}
