"""What is scored against what: sums of true stems, and the sums of estimates that stand for them."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.checks import HPSSError
from .stem_names import DRUMS, HARMONIC, VOCALS, name_of_rest, rest_of, usual_stem


class Mix(NamedTuple):
    """The sum of some stems, or with `is_rest`, the mixture less that sum."""

    labels: tuple[str, ...]
    is_rest: bool = False

    def of(self, stems: Mapping[str, Tensor], mixture: Tensor) -> Tensor:
        first, *others = (stems[label] for label in self.labels)
        total = sum(others, first)
        return mixture - total if self.is_rest else total


class Target(NamedTuple):
    name: str
    reference: Mix
    estimate: Mix
    is_reported: bool = True


class Group(tuple[Target, ...]):
    """Targets that make a whole song and are scored together, so that each is the others' interference."""

    def signals(
        self, references: Mapping[str, Tensor], estimates: Mapping[str, Tensor], mixture: Tensor
    ) -> list[Tensor]:
        """The references and the estimates, each (target, channel, time)."""
        return [
            torch.stack([target.reference.of(references, mixture) for target in self]),
            torch.stack([target.estimate.of(estimates, mixture) for target in self]),
        ]


def groups_of_parts(references: Collection[str], estimates: Collection[str]) -> list[Group]:
    """The harmonic and the percussive part. An estimate of the voice counts as harmonic, and is scored too."""
    parts = Group(
        [
            Target(HARMONIC, _all_but(DRUMS, references), _all_but(DRUMS, estimates)),
            Target("percussive", Mix((DRUMS,)), Mix((DRUMS,))),
        ]
    )
    if VOCALS not in references or VOCALS not in estimates or len(estimates) < 3:
        return [parts]
    voice, rest = Mix((VOCALS,)), Mix((VOCALS,), is_rest=True)
    return [parts, Group([Target("vocal", voice, voice), Target("the rest", rest, rest, is_reported=False)])]


def groups_of_stems(references: Collection[str], estimates: Collection[str]) -> tuple[list[Group], list[str]]:
    """Each stem by its name, and notes on what did not match one to one.

    As in museval, the vocals are scored in a pair with the accompaniment, and the other stems all together.
    """
    single = [label for label in estimates if not rest_of(label)]
    rests = {rest_of(label): label for label in estimates if rest_of(label)}
    # A dataset, or a tool, may know only one stem and the rest.
    lone = next(filter(None, map(rest_of, references)), single[0] if len(single) == 1 else None)
    if not single:
        raise HPSSError(f"the estimate of {next(iter(rests))} is missing")
    wanted = [label for label in references if not rest_of(label)]
    true, guessed = _folded(wanted, single), _folded(single, wanted)
    needed = [lone] if lone else list(true)
    if lone and lone not in true:
        raise HPSSError(f"the song has no true {lone} stem")
    if missing := [label for name in needed if name not in guessed for label in true[name]]:
        raise HPSSError(f"the estimate of {' and '.join(missing)} is missing")
    notes = [
        f"the {kind} {' + '.join(sums[name])} were scored as {name}"
        for kind, sums in (("true stems", true), ("estimates", guessed))
        for name in needed
        if sums[name] != (name,)
    ]

    def pair(name: str) -> Group:
        others = Mix(tuple(label for label in single if label not in guessed[name]))
        rest = Mix((rests[name],)) if name in rests else others if others.labels else Mix(guessed[name], is_rest=True)
        if rest.is_rest:
            notes.append(f"there is only an estimate of {name}; that of {name_of_rest(name)} is the mixture less it")
        if not (true_rest := Mix(tuple(label for label in references if label not in true[name]))).labels:
            raise HPSSError(f"the song has no true stem besides {name}")
        return Group([Target(name, Mix(true[name]), Mix(guessed[name])), Target(name_of_rest(name), true_rest, rest)])

    if lone:
        return [pair(lone)], notes
    notes += [f"the estimate of {name} is not scored, as there is no true one" for name in guessed if name not in true]
    together = Group(Target(name, Mix(true[name]), Mix(guessed[name]), name != VOCALS) for name in true)
    return [together, *([pair(VOCALS)] if VOCALS in true else [])], notes


def _all_but(unwanted: str, labels: Collection[str]) -> Mix:
    return Mix(tuple(label for label in labels if label != unwanted))


def _folded(labels: Collection[str], others: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Those of `labels` that `others` lacks go under the usual stem that holds them, as a piano goes under "other"."""
    sums: dict[str, tuple[str, ...]] = defaultdict(tuple)
    for label in sorted(labels):
        sums[label if label in others else usual_stem(label)] += (label,)
    return dict(sums)
