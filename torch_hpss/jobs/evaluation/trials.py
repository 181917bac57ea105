"""One song of an evaluation: reading it in blocks, and what each candidate makes of them.

A candidate that fails has its error put where its estimates would be, so that the others go on.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ...bss.checks import lacks_direction
from ...bss.spatial import SpatialSeparator
from ...datasets.estimates import Estimates
from ...datasets.parts import Parts
from ...datasets.songs import Song
from ...datasets.targets import Group
from ...evaluation.scores import IDEAL_MASK_REACH, SCALED, ideal_mask, scaled_mixture
from ...ops.blocks import spans
from ...ops.layer import Separator
from ...runs.chunks import Chunk, read_chunks
from ...runs.courier import Parcel
from ...runs.devices import Capacity
from ...runs.methods import DEFAULT_METHOD
from ...runs.separators import ChunkedSeparator, excerpt, parts_in, reach_of
from ...runs.variants import Variant
from .candidates import Candidate
from .modes import Labels, Mode

BLOCK_SAMPLES = {"cpu": 2**20, "other": 2**23}
_DEMIXING_SAMPLES = 2**25
"""A multichannel method sees all of a song up to this size: 6 minutes of stereo at 44.1 kHz."""

Estimate = dict[str, Tensor]
"""By the label of each stem, (channel, time)."""


class _Coming(NamedTuple):
    """An estimate that may still be on its way from the device."""

    parcels: list[Parcel]
    layer: Separator
    labels: Labels


class Block(NamedTuple):
    mixture: Chunk
    stems: dict[str, Chunk]
    estimates: dict[str, Estimate | _Coming | Exception]
    """For the core, by candidate."""
    capacity: Capacity
    mode: Mode

    def true_stems(self) -> dict[str, Tensor]:
        """For the core."""
        return {label: chunk.trim(chunk.samples) for label, chunk in self.stems.items()}

    def estimate(self, candidate: Candidate) -> Estimate:
        """The reference rows are worked out here, so that the device need not wait for them."""
        if candidate.source is None and candidate.label == SCALED:
            return scaled_mixture(self.mixture.trim(self.mixture.samples), self.mode.shares(self.stems))
        if candidate.source is None:
            mixture = self.mixture.around(self.mixture.core, *IDEAL_MASK_REACH)
            stems = {label: x.around(x.core, *IDEAL_MASK_REACH).samples for label, x in self.stems.items()}
            found = self.capacity.aside(ideal_mask, mixture.samples, self.mode.ideal_parts(stems))
            return {label: mixture.trim(x) for label, x in found.items()}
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

    def __init__(self, song: Song, candidates: Sequence[Candidate], mode: Mode, capacity: Capacity) -> None:
        self.mode, self.capacity, self.parts = mode, capacity, mode.open(song)
        self.rate, self.length = self.parts.mixture.rate, self.parts.mixture.length
        self.reports = {
            c.label: Report(list(self.parts.notes), {"reference": mode.files(self.parts)}) for c in candidates
        }
        self._layers: dict[str, Separator] = {}
        self._labels: dict[str, Labels] = {}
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
        """Stretches of whole one-second windows, the last with what is left."""
        budget = BLOCK_SAMPLES.get(self.capacity.device.type, BLOCK_SAMPLES["other"]) // self.parts.mixture.channels
        windows = spans(self.length // self.rate, max(budget, 4 * self._margin()) // self.rate)
        starts = [window.start * self.rate for window in windows] or [0]
        return self.mode.cores([slice(start, stop) for start, stop in zip(starts, [*starts[1:], self.length])])

    def read(self, cores: Sequence[slice]) -> Generator[Block, None, None]:
        """The song's blocks, with the estimates that other tools stored."""
        stems = {label: read_chunks(stem, cores, sum(IDEAL_MASK_REACH)) for label, stem in self.parts.stems.items()}
        stored = {label: _stored_estimates(parts, cores) for label, parts in self._stored.items()}
        for mixture in read_chunks(self.parts.mixture, cores, self._margin()):
            estimates = {label: self._next_of(label, pieces) for label, pieces in stored.items()}
            true_stems = {label: next(chunks) for label, chunks in stems.items()}
            yield Block(mixture, true_stems, {**self._failed, **estimates}, self.capacity, self.mode)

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
            report.files["estimate"] = self.mode.files(self._stored[label])
            return
        labels: Labels = list(self.mode.shares(self.parts.stems))
        if source is not None:
            layer, labels = self.mode.labelled(
                source.layer(self.rate, self.parts.mixture.channels, self.capacity.device)
            )
        report.groups, notes = self.mode.groups(self.parts.stems, list(dict.fromkeys(filter(None, labels))))
        report.notes += notes
        if source is not None:
            self._layers[label], self._labels[label] = layer, labels

    def _margin(self) -> int:
        return max(map(sum, [IDEAL_MASK_REACH, *map(reach_of, self._layers.values())]))

    def _next_of(self, label: str, pieces: Iterator[Estimate]) -> Estimate | Exception:
        try:
            return self._failed.get(label) or next(pieces)
        except Exception as error:
            return self._failed.setdefault(label, error)

    def _separator(self, label: str, layer: Separator) -> ChunkedSeparator:
        if isinstance(layer, SpatialSeparator):
            layer.callback = self.mode.watcher(layer, self.parts, self.reports[label].convergence) or layer.callback
        return ChunkedSeparator(layer, self.capacity, self._sample, self.reports[label].notes.append)


def _stored_estimates(parts: Parts, cores: Sequence[slice]) -> Iterator[Estimate]:
    for pieces in zip(*(stem.pieces(cores) for stem in parts.stems.values())):
        yield dict(zip(parts.stems, pieces))


def _labelled(labels: Labels, parts: Sequence[Tensor]) -> Estimate:
    """Parts with one label are added up, and those with none are left out."""
    estimate: Estimate = {}
    for label, part in zip(labels, parts):
        if label:
            estimate[label] = estimate[label] + part if label in estimate else part
    return estimate
