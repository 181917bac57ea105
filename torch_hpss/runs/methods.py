"""From flags and configs to the layers that a job runs."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ..bss.spatial import SpatialSeparator
from ..data.weights import load_weights
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from ..registry import create
from .config import Config, MethodSection
from .outcome import PathLike, UsageError

DEFAULT_METHOD = "music"
_FOR_PYTHON = ("sample_rate", "callback", "learnable")


@dataclass
class Method:
    """One method with one set of options."""

    name: str
    label: str
    options: dict[str, Any]
    weights: Path | None
    _layers: dict[tuple[int, torch.device], Separator] = field(default_factory=dict)

    def layer(self, rate: int, device: torch.device) -> Separator:
        if (rate, device) not in self._layers:
            if self.weights:
                self._layers[rate, device] = load_weights(self.weights, sample_rate=rate).to(device)
            else:
                self._layers[rate, device] = create(self.name, sample_rate=rate, **self.options).to(device)
        return self._layers[rate, device]

    @property
    def spatial(self) -> bool:
        return isinstance(self.layer(44100, torch.device("cpu")), SpatialSeparator)

    def settings(self) -> dict[str, Any]:
        """What decides the result, as strict JSON."""
        digest = self.weights and hashlib.sha256(self.weights.read_bytes()).hexdigest()
        options = json.loads(json.dumps(self.options, default=repr), parse_constant=lambda text: text.lower())
        return {"method": self.name, "options": options, "weights": digest}


def with_options(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with `changes`, whose dotted keys reach inside: `mask_options.n_iter`."""
    result = dict(options)
    for key, value in changes.items():
        head, _, rest = key.partition(".")
        inner = result.get(head)
        result[head] = with_options(inner if isinstance(inner, Mapping) else {}, {rest: value}) if rest else value
    return result


def choose_methods(
    config: Config, names: Sequence[str], options: Mapping[str, Any] | None, weights: PathLike | None
) -> list[Method]:
    """Each method to run, with grids spread out and every option checked. Flags win over the config."""
    weights = Path(weights) if weights else None
    name = config.method or (
        names[0] if len(names) == 1 else "learned" if weights or config.weights else DEFAULT_METHOD
    )
    sections = config.methods or [MethodSection(name=name, options=config.options, weights=config.weights)]
    if names:
        if not (config.methods or config.method):
            sections = [sections[0].updated(name=name) for name in dict.fromkeys(names)]
        chosen = [[s for s in sections if name in (s.name, s.label)] for name in dict.fromkeys(names)]
        sections = [s for name, found in zip(dict.fromkeys(names), chosen) for s in found or [MethodSection(name=name)]]
    if weights and not any(section.name == "learned" for section in sections):
        raise UsageError("weights are for the method 'learned' alone")
    methods = []
    for section in sections:
        for values in itertools.product(*section.grid.values()):
            point = dict(zip(section.grid, values))
            label = " ".join([section.label or section.name, *(f"{key}={value}" for key, value in point.items())])
            own = (weights or section.weights) if section.name == "learned" else section.weights
            methods.append(Method(section.name, label, with_options(section.options, point | dict(options or {})), own))
            _check(methods[-1])
    return methods


def _check(method: Method) -> None:
    if (method.name == "learned") != (method.weights is not None):
        raise UsageError("the method 'learned', and no other, needs weights; `torch-hpss train` makes them")
    if method.weights and method.options:
        raise UsageError("the method 'learned' takes its settings from its weights, and no options")
    for option in set(method.options) & set(_FOR_PYTHON):
        raise UsageError(f"{option} is not a method's option here" + "; use --sample-rate" * (option == "sample_rate"))
    try:
        method.layer(44100, torch.device("cpu"))
    except HPSSError as error:
        raise UsageError(str(error)) from error
