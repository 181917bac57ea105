"""What an evaluation scores: the two parts, each stem by its name, or the two parts in a room."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ...audio.sources import Source
from ...bss.demixing import Demixing
from ...bss.spatial import Callback, SpatialSeparator
from ...datasets.parts import Parts
from ...datasets.songs import Song
from ...datasets.stem_names import DRUMS, HARMONIC, VOCALS
from ...datasets.targets import Group, groups_of_parts, groups_of_stems
from ...evaluation.scores import SHARES
from ...evaluation.sdr import filtered_sdr
from ...models.wrapping import by_source
from ...ops.layer import Separator
from ...runs.config import EvaluateSection, RoomSection
from ...runs.devices import Capacity
from ...runs.outcome import UsageError
from ...runs.variants import Variant
from .extras import Bands, Extra, Own, ScaleInvariant
from .measures import BssEval, Museval, Sdr, SdrImprovement
from .own_metrics import OwnMetric
from .room import Room

Labels = Sequence[str | None]
"""For each of a layer's results, the stem that it stands for."""
_LABELS = {"harmonic": HARMONIC, "percussive": DRUMS, "vocal": VOCALS}
"""Of the parts that our layers give. A residual counts for none."""


class Mode:
    """The harmonic and the percussive part, which the other modes start from."""

    by_name = False
    """Whether a dataset's stems keep their own names."""
    metric = "SDR"
    channels = slice(None)
    """Those that the `extras` score."""
    own_metrics: Sequence[OwnMetric] = ()

    def __init__(self, section: EvaluateSection) -> None:
        self.section = section
        self.measure: type[Sdr] = Museval if section.museval else BssEval if section.bss_eval else Sdr

    def open(self, song: Song) -> Parts:
        return song.open(self.section.sample_rate, by_name=self.by_name)

    def extras(self, mixture: Source, capacity: Capacity) -> list[Extra]:
        """For one group of targets."""
        bands = [Bands(mixture.rate, mixture.length, capacity)] if self.section.bands else []
        return [ScaleInvariant(capacity), *bands, *([Own(self.own_metrics, mixture.rate)] if self.own_metrics else [])]

    def files(self, parts: Parts) -> dict[str, list[str]]:
        """Those that made each target."""
        return parts.by_part()

    def shares(self, stems: Collection[str]) -> dict[str, float]:
        """The estimates that a reference row makes, each with its share in the scaled mixture."""
        return dict(zip((HARMONIC, DRUMS), SHARES))

    def ideal_parts(self, stems: dict[str, Tensor]) -> dict[str, Tensor]:
        """What the ideal mask tells apart."""
        return {HARMONIC: torch.stack([x for label, x in stems.items() if label != DRUMS]).sum(0), DRUMS: stems[DRUMS]}

    def labelled(self, layer: Separator) -> tuple[Separator, Labels]:
        """What to run for a method."""
        return layer, [_LABELS.get(part) for part in layer.result._fields]

    def settings(self, variant: Variant) -> dict[str, Any]:
        """All that decides a method's scores."""
        return variant.settings()

    def groups(self, references: Collection[str], estimates: Collection[str]) -> tuple[list[Group], list[str]]:
        """What is scored against what, and notes on that."""
        return groups_of_parts(references, estimates), []

    def scored(self, energies: Tensor) -> Sequence[int]:
        """Which targets of a group to score, given their references' energies."""
        return range(len(energies))

    def cores(self, blocks: list[slice]) -> list[slice]:
        """The stretches of a song to take at once, from those that the memory allows."""
        return blocks

    def window_seconds(self, parts: Parts) -> float:
        return 1.0

    def watcher(self, layer: SpatialSeparator, parts: Parts, curve: list[list[float]]) -> Callback | None:
        """Any callback that adds to a method's `curve` of convergence."""
        return None


class ByStems(Mode):
    by_name = True

    def files(self, parts: Parts) -> dict[str, list[str]]:
        return parts.files

    def shares(self, stems: Collection[str]) -> dict[str, float]:
        return dict.fromkeys(stems, 1 / len(stems))

    def ideal_parts(self, stems: dict[str, Tensor]) -> dict[str, Tensor]:
        return stems

    def labelled(self, layer: Separator) -> tuple[Separator, Labels]:
        """Without sources of its own, a method gives the drums and the rest."""
        return by_source(layer) or (layer, [HARMONIC if x == VOCALS else x for x in super().labelled(layer)[1]])

    def settings(self, variant: Variant) -> dict[str, Any]:
        """A model's fingerprint leaves out the names of its sources, which decide only the scores of stems."""
        sources = None if variant.own is None else by_source(variant.own)
        return variant.settings() | ({"sources": sources[1]} if sources else {})

    def groups(self, references: Collection[str], estimates: Collection[str]) -> tuple[list[Group], list[str]]:
        return groups_of_stems(references, estimates)

    def scored(self, energies: Tensor) -> Sequence[int]:
        """One silent stem would leave all the others without a score."""
        return [index for index, energy in enumerate(energies) if energy > 0]


class InRoom(Mode):
    """Its measure takes the whole recording as one window."""

    metric, channels = "SDRi", slice(1)

    def __init__(self, section: EvaluateSection, room: RoomSection) -> None:
        self.section, self.measure, self._room = section, SdrImprovement, Room(room)

    def open(self, song: Song) -> Parts:
        return self._room.record(song.open(self._room.section.sample_rate))

    def cores(self, blocks: list[slice]) -> list[slice]:
        return [slice(0, blocks[-1].stop)]

    def window_seconds(self, parts: Parts) -> float:
        return parts.mixture.length / parts.mixture.rate

    def watcher(self, layer: SpatialSeparator, parts: Parts, curve: list[list[float]]) -> Callback | None:
        if not (every := self._room.section.convergence_every):
            return None
        mixture, truth = parts.mixture.read(), torch.stack([parts.harmonic.read()[0], parts.percussive.read()[0]])

        def record(index: int, demixing: Demixing) -> None:
            if index == 0 or (index + 1) % every == 0:
                found = torch.stack(layer.demix(mixture.to(demixing.matrices.device), demixing)).cpu()[:, 0]
                if (gain := filtered_sdr(truth, found) - filtered_sdr(truth, mixture[:1])).isfinite().all():
                    curve.append([index + 1, float(gain.mean())])

        return record


def mode_of(section: EvaluateSection, own_metrics: Sequence[OwnMetric]) -> Mode:
    if section.room and (section.bss_eval or section.sample_rate or section.stems):
        raise UsageError("bss_eval, sample_rate and stems have no effect in a room, which has its own measure and rate")
    if section.stems and section.energy_shares:
        raise UsageError("energy_shares is of the percussive part, so it has no effect with stems")
    mode = InRoom(section, section.room) if section.room else ByStems(section) if section.stems else Mode(section)
    mode.own_metrics = own_metrics
    return mode
