"""One candidate's scores on one song, gathered a block at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ...audio.sources import Spool
from ...datasets.targets import Group
from ...evaluation import museval_metrics
from ...evaluation.bss_eval import METRICS, Correlations, Ratios
from ...evaluation.scores import SongScores, finite
from ...evaluation.sdr import Windows, stem_overlaps, whole_energies
from ...runs.config import EvaluateSection
from ...runs.devices import Capacity
from ...runs.variants import Variant
from .candidates import Candidate
from .trials import Block, Trial


class _GroupScorer:
    """SDR needs only energies. ISR, SIR and SAR need a second pass; museval and a room's measure, the whole song."""

    def __init__(self, group: Group, window: int, section: EvaluateSection, capacity: Capacity) -> None:
        self.group, self._window, self._section, self._aside = group, window, section, capacity.aside
        self._windows: Windows | None = None
        self._energies = torch.zeros(2, len(group), dtype=torch.float64)
        self._kept: list[Tensor] = []
        self._correlations = Correlations()
        self._second_pass: Ratios | None = None
        self._ratios = torch.zeros(len(METRICS), len(group), 0, dtype=torch.float64)

    def add(self, references: Tensor, estimates: Tensor) -> None:
        windows, energies = self._aside(self._energies_of, references, estimates)
        # Joined as they come: small tensors kept from every block would pin the heap between the large ones.
        self._windows = windows if self._windows is None else self._windows.then(windows)
        self._energies += energies
        if self._section.museval or self._section.room:
            self._kept.append(torch.stack([references, estimates]))
        elif self._section.bss_eval:
            self._aside(self._correlations.add, references[None], estimates[None])

    def add_again(self, references: Tensor, estimates: Tensor) -> None:
        self._ratios = torch.cat([self._ratios, self._aside(self._ratios_of, references, estimates)], -1)

    def _energies_of(self, references: Tensor, estimates: Tensor) -> tuple[Windows, Tensor]:
        windows = Windows.of(references, estimates, self._window)
        return windows, whole_energies(references, estimates, windows, self._window)

    def _ratios_of(self, references: Tensor, estimates: Tensor) -> Tensor:
        self._second_pass = self._second_pass or Ratios(self._correlations.filters(references.device), self._window)
        return self._second_pass(references[None], estimates[None])[:, 0]

    def finish(self, scores: SongScores, trial: Trial) -> None:
        assert self._windows is not None
        whole = torch.cat(self._kept, -1) if self._kept else None
        if whole is not None and self._section.room:
            self._aside(scores.add_room, whole[0], whole[1], trial.parts.mixture.read())
            return
        heard = list(range(len(self.group)))
        if self._section.stems:  # or one silent stem would leave all the others without a score
            heard = [index for index in heard if self._energies[0, index] > 0]
        for index, target in enumerate(self.group):
            if target.is_reported and (index not in heard or len(heard) == 1):
                reason = "is the whole mixture" if index in heard else "is silent"
                scores.add_unscored(
                    target.name, self._windows.signal.shape[-1], f"the {target.name} reference {reason}"
                )
        if len(heard) > 1:
            targets, windows = [self.group[index] for index in heard], self._windows.of_sources(heard)
            ratios = self._ratios[:, heard] if self._second_pass else None
            if whole is not None and not windows.sdr().isnan().all():  # museval refuses a silent song
                found = museval_metrics.bss_eval(whole[0, heard], whole[1, heard], self._window)
                ratios = torch.stack([found[metric] for metric in METRICS])
            scores.add(targets, windows, self._energies[:, heard], ratios)


class Scorer:
    """Give each block to `add`, and then, if `needs_second_pass`, to `add_again`. `finish` raises their errors."""

    def __init__(self, candidate: Candidate, trial: Trial, section: EvaluateSection) -> None:
        self._candidate, self._trial, self._section = candidate, trial, section
        self._report, window = trial.reports[candidate.label], min(trial.rate, trial.length)
        self._groups = [_GroupScorer(group, window, section, trial.capacity) for group in self._report.groups]
        self._spools: dict[str, Spool] = {}
        """A method's estimates, which wait in temporary files for the second pass."""
        self._overlaps: Tensor | None = None
        self._error: Exception | None = None

    @property
    def needs_second_pass(self) -> bool:
        return self._section.bss_eval and not self._section.museval and self._error is None

    def add(self, block: Block) -> None:
        if self._error is None:
            with self._keeping_errors():
                estimates = block.estimate(self._candidate, self._section.stems)
                signals = self._signals(block, estimates)
                for scorer, pair in zip(self._groups, signals):
                    scorer.add(*pair)
                if self._section.energy_shares:
                    overlaps = stem_overlaps(torch.stack(list(block.true_stems().values())), signals[0][1])
                    self._overlaps = overlaps if self._overlaps is None else self._overlaps + overlaps
                if self.needs_second_pass and isinstance(self._candidate.source, Variant):
                    self._spool(estimates)

    def add_again(self, block: Block) -> None:
        if self._error is None:
            with self._keeping_errors():
                estimates = {label: spool.read(block.mixture.core) for label, spool in self._spools.items()}
                estimates = estimates or block.estimate(self._candidate, self._section.stems)
                for scorer, pair in zip(self._groups, self._signals(block, estimates)):
                    scorer.add_again(*pair)

    def finish(self) -> tuple[SongScores, dict[str, Any]]:
        """The scores by window, and the result that the manifest keeps."""
        if self._error:
            raise self._error
        scores = SongScores(notes=self._report.notes)
        for scorer in self._groups:
            scorer.finish(scores, self._trial)
        result: dict[str, Any] = {"scores": scores.figures(), "notes": scores.notes, "files": self._report.files}
        if self._section.bss_eval:
            result["bss_eval"] = "museval" if self._section.museval else "torch_hpss"
        if (overlaps := self._overlaps) is not None:
            shares = (overlaps[:, 1] / overlaps.sum(1)).tolist()
            result["energy_shares"] = {name: finite(share) for name, share in zip(self._trial.parts.stems, shares)}
        return scores, result | {"convergence": self._report.convergence}

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error = error

    def _signals(self, block: Block, estimates: Mapping[str, Tensor]) -> list[Sequence[Tensor]]:
        mixture = block.mixture.trim(block.mixture.samples)
        return [scorer.group.signals(block.true_stems(), estimates, mixture) for scorer in self._groups]

    def _spool(self, estimates: Mapping[str, Tensor]) -> None:
        mixture = self._trial.parts.mixture
        for label, samples in estimates.items():
            if label not in self._spools:
                self._spools[label] = Spool(mixture.path, mixture.rate, mixture.channels)
            self._spools[label].append(samples.T.float().numpy())
