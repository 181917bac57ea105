"""The ways to score one group of targets on one song. Each gathers what it needs a block at a time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...audio.sources import Source
from ...datasets.targets import Group
from ...evaluation import museval_metrics
from ...evaluation.bss_eval import METRICS, Correlations, Ratios
from ...evaluation.scores import SongScores
from ...evaluation.sdr import Windows, whole_energies
from ...runs.devices import Capacity


class Sdr:
    """museval's SDR, which needs only energies."""

    engine: str | None = None
    """What gives ISR, SIR and SAR."""
    needs_second_pass = False

    def __init__(self, group: Group, mixture: Source, capacity: Capacity) -> None:
        self.group, self._mixture, self._aside = group, mixture, capacity.aside
        self._window = min(mixture.rate, mixture.length)
        self._windows: Windows | None = None
        self._energies = torch.zeros(2, len(group), dtype=torch.float64)

    @property
    def heard(self) -> list[int]:
        """The targets whose references are not silent."""
        return [index for index, energy in enumerate(self._energies[0]) if energy > 0]

    def add(self, references: Tensor, estimates: Tensor) -> None:
        windows, energies = self._aside(self._energies_of, references, estimates)
        # Joined as they come: small tensors kept from every block would pin the heap between the large ones.
        self._windows = windows if self._windows is None else self._windows.then(windows)
        self._energies += energies

    def add_again(self, references: Tensor, estimates: Tensor) -> None:
        """The second pass."""

    def finish(self, scores: SongScores, scored: Callable[[Tensor], Sequence[int]]) -> None:
        """`scored` chooses targets by their references' energies."""
        assert self._windows is not None
        heard = list(scored(self._energies[0]))
        for index, target in enumerate(self.group):
            if target.is_reported and (index not in heard or len(heard) == 1):
                reason = f"the {target.name} reference {'is the whole mixture' if index in heard else 'is silent'}"
                scores.add_unscored(target.name, self._windows.signal.shape[-1], reason)
        if len(heard) > 1:
            targets, windows = [self.group[index] for index in heard], self._windows.of_sources(heard)
            scores.add(targets, windows, self._energies[:, heard], self._ratios(heard, windows))

    def _energies_of(self, references: Tensor, estimates: Tensor) -> tuple[Windows, Tensor]:
        windows = Windows.of(references, estimates, self._window)
        return windows, whole_energies(references, estimates, windows, self._window)

    def _ratios(self, heard: list[int], windows: Windows) -> Tensor | None:
        """Any (`METRICS`, source, windows) of those targets."""
        return None


class BssEval(Sdr):
    """ISR, SIR and SAR too. The first pass finds the song's filters, and the second applies them."""

    engine, needs_second_pass = "torch_hpss", True

    def __init__(self, group: Group, mixture: Source, capacity: Capacity) -> None:
        super().__init__(group, mixture, capacity)
        self._correlations = Correlations()
        self._second_pass: Ratios | None = None
        self._found = torch.zeros(len(METRICS), len(group), 0, dtype=torch.float64)

    def add(self, references: Tensor, estimates: Tensor) -> None:
        super().add(references, estimates)
        self._aside(self._correlations.add, references[None], estimates[None])

    def add_again(self, references: Tensor, estimates: Tensor) -> None:
        self._found = torch.cat([self._found, self._aside(self._ratios_of, references, estimates)], -1)

    def _ratios_of(self, references: Tensor, estimates: Tensor) -> Tensor:
        self._second_pass = self._second_pass or Ratios(self._correlations.filters(references.device), self._window)
        return self._second_pass(references[None], estimates[None])[:, 0]

    def _ratios(self, heard: list[int], windows: Windows) -> Tensor:
        return self._found[:, heard]


class _OfTheWholeSong(Sdr):
    _kept: tuple[Tensor, ...] = ()

    def add(self, references: Tensor, estimates: Tensor) -> None:
        super().add(references, estimates)
        self._kept += (torch.stack([references, estimates]),)


class Museval(_OfTheWholeSong):
    """ISR, SIR and SAR from museval itself."""

    engine = "museval"

    def _ratios(self, heard: list[int], windows: Windows) -> Tensor | None:
        if windows.sdr().isnan().all():  # museval refuses a silent song
            return None
        references, estimates = torch.cat(self._kept, -1)[:, heard]
        found = museval_metrics.bss_eval(references, estimates, self._window)
        return torch.stack([found[metric] for metric in METRICS])


class SdrImprovement(_OfTheWholeSong):
    """A room's measure."""

    def finish(self, scores: SongScores, scored: Callable[[Tensor], Sequence[int]]) -> None:
        self._aside(scores.add_room, *torch.cat(self._kept, -1), self._mixture.read())
