"""From flags and configs to the layers that a job runs."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from ..models.importing import checked_layer, is_import_path
from ..models.weights import VERSIONS, read_tensors
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from ..registry import LARGE_MODELS, METHODS, check_option_names, parameters_of
from .config import Config, MethodSection
from .outcome import PathLike, UsageError
from .variants import Variant, name_of

DEFAULT_METHOD = "neural"
MAX_GRID_POINTS = 10_000
FOR_PYTHON = ("sample_rate", "callback", "learnable", "frozen")

Method = str | Separator
"""A name, an import path, or a layer."""
Methods = Method | Sequence[Method] | Mapping[str, Method]


def choose_methods(
    config: Config, methods: Methods, options: Mapping[str, Any] | None, weights: PathLike | None
) -> list[Variant]:
    """Each method to run, with grids spread out and every option checked. Flags win over the config."""
    try:
        file, given = Path(weights) if weights else None, _labelled(methods)
        names = [method for label, method in given if isinstance(method, str) and label is None]
        sections = [] if given else _sections(config, None, file)
        layers: dict[str | None, Separator] = {}
        for label, method in dict.fromkeys(given):
            if isinstance(method, str):
                sections += [section.updated(label=label) for section in _sections(config, method, file)]
            else:
                sections.append(MethodSection(name=name_of(method), label=label or name_of(method)))
                layers[sections[-1].label] = method
        if file:
            sections = _with_weights(sections, file, names)
        points = sum(math.prod(map(len, section.grid.values())) for section in sections)
        if points > MAX_GRID_POINTS:
            raise HPSSError(f"the grid has {points:,} points, and the limit is {MAX_GRID_POINTS:,}")
        variants = [x for section in sections for x in _spread(section, options or {}, layers.get(section.label))]
        for variant in variants:
            _check(variant)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    return variants


def choose_method(
    job: str,
    config: Config,
    method: Method | None,
    options: Mapping[str, Any] | None,
    weights: PathLike | None,
    default: str = DEFAULT_METHOD,
) -> Variant:
    """For a job that runs only one."""
    is_configured = config.method or config.methods or config.weights or weights
    methods = [method] if method is not None and method != "" else [] if is_configured else [default]
    variant, *others = choose_methods(config, methods, options, weights)
    if others:
        raise UsageError(f"{job} runs one method, but the config gives {1 + len(others)}; choose one with --method")
    return variant


def _labelled(methods: Methods) -> list[tuple[str | None, Method]]:
    """Each with its label, if it was given one."""
    if isinstance(methods, Mapping):
        pairs: list[tuple[str | None, Any]] = [(str(label), method) for label, method in methods.items()]
    else:
        is_one = isinstance(methods, str) or callable(methods) or not isinstance(methods, Iterable)
        pairs = [(None, method) for method in ([methods] if is_one else cast(Iterable[Any], methods))]
    return [(label, x if isinstance(x, str) else checked_layer(x, "a method was given as")) for label, x in pairs]


def method_in(weights: Path) -> str:
    """The method that a weights file is for."""
    return str(read_tensors(weights, "weights")[1]["method"])


def _sections(config: Config, name: str | None, weights: Path | None) -> list[MethodSection]:
    """The method `name`, with what the config says of it; or with no name, the methods of the config."""

    def with_top_level_options(name: str) -> MethodSection:
        return MethodSection(name=name, options=config.options, weights=config.weights)

    if config.methods or config.method:
        listed = config.methods or [with_top_level_options(str(config.method))]
        if name is None:
            return listed
        return [section for section in listed if name in (section.name, section.label)] or [MethodSection(name=name)]
    file = weights or config.weights
    return [with_top_level_options(name or (method_in(file) if file else DEFAULT_METHOD))]


def _with_weights(sections: list[MethodSection], weights: Path, names: Sequence[str]) -> list[MethodSection]:
    """`sections`, with the file given to those of its method. If "neural" is named twice, they are also kept as is."""
    large = [section.name for section in sections if section.name in LARGE_MODELS]
    method = large[0] if large and not weights.is_file() else method_in(weights)
    if all(section.name != method for section in sections):
        raise HPSSError(f"{weights}: these weights are for the method {method!r} alone, not {sections[0].name!r}")
    if method == "neural" and names.count(method) > 1:
        own = [section for section in sections if section.name == method]
        return sections + [x.updated(weights=weights, label=f"{x.label or method} {weights.stem}") for x in own]
    return [section.updated(weights=weights) if section.name == method else section for section in sections]


def _spread(section: MethodSection, flags: Mapping[str, Any], layer: Separator | None) -> list[Variant]:
    """One variant for each point of the section's grid."""
    for flag, key in itertools.product(flags, section.grid):
        if f"{flag}.".startswith(f"{key}.") or key.startswith(f"{flag}."):
            raise HPSSError(f"the option {flag} would replace the config's grid over {key}; give only one of them")
    variants = []
    for values in itertools.product(*section.grid.values()):
        point = dict(zip(section.grid, values))
        label = " ".join([section.label or section.name, *(f"{key}={value}" for key, value in point.items())])
        variants.append(
            Variant(section.name, label, _with_options(section.options, {**point, **flags}), section.weights, layer)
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
    if variant.own is not None:
        if variant.options or variant.weights:
            raise HPSSError(f"{variant.label} is a layer that is built already, so it takes no options or weights")
        return
    if variant.name in LARGE_MODELS and variant.weights:
        variant.options, variant.weights = variant.options | {"folder": str(variant.weights)}, None
    if variant.name == "learned" and not variant.weights:
        raise HPSSError("the method 'learned' needs weights; `torch-hpss train` makes them")
    if variant.weights and variant.name not in VERSIONS:
        raise HPSSError(f"the method {variant.name!r} takes no weights; only {' and '.join(VERSIONS)} do")
    if variant.weights and (method := method_in(variant.weights)) != variant.name:
        raise HPSSError(f"{variant.weights}: these weights are for the method {method!r} alone, not {variant.name!r}")
    if refused := [option for option in variant.options if option in FOR_PYTHON and not is_import_path(variant.name)]:
        hint = "; use --sample-rate" if refused[0] == "sample_rate" else ""
        raise HPSSError(f"{refused[0]} is not a method's option here{hint}")
    if variant.name in METHODS:
        accepted = [option for option in parameters_of(variant.name) if option not in FOR_PYTHON]
        check_option_names(variant.name, variant.options, accepted)
    variant.load()
