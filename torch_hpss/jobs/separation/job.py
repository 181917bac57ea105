"""`separate`: files and folders to stems."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...audio.mp3_writing import BITRATES, bitrate_for
from ...audio.reading import open_audio
from ...audio.tags import Labels, read_labels
from ...audio.writing import FORMATS, write_stems
from ...bss.checks import check_channels, lacks_direction
from ...bss.spatial import SpatialSeparator
from ...datasets.stem_names import label_of_name
from ...host.process import on_cpu_by_default
from ...host.slow_steps import slow_step
from ...ops.blocks import spans
from ...ops.checks import HPSSError, one_of
from ...ops.layer import Separator
from ...runs.chunks import Chunk, read_chunks
from ...runs.config import SILENT_DB, SeparateSection, load_config
from ...runs.courier import Parcel
from ...runs.files import digest
from ...runs.inputs import as_paths
from ...runs.methods import DEFAULT_METHOD, Method, choose_methods
from ...runs.names import Item
from ...runs.outcome import Outcome, PathLike, Progress, UsageError
from ...runs.pipeline import Pipeline
from ...runs.run import Run, open_run
from ...runs.separators import ChunkedSeparator, excerpt, pieces_in, reach_of
from ...runs.variants import Variant
from ...runs.versions import keep_folders_version
from .clips import Clip, ClipBatcher
from .earlier import notes_on_earlier_files

LONG_SAMPLES = 2**22
"""Over all channels: 48 s of stereo at 44.1 kHz. It is the same on every device, and so are the results."""
_CHUNK_SAMPLES = {"cpu": 2**21, "other": 2**24}
_PARTS_OTHER_NAMES = {"drums": "percussive", "percussion": "percussive", "no drums": "harmonic"}
_WRITTEN_AT_ONCE = 2**17
"""Samples of a channel. A remainder or a remix of so few stays in the cache."""


@on_cpu_by_default
def separate(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    method: Method | None = None,
    options: Mapping[str, Any] | None = None,
    weights: PathLike | None = None,
    config: PathLike | Mapping[str, Any] | None = None,
    format: str | None = None,
    bitrate: int | None = None,
    only: str | None = None,
    sample_rate: int | None = None,
    channels: Sequence[int] | None = None,
    remix_db: float | None = None,
    include: str | None = None,
    device: str | torch.device | None = None,
    readers: int | None = None,
    writers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss separate`: write `harmonic.wav` and `percussive.wav` for each audio file.

    Args:
        inputs: Audio files, or folders to search.
        out: The output folder. Running again with the same one resumes.
        method: A name that `create` knows, by default "neural"; a layer, such as a wrapped model; or
            "package.module:factory", which is imported and called with `options`.
        options: The method's options.
        weights: A file from `train`, for "neural" or "learned".
        config: A YAML file, or its content as a dict. The other arguments win over it.
        format: "wav" (32-bit float, the default), "wav16", "wav24", "flac" or "mp3".
        bitrate: For "mp3", in kbit/s. By default 320, or the most that the sample rate allows.
        only: Write just this part, such as "percussive", or "drums" for the same.
        sample_rate: Resample to this first.
        channels: Use only these, counting from 1.
        remix_db: Write one remix in place of the parts, with the percussive part raised by this many dB.
            With `-inf` it is left out.
        include: In folders, take only names that match a pattern such as "mixture.*".
        device: Such as "cpu" or "cuda:1". By default a GPU if there is one.
        readers, writers: Threads that read and that write. By default one of each for a core.
        overwrite: Replace files in `out` that this package did not write.
        progress: Called with `(done, total, message)` events, possibly from another thread.

    Returns:
        An `Outcome`. A bad input does not raise, but goes into its `failures`.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> torch_hpss.save("song.wav", jobs.demo_song(8000).mixture, 8000)
        >>> jobs.separate("song.wav", "stems", method="median").done
        1
    """
    loaded = load_config(config)
    section = loaded.separate.updated(
        format=format, bitrate=bitrate, only=only, sample_rate=sample_rate, channels=channels, remix_db=remix_db
    )
    variant, *others = choose_methods(loaded, [] if method is None or method == "" else [method], options, weights)
    if others:
        raise UsageError(f"separate runs one method, but the config gives {1 + len(others)}; choose one with --method")
    section = section.updated(only=_PARTS_OTHER_NAMES.get(label_of_name(section.only or "")))
    _check_outputs(section, variant)
    with open_run(out, device=device, overwrite=overwrite, progress=progress, readers=readers, writers=writers) as run:
        notes = keep_folders_version(variant, run.ledger.entries_of("separate"))
        run.tracker.warn(*notes if run.team.rank == 0 else ())
        items = run.plan("separate", as_paths(inputs), include, variant.settings() | section.settings())
        with variant.running(), run.pipeline() as pipeline:
            _Separating(run, pipeline, variant, section).all(run.own_share(items, lambda item: [item.task]))
        run.conclude()
    return run.outcome


def _check_outputs(section: SeparateSection, variant: Variant) -> None:
    if section.bitrate is not None and section.format != "mp3":
        raise UsageError(f"bitrate is for the format mp3, and has no effect on {section.format}")
    if section.bitrate not in (None, *BITRATES):
        raise UsageError(f"bitrate must be one of {', '.join(map(str, BITRATES))} kbit/s, got {section.bitrate}")
    if section.only is not None and section.remix_db is not None:
        raise UsageError("only chooses a part, and remix_db writes one remix in place of the parts; give one of them")
    if section.only is not None:
        try:
            one_of("part", section.only, variant.parts)
        except HPSSError as error:
            raise UsageError(f"only: {error}") from error


