"""Scores of a whole song that go beside its measure: SI-SDR, bands, and the user's own."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from ...evaluation.bands import BANDS, LEAKAGE, BandEnergies, leakage
from ...evaluation.scores import SI_SDR, finite
from ...evaluation.sdr import Windows, products, scale_invariant_sdr
from ...runs.devices import Capacity
from .own_metrics import OwnMetric


class Extra(Protocol):
    """It gathers one group of targets a block at a time."""

    def add(self, references: Tensor, estimates: Tensor) -> None: ...

    def figures(self, index: int) -> Mapping[str, float | None]:
        """Of one target, after the last block."""


class ScaleInvariant:
    def __init__(self, capacity: Capacity) -> None:
        self._aside, self._products = capacity.aside, torch.zeros((), dtype=torch.float64)

    def add(self, references: Tensor, estimates: Tensor) -> None:
        self._products = self._products + self._aside(products, references, estimates)

    def figures(self, index: int) -> dict[str, float | None]:
        return {SI_SDR: finite(float(scale_invariant_sdr(self._products[:, index])))}


class Bands:
    def __init__(self, rate: int, length: int, capacity: Capacity) -> None:
        self._aside, self._window, self._bands = capacity.aside, min(rate, length), BandEnergies(rate)
        self._windows: Windows | None = None
        self._found: Tensor | None = None

    def add(self, references: Tensor, estimates: Tensor) -> None:
        self._aside(self._bands.add, references, estimates)
        windows = self._aside(Windows.of, references, estimates, self._window)
        self._windows = windows if self._windows is None else self._windows.then(windows)

    def figures(self, index: int) -> dict[str, float | None]:
        assert self._windows is not None
        if self._found is None:
            self._found = torch.cat([self._bands.sdr(), leakage(self._windows.signal, self._windows.error)[None]])
        return dict(zip([*BANDS, LEAKAGE], map(finite, self._found[:, index].tolist())))


class Own:
    """It holds the whole song."""

    def __init__(self, metrics: Sequence[OwnMetric], rate: int) -> None:
        self._metrics, self._rate, self._kept = metrics, rate, list[Tensor]()

    def add(self, references: Tensor, estimates: Tensor) -> None:
        self._kept.append(torch.stack([estimates, references]))

    def figures(self, index: int) -> dict[str, float | None]:
        found = {}
        for metric in self._metrics:  # each gets a copy, as it may change its arguments
            estimate, reference = torch.cat([block[:, index] for block in self._kept], -1)
            found[metric.name] = metric.score(estimate, reference, self._rate)
        return found
