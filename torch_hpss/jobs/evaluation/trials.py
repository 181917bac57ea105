"""One song of an evaluation: reading it in blocks, and what each candidate makes of them.

A candidate that fails has its error put where its estimates would be, so that the others go on.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...bss.checks import lacks_direction
from ...bss.demixing import Demixing
from ...bss.spatial import SpatialSeparator
from ...datasets.estimates import Estimates
from ...datasets.parts import Parts
from ...datasets.songs import Song
from ...datasets.stem_names import DRUMS, HARMONIC, VOCALS
from ...datasets.targets import Group, groups_of_parts, groups_of_stems
from ...evaluation.scores import IDEAL_MASK_REACH, SCALED, ideal_mask, scaled_mixture
from ...evaluation.sdr import filtered_sdr
from ...models.wrapping import by_source
from ...ops.blocks import spans
from ...ops.layer import Separator
from ...runs.chunks import Chunk, read_chunks
from ...runs.config import EvaluateSection
from ...runs.courier import Parcel
from ...runs.devices import Capacity
from ...runs.methods import DEFAULT_METHOD
from ...runs.separators import ChunkedSeparator, excerpt, parts_in, reach_of
from ...runs.variants import Variant
from .candidates import Candidate
from .room import Room

BLOCK_SAMPLES = {"cpu": 2**20, "other": 2**23}
_DEMIXING_SAMPLES = 2**25
"""A multichannel method sees all of a song up to this size: 6 minutes of stereo at 44.1 kHz."""

Estimate = dict[str, Tensor]
"""By the label of each stem, (channel, time)."""
_LABELS = {"harmonic": HARMONIC, "percussive": DRUMS, "vocal": VOCALS}
"""Of the parts that our layers give. A residual counts for none."""
_TWO_PARTS = [HARMONIC, DRUMS]


class _Coming(NamedTuple):
    """An estimate that may still be on its way from the device."""

    parcels: list[Parcel]
    layer: Separator
    labels: Sequence[str | None]


class Block(NamedTuple):
    mixture: Chunk
    stems: dict[str, Chunk]
    estimates: dict[str, Estimate | _Coming | Exception]
    """For the core, by candidate."""
    capacity: Capacity

    def true_stems(self) -> dict[str, Tensor]:
        """For the core."""
        return {label: chunk.trim(chunk.samples) for label, chunk in self.stems.items()}

    def estimate(self, candidate: Candidate, of_stems: bool) -> Estimate:
        """The reference rows are worked out here, so that the device need not wait for them."""
        if candidate.source is None and candidate.label == SCALED:
            labels = list(self.stems) if of_stems else _TWO_PARTS
            return scaled_mixture(self.mixture.trim(self.mixture.samples), labels, evenly=of_stems)
        if candidate.source is None:
            mixture = self.mixture.around(self.mixture.core, *IDEAL_MASK_REACH)
            stems = {label: x.around(x.core, *IDEAL_MASK_REACH).samples for label, x in self.stems.items()}
            if not of_stems:
                drums = stems.pop(DRUMS)
                stems = {HARMONIC: torch.stack(list(stems.values())).sum(0), DRUMS: drums}
            return {
                label: mixture.trim(x) for label, x in self.capacity.aside(ideal_mask, mixture.samples, stems).items()
            }
        if isinstance(estimate := self.estimates[candidate.label], Exception):
            raise estimate
        if isinstance(estimate, _Coming):
            return _labelled(estimate.labels, parts_in(estimate.parcels, estimate.layer))
        return estimate


@dataclass
class Report:
    """What there is to say about one candidate on one song, besides its scores."""

    notes: list[str]
    files: dict[str, dict[str, list[str]]]
    """For "reference" and for "estimate", the files that made each part."""
    groups: list[Group] = field(default_factory=list)
    """What is scored against what."""
    convergence: list[list[float]] = field(default_factory=list)


class Trial:
    """Made by a reader thread, since opening a song may decode it."""

    def __init__(
        self,
        song: Song,
        candidates: Sequence[Candidate],
        section: EvaluateSection,
        room: Room | None,
        capacity: Capacity,
    ) -> None:
        self._room, self.capacity, self._of_stems = room, capacity, section.stems
        opened = song.open(room.section.sample_rate if room else section.sample_rate, by_name=section.stems)
        self.parts = room.record(opened) if room else opened
        self.rate, self.length = self.parts.mixture.rate, self.parts.mixture.length
        self.reports = {
            c.label: Report(list(self.parts.notes), {"reference": self._files(self.parts)}) for c in candidates
        }
        self._layers: dict[str, Separator] = {}
        self._labels: dict[str, Sequence[str | None]] = {}
        """For each layer, the stem that each of its parts stands for."""
        self._stored: dict[str, Parts] = {}
        self._failed: dict[str, Exception] = {}
        for label, source, _ in candidates:
            try:
                self._enter(label, source, song)
            except Exception as error:
                self._failed[label] = error
        spatial = [label for label, layer in self._layers.items() if isinstance(layer, SpatialSeparator)]
        self._sample = excerpt(self.parts.mixture, _DEMIXING_SAMPLES) if spatial else None
        if self._sample is not None and len(self._sample) > 1 and lacks_direction(self._sample):
            note = f"no usable spatial information: the channels are copies or silent; {DEFAULT_METHOD!r} suits it"
            for label in spatial:
                self.reports[label].notes.append(note)

    def cores(self) -> list[slice]:
        """Stretches of whole one-second windows, the last with what is left. A room's measure takes all at once."""
        budget = BLOCK_SAMPLES.get(self.capacity.device.type, BLOCK_SAMPLES["other"]) // self.parts.mixture.channels
        windows = spans(self.length // self.rate, max(budget, 4 * self._margin()) // self.rate)
        starts = [0] if self._room or not windows else [window.start * self.rate for window in windows]
        return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], self.length])]

    def read(self, cores: Sequence[slice]) -> Generator[Block, None, None]:
        """The song's blocks, with the estimates that other tools stored."""
        stems = {label: read_chunks(stem, cores, sum(IDEAL_MASK_REACH)) for label, stem in self.parts.stems.items()}
        stored = {label: _stored_estimates(parts, cores) for label, parts in self._stored.items()}
        for mixture in read_chunks(self.parts.mixture, cores, self._margin()):
            estimates = {label: self._next_of(label, pieces) for label, pieces in stored.items()}
            true_stems = {label: next(chunks) for label, chunks in stems.items()}
            yield Block(mixture, true_stems, {**self._failed, **estimates}, self.capacity)

    def separate(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """`blocks`, with the estimates of our own methods added."""
        separators: dict[str, ChunkedSeparator] = {}
        failed: dict[str, Exception] = {}
        for block in blocks:
            for label, layer in self._layers.items():
                try:
                    if label not in failed:
                        separators[label] = separators.get(label) or self._separator(label, layer)
                        block.estimates[label] = _Coming(
                            separators[label].start(block.mixture), layer, self._labels[label]
                        )
                except Exception as error:
                    failed[label] = error.with_traceback(None)  # which would hold the device's memory
            block.estimates.update(failed)
            yield block

    def _enter(self, label: str, source: Variant | Estimates | None, song: Song) -> None:
        report = self.reports[label]
        if isinstance(source, Estimates):
            self._stored[label], report.groups = source.open(song.name, self.parts)
            report.notes += self._stored[label].notes
            report.files["estimate"] = self._files(self._stored[label])
            return
        labels: Sequence[str | None] = list(self.parts.stems) if self._of_stems else _TWO_PARTS
        if source is not None:
            layer = source.layer(self.rate, self.parts.mixture.channels, self.capacity.device)
            labels = [_LABELS.get(part) for part in layer.result._fields]
            if self._of_stems:  # without sources of its own, a method gives the drums and the rest
                labels = [HARMONIC if x == VOCALS else x for x in labels]
                layer, labels = by_source(layer) or (layer, labels)
        estimated = list(dict.fromkeys(filter(None, labels)))
        if self._of_stems:
            report.groups, notes = groups_of_stems(self.parts.stems, estimated)
            report.notes += notes
        else:
            report.groups = groups_of_parts(self.parts.stems, estimated)
        if source is not None:
            self._layers[label], self._labels[label] = layer, labels

    def _files(self, parts: Parts) -> dict[str, list[str]]:
        return parts.files if self._of_stems else parts.by_part()

    def _margin(self) -> int:
        return max(map(sum, [IDEAL_MASK_REACH, *map(reach_of, self._layers.values())]))

    def _next_of(self, label: str, pieces: Iterator[Estimate]) -> Estimate | Exception:
        try:
            return self._failed.get(label) or next(pieces)
        except Exception as error:
            return self._failed.setdefault(label, error)

    def _separator(self, label: str, layer: Separator) -> ChunkedSeparator:
        if isinstance(layer, SpatialSeparator):
            layer.callback = self._convergence_recorder(layer, self.reports[label].convergence) or layer.callback
        return ChunkedSeparator(layer, self.capacity, self._sample, self.reports[label].notes.append)

    def _convergence_recorder(self, layer: SpatialSeparator, curve: list[list[float]]) -> Any:
        if not (every := self._room and self._room.section.convergence_every):
            return None
        mixture = self.parts.mixture.read()
        truth = torch.stack([self.parts.harmonic.read()[0], self.parts.percussive.read()[0]])

        def record(index: int, demixing: Demixing) -> None:
            if index == 0 or (index + 1) % every == 0:
                parts = torch.stack(layer.demix(mixture.to(self.capacity.device), demixing)).cpu()[:, 0]
                if (gain := filtered_sdr(truth, parts) - filtered_sdr(truth, mixture[:1])).isfinite().all():
                    curve.append([index + 1, float(gain.mean())])

        return record


def _stored_estimates(parts: Parts, cores: Sequence[slice]) -> Iterator[Estimate]:
    for pieces in zip(*(stem.pieces(cores) for stem in parts.stems.values())):
        yield dict(zip(parts.stems, pieces))


def _labelled(labels: Sequence[str | None], parts: Sequence[Tensor]) -> Estimate:
    """Parts with one label are added up, and those with none are left out."""
    estimate: Estimate = {}
    for label, part in zip(labels, parts):
        if label:
            estimate[label] = estimate[label] + part if label in estimate else part
    return estimate
