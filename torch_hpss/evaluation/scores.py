"""One song's scores: a number for each part, or the reason there is none."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..ops.levels import energy
from ..ops.masks import share
from ..ops.stft import STFT
from .museval_metrics import bss_eval
from .sdr import Windows, filtered_sdr

PARTS = ("harmonic", "percussive")
VERSION = 1
SCALED, IDEAL = "scaled mixture", "ideal mask"
IDEAL_MASK_REACH = (2048, 512)
"""Its window and hop, which are also the context and stride with which chunks give the whole song's result."""


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass
class SongScores:
    windows: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    """Part, then metric, to one value a window."""
    notes: list[str] = field(default_factory=list)
    _unscored: set[str] = field(default_factory=set)

    def medians(self) -> dict[str, dict[str, float | None]]:
        """The median over windows. Like museval, it leaves out those that are not finite."""

        def median(values: Tensor) -> float | None:
            values = values[values.isfinite()]
            return float(values.quantile(0.5)) if len(values) else None

        return {part: {name: median(v) for name, v in metrics.items()} for part, metrics in self.windows.items()}

    def museval_json(self, seconds: float) -> dict[str, Any]:
        """What museval's `EvalStore` and `MethodStore` load. They want all four metrics, and NaN for none."""

        def frames(metrics: dict[str, Tensor]) -> list[dict[str, Any]]:
            blank = torch.full_like(metrics["SDR"], math.nan)
            columns = dict.fromkeys(("SDR", "SIR", "ISR", "SAR"), blank) | metrics
            rows = zip(*(v.nan_to_num(math.nan, math.nan, math.nan).tolist() for v in columns.values()))
            return [
                {"time": i * seconds, "duration": seconds, "metrics": dict(zip(columns, r))} for i, r in enumerate(rows)
            ]

        targets = [{"name": part, "frames": frames(metrics)} for part, metrics in self.windows.items()]
        return {"torch_hpss_version": VERSION, "targets": targets}

    def add(self, names: tuple[str, ...], references: Tensor, estimates: Tensor, window: int) -> None:
        """Score (source, channel, time) sources together. Only the first `len(names)` are reported."""
        self.add_windows(names, Windows.of(references, estimates, window))

    def add_windows(self, names: tuple[str, ...], windows: Windows) -> None:
        if (sdr := windows.sdr()).isnan().all():
            sdr = windows.sdr(by_sum=False)
            self.notes.append(_why_unscored(names, windows))
            self._unscored.update(names)
        for name, values in zip(names, sdr):
            self.windows[name] = {"SDR": values.cpu()}
            if values.isinf().any() and not values.isfinite().any():
                self.notes.append(f"no {name} score: the estimate equals the reference, so its SDR is infinite")

    def add_bss_eval(self, names: tuple[str, ...], references: Tensor, estimates: Tensor, window: int) -> None:
        """Add ISR, SIR and SAR to the SDR of `names`, unless museval would refuse them as silent."""
        if self._unscored.isdisjoint(names):
            metrics = bss_eval(references, estimates, window)
            for index, name in enumerate(names):
                both = {metric: values[index].cpu() for metric, values in metrics.items()} | self.windows[name]
                self.windows[name] = dict(sorted(both.items()))

    def add_room(self, references: Tensor, estimates: Tensor, mixture: Tensor) -> None:
        """BSS Eval v3 SDR at the first microphone, and its improvement over the mixture's."""
        after = filtered_sdr(references[:, 0], estimates[:, 0]).cpu()
        gain = after - filtered_sdr(references[:, 0], mixture[:1]).cpu()
        for index, name in enumerate(PARTS):
            self.windows[name] = {"SDR": after[index, None], "SDRi": gain[index, None]}
            if not gain[index].isfinite():
                self.notes.append(f"no {name} score: its reference or estimate is silent")


def _why_unscored(names: tuple[str, ...], windows: Windows) -> str:
    if not windows.sdr(by_sum=False).isnan().all():
        return "the channels are in opposite phase, which museval takes for silence; SDR is from their energies"
    for kind, sources in zip(("reference", "estimate"), windows.silent):
        for name, silent in zip(names, sources.all(1)):
            if silent:
                return f"no {' or '.join(names)} score: the {name} {kind} is silent"
    return f"no {' or '.join(names)} score: in every window some reference or estimate is silent"


def scaled_mixture(mixture: Tensor) -> dict[str, Tensor]:
    """No separation at all: what any method must beat."""
    return {"harmonic": 0.75 * mixture, "percussive": 0.25 * mixture}


def ideal_mask(mixture: Tensor, harmonic: Tensor, percussive: Tensor) -> dict[str, Tensor]:
    """The power ratio mask that the true stems give, through librosa's default STFT."""
    stft = STFT(*IDEAL_MASK_REACH)
    mask = share(energy(stft.forward(harmonic)), energy(stft.forward(percussive)))
    steady = stft.inverse(stft.forward(mixture) * mask, mixture.shape[-1])
    return {"harmonic": steady, "percussive": mixture - steady}
