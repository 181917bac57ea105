"""One candidate's scores on one song, gathered a block at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ...audio.sources import Spool
from ...evaluation.scores import SongScores, finite
from ...evaluation.sdr import stem_overlaps
from ...runs.variants import Variant
from .candidates import Candidate
from .trials import Block, Trial


class Scorer:
    """Give each block to `add`, and then, if `needs_second_pass`, to `add_again`. `finish` raises their errors."""

    def __init__(self, candidate: Candidate, trial: Trial) -> None:
        self._candidate, self._trial, self._mode = candidate, trial, trial.mode
        self._report = trial.reports[candidate.label]
        self._groups = [self._mode.measure(group, trial.parts.mixture, trial.capacity) for group in self._report.groups]
        self._extras = [self._mode.extras(trial.parts.mixture, trial.capacity) for _ in self._groups]
        self._spools: dict[str, Spool] = {}
        """A method's estimates, which wait in temporary files for the second pass."""
        self._overlaps: Tensor | None = None
        self._error: Exception | None = None

    @property
    def needs_second_pass(self) -> bool:
        return self._mode.measure.needs_second_pass and self._error is None

    def add(self, block: Block) -> None:
        if self._error is None:
            with self._keeping_errors():
                estimates = block.estimate(self._candidate)
                signals = self._signals(block, estimates)
                for scorer, extras, pair in zip(self._groups, self._extras, signals):
                    scorer.add(*pair)
                    for extra in extras:
                        extra.add(*(x[:, self._mode.channels] for x in pair))
                if self._mode.section.energy_shares:
                    overlaps = stem_overlaps(torch.stack(list(block.true_stems().values())), signals[0][1])
                    self._overlaps = overlaps if self._overlaps is None else self._overlaps + overlaps
                if self.needs_second_pass and isinstance(self._candidate.source, Variant):
                    self._spool(estimates)

    def add_again(self, block: Block) -> None:
        if self._error is None:
            with self._keeping_errors():
                estimates = {label: spool.read(block.mixture.core) for label, spool in self._spools.items()}
                estimates = estimates or block.estimate(self._candidate)
                for scorer, pair in zip(self._groups, self._signals(block, estimates)):
                    scorer.add_again(*pair)

    def finish(self) -> tuple[SongScores, dict[str, Any]]:
        """The scores by window, and the result that the manifest keeps."""
        if self._error:
            raise self._error
        scores = SongScores(notes=self._report.notes)
        for scorer, extras in zip(self._groups, self._extras):
            scorer.finish(scores, self._mode.scored)
            for extra, (index, target) in product(extras, enumerate(scorer.group)):
                if target.is_reported:
                    scores.add_whole(target.name, extra.figures(index), stands_alone=scorer.heard == [index])
        result: dict[str, Any] = {"scores": scores.figures(), "notes": scores.notes, "files": self._report.files}
        if engine := self._mode.measure.engine:
            result["bss_eval"] = engine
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
