"""One candidate's scores on one song, gathered a block at a time."""

from typing import Any

import torch
from torch import Tensor

from ...datasets.stem_names import VOCALS
from ...evaluation.scores import PARTS, SongScores, finite
from ...evaluation.sdr import Windows, stem_overlaps
from ...runs.config import EvaluateSection
from .candidates import Candidate
from .trials import Block, Trial


class Scorer:
    """SDR needs only each window's energies. ISR, SIR, SAR and a room's measure need the whole song kept."""

    def __init__(self, candidate: Candidate, trial: Trial, section: EvaluateSection) -> None:
        self._candidate, self._trial, self._section = candidate, trial, section
        self._windows: dict[tuple[str, ...], Windows] = {}
        self._kept: dict[tuple[str, ...], list[Tensor]] = {}
        self._overlaps: Tensor | None = None
        self._error: Exception | None = None

    def add(self, block: Block, references: Tensor) -> None:
        """`references` are the block's, for its core. An error is kept for `finish` to raise."""
        try:
            if self._error is None:
                self._add(block, references)
        except Exception as error:
            self._error = error

    def finish(self) -> tuple[SongScores, dict[str, Any]]:
        """The scores by window, and the result that the manifest keeps."""
        if self._error:
            raise self._error
        report = self._trial.reports[self._candidate.label]
        scores = SongScores(notes=report.notes)
        for names, windows in self._windows.items():
            whole = torch.cat(self._kept[names], -1) if names in self._kept else None
            if whole is not None and names == PARTS and self._section.room:
                scores.add_room(whole[0], whole[1], self._trial.parts.mixture.read())
            else:
                scores.add_windows(names, windows)
                if whole is not None:
                    scores.add_bss_eval(names, whole[0], whole[1], self._trial.rate)
        result: dict[str, Any] = {"scores": scores.medians(), "notes": scores.notes, "files": report.files}
        if (overlaps := self._overlaps) is not None:
            shares = (overlaps[:, 1] / overlaps.sum(1)).tolist()
            result["energy_shares"] = {name: finite(share) for name, share in zip(self._trial.parts.stems, shares)}
        return scores, result | {"convergence": report.convergence}

    def _add(self, block: Block, references: Tensor) -> None:
        parts, stems = block.estimate(self._candidate), {k: c.trim(c.samples) for k, c in block.stems.items()}
        # A vocal estimate counts towards the harmonic part, so that every method is scored on the same task.
        harmonic = parts["harmonic"] + parts["vocal"] if "vocal" in parts else parts["harmonic"]
        self._measure(PARTS, references, estimates := torch.stack([harmonic, parts["percussive"]]))
        if "vocal" in parts and VOCALS in stems:
            mixture = block.mixture.trim(block.mixture.samples)
            self._measure(("vocal",), *(torch.stack([x, mixture - x]) for x in (stems[VOCALS], parts["vocal"])))
        if self._section.energy_shares:
            overlaps = stem_overlaps(torch.stack(list(stems.values())), estimates)
            self._overlaps = overlaps if self._overlaps is None else self._overlaps + overlaps

    def _measure(self, names: tuple[str, ...], references: Tensor, estimates: Tensor) -> None:
        windows = Windows.of(references, estimates, self._trial.rate)
        # Joined as they come: small tensors kept from every block would pin the heap between the large ones.
        self._windows[names] = self._windows[names].then(windows) if names in self._windows else windows
        if self._section.bss_eval or self._section.room:
            self._kept.setdefault(names, []).append(torch.stack([references, estimates]))