class _File(NamedTuple):
    """What reading finds out about an input. It goes through the pipeline ahead of the samples."""

    item: Item
    layer: Separator
    rate: int
    shape: tuple[int, int]
    sha256: str
    labels: Labels
    warnings: list[str]
    sample: Tensor | None
    """All of a short file; or of a long one, the excerpt that a multichannel layer needs."""

    @property
    def is_short(self) -> bool:
        return self.shape[0] * self.shape[1] <= LONG_SAMPLES


class _Separating:
    def __init__(self, run: Run, pipeline: Pipeline, variant: Variant, section: SeparateSection) -> None:
        self.run, self.pipeline, self.variant, self.section = run, pipeline, variant, section

    def all(self, items: Sequence[Item]) -> None:
        """Short files wait to be batched. Long ones go straight through, a chunk at a time."""
        batcher = ClipBatcher[_File](self.run.capacity, self._deliver)
        for item, values in self.pipeline.read(items, self._read):
            try:
                file = next(values)
            except Exception as error:
                self.pipeline.fail(partial(self._write, item), error)
                continue
            if file.is_short:
                batcher.add(Clip(file, file.layer, file.sample))
            else:
                self.pipeline.write(partial(self._write, item), self._compute(file, values))
        batcher.flush()

    def _read(self, item: Item) -> Generator[_File | Chunk, None, None]:
        self.run.tracker.skip_if_done([item.task])
        picked = [channel - 1 for channel in self.section.channels or ()]
        source = open_audio(item.path, rate=self.section.sample_rate, channels=picked)
        layer, shape = (
            self.variant.layer(source.rate, source.channels, self.run.device),
            (source.channels, source.length),
        )
        if self.section.format == "mp3":  # refuse now, and not after the work
            bitrate_for(source.rate, source.channels, self.section.bitrate)
        labels = read_labels(item.path, 0 if picked else source.channels)
        warnings = [*source.warnings, *labels.warnings]
        file = _File(item, layer, source.rate, shape, digest(item.path), labels, warnings, None)
        if file.is_short or isinstance(layer, SpatialSeparator):
            file = file._replace(sample=(sample := excerpt(source, LONG_SAMPLES)))
            file.warnings.extend(self._check_channels(item, layer, sample))
        yield file
        if not file.is_short:
            margin, budget = sum(reach_of(layer)), _CHUNK_SAMPLES.get(self.run.device.type, _CHUNK_SAMPLES["other"])
            yield from read_chunks(source, spans(source.length, max(budget // source.channels, 4 * margin)), margin)

    def _check_channels(self, item: Item, layer: Separator, sample: Tensor) -> list[str]:
        """Refuse what a multichannel layer cannot take, and warn of what it cannot separate."""
        if not isinstance(layer, SpatialSeparator):
            return []
        try:
            check_channels(repr(self.variant.name), len(sample), pair_only=layer.pair_only)
        except HPSSError as error:
            raise HPSSError(str(error).replace("pick a pair", "pick a pair with --channels")) from error
        warning = (
            f"{item.path}: no usable spatial information, as its channels are copies or silent; "
            f"{self.variant.name!r} cannot separate it well, but --method {DEFAULT_METHOD} or --method music can"
        )
        return [warning] if lacks_direction(sample) else []

    def _deliver(self, clip: Clip[_File], parcel: Parcel | None) -> None:
        values = (
            [clip.owner._replace(sample=None), parcel]
            if parcel
            else self._compute(clip.owner, [Chunk.whole(clip.samples)])
        )
        self.pipeline.write(partial(self._write, clip.owner.item), values)

    def _compute(self, file: _File, chunks: Iterable[Chunk]) -> Iterator[_File | Parcel]:
        def warn(message: str) -> None:
            file.warnings.append(f"{file.item.path}: {message}")

        separator = ChunkedSeparator(file.layer, self.run.capacity, file.sample, warn)
        yield file._replace(sample=None)
        for chunk in chunks:
            with slow_step(f"separating {file.item.path}"):
                parcels = separator.start(chunk)
            self.run.tracker.advance([file.item.task], chunk.core.stop / file.shape[1])
            yield from parcels

    def _write(self, item: Item, values: Iterator[Any]) -> None:
        with self.run.tracker.attempt(item.task, item.path) as stage:
            file: _File = next(values)
            names, form = file.layer.result._fields, self.section.format
            values = pieces_in(values, file.layer, _WRITTEN_AT_ONCE)
            if self.section.remix_db is not None:
                lift = 10 ** (self.section.remix_db / 20) if self.section.remix_db > SILENT_DB else 0.0
                names, values = ["remix"], ([sum((parts[0], *parts[2:]), lift * parts[1])] for parts in values)
            wanted = {x: f"{item.task.name}/{x}{FORMATS[form].suffix}" for x in names if self.section.only in (None, x)}
            paths = [stage.path(wanted[name]) if name in wanted else None for name in names]
            extras: dict[str, Any] = {"tags": file.labels.tags, "mask": file.labels.speakers}
            gain = write_stems(paths, values, file.rate, file.shape, form, **extras, bitrate=self.section.bitrate)
            if gain < 1:
                file.warnings.append(f"{item.path}: its stems were scaled by {gain:.3f} so as not to clip")
            stage.result.update(sample_rate=file.rate, channels=file.shape[0], samples=file.shape[1], gain=gain)
            stage.result.update(sha256=file.sha256, warnings=file.warnings)
            self.run.tracker.warn(*file.warnings, *notes_on_earlier_files(self.run.ledger, item.task, wanted.values()))
