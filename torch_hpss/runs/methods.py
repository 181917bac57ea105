"""From flags and configs to the layers that a job runs."""

import itertools
import json
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ..hpss.neural.layer import NeuralHPSS
from ..models.weights import VERSIONS, load_weights, read_tensors
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from ..registry import METHODS, check_option_names, create, parameters_of
from .config import Config, MethodSection
from .files import digest
from .outcome import PathLike, UsageError

DEFAULT_METHOD = "neural"
MAX_GRID_POINTS = 10_000
FOR_PYTHON = ("sample_rate", "callback", "learnable", "frozen")
_BUILDING = threading.Lock()


@dataclass
class Variant:
    """One method with one set of options."""

    name: str
    label: str
    options: dict[str, Any]
    weights: Path | None
    _layers: dict[tuple[int, torch.device], Separator] = field(default_factory=dict)

    def layer(self, rate: int, device: torch.device) -> Separator:
        """Built once for each rate. Any thread may ask."""
        with _BUILDING:
            if (rate, device) not in self._layers:
                self._layers[rate, device] = self.build(rate).to(device)
            return self._layers[rate, device]

    def build(self, rate: int = 44100) -> Separator:
        if self.weights:
            return load_weights(self.weights, sample_rate=rate, **self.options)
        return create(self.name, sample_rate=rate, **self.options)

    def settings(self) -> dict[str, Any]:
        """What decides the result, as strict JSON."""
        options = json.loads(json.dumps(self.options, default=repr), parse_constant=lambda text: text.lower())
        if not self.weights and isinstance(layer := self.build(), NeuralHPSS):
            options["version"] = layer.version  # so that a release with newer weights does the work again
        return {"method": self.name, "options": options, "weights": self.weights and digest(self.weights)}


def choose_methods(
    config: Config, names: Sequence[str], options: Mapping[str, Any] | None, weights: PathLike | None
) -> list[Variant]:
    """Each method to run, with grids spread out and every option checked. Flags win over the config."""
    try:
        sections = _sections(config, list(dict.fromkeys(names)), Path(weights) if weights else None)
        if weights:
            sections = _with_weights(sections, Path(weights), names)
        points = sum(math.prod(map(len, section.grid.values())) for section in sections)
        if points > MAX_GRID_POINTS:
            raise HPSSError(f"the grid has {points:,} points, and the limit is {MAX_GRID_POINTS:,}")
        variants = [variant for section in sections for variant in _spread(section, options or {})]
        for variant in variants:
            _check(variant)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    return variants


def method_in(weights: Path) -> str:
    """The method that a weights file is for."""
    return str(read_tensors(weights, "weights")[1]["method"])


def _sections(config: Config, names: list[str], weights: Path | None) -> list[MethodSection]:
    """The methods in `names`, each with what the config says of it; or with no names, those of the config."""

    def with_top_level_options(name: str) -> MethodSection:
        return MethodSection(name=name, options=config.options, weights=config.weights)

    if config.methods or config.method:
        listed = config.methods or [with_top_level_options(str(config.method))]
        if not names:
            return listed
        matches = {name: [section for section in listed if name in (section.name, section.label)] for name in names}
        return [section for name, found in matches.items() for section in found or [MethodSection(name=name)]]
    file = weights or config.weights
    return [with_top_level_options(name) for name in names or [method_in(file) if file else DEFAULT_METHOD]]


def _with_weights(sections: list[MethodSection], weights: Path, names: Sequence[str]) -> list[MethodSection]:
    """`sections`, with the file given to those of its method. If "neural" is named twice, they are also kept as is."""
    method = method_in(weights)
    if all(section.name != method for section in sections):
        raise HPSSError(f"{weights}: these weights are for the method {method!r} alone, not {sections[0].name!r}")
    if method == "neural" and names.count(method) > 1:
        own = [section for section in sections if section.name == method]
        return sections + [x.updated(weights=weights, label=f"{x.label or method} {weights.stem}") for x in own]
    return [section.updated(weights=weights) if section.name == method else section for section in sections]


def _spread(section: MethodSection, flags: Mapping[str, Any]) -> list[Variant]:
    """One variant for each point of the section's grid."""
    for flag, key in itertools.product(flags, section.grid):
        if f"{flag}.".startswith(f"{key}.") or key.startswith(f"{flag}."):
            raise HPSSError(f"the option {flag} would replace the config's grid over {key}; give only one of them")
    variants = []
    for values in itertools.product(*section.grid.values()):
        point = dict(zip(section.grid, values))
        label = " ".join([section.label or section.name, *(f"{key}={value}" for key, value in point.items())])
        variants.append(
            Variant(section.name, label, _with_options(section.options, {**point, **flags}), section.weights)
        )
    return variants


def _with_options(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`options` with `changes`, whose dotted keys reach inside: `mask_options.n_iter`."""
    result = dict(options)
    for key, value in changes.items():
        head, _, rest = key.partition(".")
        inner = result.get(head)
        result[head] = _with_options(inner if isinstance(inner, Mapping) else {}, {rest: value}) if rest else value
    return result


def _check(variant: Variant) -> None:
    if variant.name == "learned" and not variant.weights:
        raise HPSSError("the method 'learned' needs weights; `torch-hpss train` makes them")
    if variant.weights and variant.name not in VERSIONS:
        raise HPSSError(f"the method {variant.name!r} takes no weights; only {' and '.join(VERSIONS)} do")
    if variant.weights and (method := method_in(variant.weights)) != variant.name:
        raise HPSSError(f"{variant.weights}: these weights are for the method {method!r} alone, not {variant.name!r}")
    if refused := [option for option in variant.options if option in FOR_PYTHON]:
        hint = "; use --sample-rate" if refused[0] == "sample_rate" else ""
        raise HPSSError(f"{refused[0]} is not a method's option here{hint}")
    if variant.name in METHODS:
        accepted = [option for option in parameters_of(variant.name) if option not in FOR_PYTHON]
        check_option_names(variant.name, variant.options, accepted)
    variant.build()
