"""One song's scores: a number for each part, or the reason there is none."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..datasets.targets import Target
from ..ops.levels import energy
from ..ops.masks import share
from ..ops.stft import STFT
from .bss_eval import METRICS
from .sdr import Windows, filtered_sdr, whole_song_sdr, windowed_sdr

PARTS = ("harmonic", "percussive")
VERSION = 1
WHOLE_SONG, SI_SDR = "whole_song_SDR", "SI_SDR"
SCALED, IDEAL = "scaled mixture", "ideal mask"
SHARES = (0.75, 0.25)
"""Of the two parts in the scaled mixture."""
IDEAL_MASK_REACH = (2048, 512)
"""Its window and hop, which are also the context and stride with which chunks give the whole song's result."""


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _median(windows: Tensor) -> float | None:
    """Like museval's, it leaves out the windows that are not finite."""
    windows = windows[windows.isfinite()]
    return float(windows.quantile(0.5)) if len(windows) else None


def median_sdrs(references: Tensor, estimates: Tensor, window: int) -> list[float | None]:
    """The SDR of each (source, channel, time), for a song that is in memory."""
    return [_median(sdr) for sdr in windowed_sdr(references, estimates, window)]


@dataclass
class SongScores:
    windows: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    """Part, then metric, to one value a window."""
    whole: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """Part, then metric, to one value for the song."""
    notes: list[str] = field(default_factory=list)

    def figures(self) -> dict[str, dict[str, float | None]]:
        """By part and metric."""
        medians = {part: {name: _median(v) for name, v in metrics.items()} for part, metrics in self.windows.items()}
        return {part: x | self.whole.get(part, {}) for part, x in medians.items()}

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

    def add(self, targets: Sequence[Target], windows: Windows, energies: Tensor, ratios: Tensor | None) -> None:
        """Sources that were scored together: their windows, `whole_energies`, and any (`METRICS`, source, windows)."""
        if (sdr := windows.sdr()).isnan().all():
            sdr = windows.sdr(by_sum=False)
            self.notes.append(_why_unscored(targets, windows))
        if ratios is not None:
            ratios = torch.where(sdr.isnan(), math.nan, ratios)
        for index, name in ((index, x.name) for index, x in enumerate(targets) if x.is_reported):
            self.windows[name] = {"SDR": sdr[index]} | ({} if ratios is None else dict(zip(METRICS, ratios[:, index])))
            stands_alone = int(energies[0].count_nonzero()) == 1
            self.add_whole(
                name, {WHOLE_SONG: finite(float(whole_song_sdr(energies[:, index])))}, stands_alone=stands_alone
            )
            if sdr[index].isinf().any() and not sdr[index].isfinite().any():
                self.notes.append(f"no {name} score: the estimate equals the reference, so its SDR is infinite")

    def add_whole(self, name: str, figures: Mapping[str, float | None], *, stands_alone: bool) -> None:
        """Where a part is the whole song, the mixture is a perfect estimate, and one such song would swamp a mean."""
        self.whole.setdefault(name, {}).update(dict.fromkeys(figures) if stands_alone else figures)

    def add_unscored(self, name: str, windows: int, reason: str) -> None:
        self.windows[name], self.whole[name] = {"SDR": torch.full((windows,), math.nan)}, {WHOLE_SONG: None}
        self.notes.append(f"no {name} score: {reason}")

    def add_room(self, references: Tensor, estimates: Tensor, mixture: Tensor) -> None:
        """BSS Eval v3 SDR at the first microphone, and its improvement over the mixture's."""
        after = filtered_sdr(references[:, 0], estimates[:, 0]).cpu()
        after = after if references[:, 0].any(-1).all() else torch.full_like(after, math.nan)
        gain = after - filtered_sdr(references[:, 0], mixture[:1]).cpu()
        for index, name in enumerate(PARTS):
            self.windows[name] = {"SDR": after[index, None], "SDRi": gain[index, None]}
            if not gain[index].isfinite():
                self.notes.append(f"no {name} score: a reference or its estimate is silent")


def _why_unscored(targets: Sequence[Target], windows: Windows) -> str:
    if not windows.sdr(by_sum=False).isnan().all():
        return "the channels are in opposite phase, which museval takes for silence; SDR is from their energies"
    names = " or ".join(target.name for target in targets if target.is_reported)
    for kind, sources in zip(("reference", "estimate"), windows.silent):
        for target, silent in zip(targets, sources.all(1)):
            if silent:
                return f"no {names} score: the {target.name} {kind} is silent"
    return f"no {names} score: in every window some reference or estimate is silent"


def scaled_mixture(mixture: Tensor, shares: Mapping[str, float]) -> dict[str, Tensor]:
    """No separation at all: what any method must beat."""
    return {label: share * mixture for label, share in shares.items()}


def ideal_mask(mixture: Tensor, stems: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The power ratio masks that the true stems give, through librosa's default STFT."""
    stft = STFT(*IDEAL_MASK_REACH)
    spectrogram, energies = stft.forward(mixture), {label: energy(stft.forward(x)) for label, x in stems.items()}
    *labels, last = stems
    parts = {}
    for label in labels:
        first, *others = (x for other, x in energies.items() if other != label)
        parts[label] = stft.inverse(spectrogram * share(energies[label], sum(others, first)), mixture.shape[-1])
    return parts | {last: mixture - sum(parts.values())}
