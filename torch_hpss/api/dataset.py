"""Songs with stems as a PyTorch dataset."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from ..datasets.parts import Parts
from ..datasets.songs import survey
from ..formats.places import as_place
from ..host.process import on_cpu_by_default
from ..host.warnings import warn
from ..ops import checks
from ..ops.checks import HPSSError


class StemExample(NamedTuple):
    """One item of a `StemDataset`. Its three waveforms are float32, (channel, time)."""

    mixture: Tensor
    harmonic: Tensor
    percussive: Tensor
    sample_rate: int
    name: str


class StemBatch(NamedTuple):
    """What `StemDataset.collate` gives. Its three waveforms are (batch, channel, time), with zeros past `lengths`."""

    mixture: Tensor
    harmonic: Tensor
    percussive: Tensor
    lengths: Tensor
    sample_rate: int
    names: list[str]


class StemDataset(Dataset[StemExample]):
    """Each song's mixture and its two true parts, from any layout that `torch-hpss evaluate` reads.

    Stems are chosen and checked against the mixture as `evaluate` does it. A song that fails raises `HPSSError`
    when it is asked for, and a doubt gives a warning. So does each song that is left out: one behind a dead link,
    or one of MoisesDB or Slakh that has no drums. A crop of WAV or FLAC is read in place, but a lossy file, or
    a compressed member of a zip, is decoded whole every time. Convert or unpack those before a long training run.

    Args:
        root: MUSDB18, MUSDB18-HQ, DSD100, MoisesDB, Slakh, or a folder of folders of stems; or a zip of one.
        subset: "train", "valid" or "test", for a dataset that has such folders. By default all songs.
        sample_rate: Resample to this. By default each song keeps its own rate.
        seconds: Give a crop this long, from a new place each time, drawn with torch's generator. A shorter song
            comes whole. By default every song does.

    Returns:
        For each index, `StemExample(mixture, harmonic, percussive, sample_rate, name)`, with waveforms of
        shape (channel, time).

    Examples:
        >>> import torch, torch_hpss
        >>> for name, stem in torch_hpss.jobs.demo_song(8000, seconds=3).stems.items():
        ...     torch_hpss.save(f"songs/first/{name}.wav", stem, 8000)
        >>> dataset = torch_hpss.StemDataset("songs", seconds=2)
        >>> batch = next(iter(torch.utils.data.DataLoader(dataset, batch_size=4, collate_fn=dataset.collate)))
        >>> batch.mixture.shape, batch.lengths
        (torch.Size([1, 1, 16000]), tensor([16000]))
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        *,
        subset: str | None = None,
        sample_rate: int | None = None,
        seconds: float | None = None,
    ) -> None:
        self._rate = None if sample_rate is None else checks.rate(sample_rate)
        self._seconds = None if seconds is None else float(checks.number("seconds", seconds))
        self._songs = survey(as_place(root), subset).present(warn)
        self._opened: dict[int, Parts] = {}
        self._heard: set[int] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_heard": set()} | state)

    def __len__(self) -> int:
        return len(self._songs)

    @on_cpu_by_default
    def __getitem__(self, index: int) -> StemExample:
        song, parts = self._songs[index], self._open(index)
        rate, length = parts.mixture.rate, parts.mixture.length
        size = length if self._seconds is None else min(length, max(1, round(self._seconds * rate)))
        start = int(torch.randint(length - size + 1, ())) if size < length else 0
        sources = (parts.mixture, parts.harmonic, parts.percussive)
        mixture, harmonic, percussive = (source.read(slice(start, start + size)).contiguous() for source in sources)
        return StemExample(mixture, harmonic, percussive, rate, song.name)

    @staticmethod
    def collate(examples: Sequence[StemExample]) -> StemBatch:
        """The `collate_fn` for a `DataLoader`. It pads to the longest item, and copies mono ones to every channel.

        Args:
            examples: Items of one sample rate.

        Returns:
            `StemBatch(mixture, harmonic, percussive, lengths, sample_rate, names)`. The waveforms are
            (batch, channel, time) and `lengths` is (batch,), ready for `layer(batch.mixture, batch.lengths)`.
        """
        widest = max(examples, key=lambda example: len(example.mixture))
        channels, lengths = len(widest.mixture), [example.mixture.shape[1] for example in examples]
        for example in examples:
            if example.sample_rate != widest.sample_rate:
                raise HPSSError(
                    f"{example.name} and {widest.name} differ in sample rate; give the dataset a sample_rate"
                )
            if len(example.mixture) not in (1, channels):
                raise HPSSError(f"{example.name} has {len(example.mixture)} channels, but {widest.name} has {channels}")

        def stacked(field: str) -> Tensor:
            waveforms = (getattr(example, field).expand(channels, -1) for example in examples)
            return torch.stack([pad(x, (0, max(lengths) - x.shape[1])) for x in waveforms])

        names = [example.name for example in examples]
        mixture, harmonic, percussive = map(stacked, ("mixture", "harmonic", "percussive"))
        return StemBatch(mixture, harmonic, percussive, torch.tensor(lengths, device="cpu"), widest.sample_rate, names)

    def _open(self, index: int) -> Parts:
        """Songs that are read in place are checked once. A decoded one is too large to keep."""
        if index in self._opened:
            return self._opened[index]
        parts = self._songs[index].open(self._rate, listen=index not in self._heard)
        self._heard.add(index)
        for note in parts.notes:
            warn(f"{self._songs[index].name}: {note}")
        if not any(source.lossy for source in (parts.mixture, *parts.stems.values())):
            self._opened[index] = parts
        return parts
