"""`separate`: files, folders and shards to stems."""

import re
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..audio.mp3_writing import BITRATES, bitrate_for
from ..audio.origins import Origin
from ..audio.reading import open_audio
from ..audio.tags import Labels, read_labels
from ..audio.writing import FORMATS, write_stems
from ..bss.checks import check_channels, lacks_direction
from ..bss.spatial import SpatialSeparator
from ..datasets.stem_names import label_of_name
from ..formats.places import is_url
from ..host.process import on_cpu_by_default
from ..host.slow_steps import slow_step
from ..ops.blocks import spans
from ..ops.checks import HPSSError, one_of
from ..ops.layer import Separator
from ..runs.chunks import Chunk, read_chunks
from ..runs.clip_job import ClipJob
from ..runs.clips import Clip, Results
from ..runs.config import SILENT_DB, SeparateSection, load_config
from ..runs.courier import Parcel
from ..runs.inputs import as_paths
from ..runs.methods import DEFAULT_METHOD, Method, choose_method
from ..runs.outcome import Outcome, PathLike, Progress, UsageError
from ..runs.run import Run, open_run, output_place
from ..runs.separators import ChunkedSeparator, excerpt, pieces_in, reach_of
from ..runs.variants import Variant
from ..runs.versions import keep_folders_version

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
    pack: str | None = None,
    audio: str | None = None,
    page: bool = False,
    include: str | None = None,
    device: str | torch.device | None = None,
    readers: int | None = None,
    writers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss separate`: write `harmonic.wav` and `percussive.wav` for each clip.

    Args:
        inputs: Audio files, folders, zips, tars or Parquet files, as paths or URLs. Brace patterns are expanded.
        out: The output folder, or a URL. Running again with the same one resumes.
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
        pack: "tar" or "parquet": put the results of loose files and zips into shards of that format.
        audio: For shards that hold several sounds for each clip: the column to take, or the member's extension.
        page: Also write `index.html`, which plays the stems in a browser. Later runs keep it up to date.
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
    variant, paths = choose_method("separate", loaded, method, options, weights), as_paths(inputs)
    section = section.updated(only=_PARTS_OTHER_NAMES.get(label_of_name(section.only or "")), pack=pack, audio=audio)
    _check_outputs(section, variant)
    if page and (section.pack or is_url(output_place(out))):
        raise UsageError("page plays loose stems in a local folder, so it does not go with pack or with a URL")
    with open_run(out, device=device, overwrite=overwrite, progress=progress, readers=readers, writers=writers) as run:
        notes = keep_folders_version(variant, run.ledger.entries_of("separate"))
        run.tracker.warn(*notes if run.team.rank == 0 else ())
        settings = variant.settings() | section.settings()
        with variant.running():
            tasks = _Separating(run, variant, section).do(paths, include, section, settings)
        page = page or any(
            entry["owned"] and run.ledger.journal.holds(entry["name"]) for entry in run.ledger.entries_of("page")
        )
        run.conclude(tasks, partial(_write_page, run) if page else None, "drawing the page")
    return run.outcome


def _write_page(run: Run) -> dict[str, Any]:
    from .stem_page import write_page  # it loads Matplotlib, which takes a while

    return write_page(run, _Separating.name)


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


class _Opened(NamedTuple):
    layer: Separator
    rate: int
    shape: tuple[int, int]
    labels: Labels
    warnings: list[str]


class _Separating(ClipJob[_Opened]):
    name = "separate"

    def __init__(self, run: Run, variant: Variant, section: SeparateSection) -> None:
        super().__init__(run, variant)
        self.section = section
        names = variant.parts if section.remix_db is None else ["remix"]
        self.columns = {name: FORMATS[section.format].suffix for name in names if section.only in (None, name)}

    def read(self, clip: Clip, origin: Origin) -> Generator[Any, None, None]:
        """A long clip's chunks follow the excerpt on which a multichannel layer estimates its demixing."""
        picked = [channel - 1 for channel in self.section.channels or ()]
        source = open_audio(origin, rate=self.section.sample_rate, channels=picked, whole=True)
        layer = self.variant.layer(source.rate, source.channels, self.run.device)
        if self.section.format == "mp3":  # refuse now, and not after the work
            bitrate_for(source.rate, source.channels, self.section.bitrate)
        labels = read_labels(origin, 0 if picked else source.channels)
        is_short = source.channels * source.length <= LONG_SAMPLES
        sample = excerpt(source, LONG_SAMPLES) if is_short or isinstance(layer, SpatialSeparator) else None
        warnings = [*source.warnings, *labels.warnings, *self._check_channels(clip, layer, sample)]
        opened = _Opened(layer, source.rate, (source.channels, source.length), labels, warnings)
        yield opened, sample if is_short else None
        if not is_short:
            yield sample
            margin, budget = sum(reach_of(layer)), _CHUNK_SAMPLES.get(self.run.device.type, _CHUNK_SAMPLES["other"])
            yield from read_chunks(source, spans(source.length, max(budget // source.channels, 4 * margin)), margin)

    def _check_channels(self, clip: Clip, layer: Separator, sample: Tensor | None) -> list[str]:
        """Refuse what a multichannel layer cannot take, and warn of what it cannot separate."""
        if sample is None or not isinstance(layer, SpatialSeparator):
            return []
        try:
            check_channels(repr(self.variant.name), len(sample), layer.most_channels)
        except HPSSError as error:
            raise HPSSError(re.sub("pick (a pair|some)", r"\g<0> with --channels", str(error))) from error
        warning = (
            f"{clip}: no usable spatial information, as its channels are copies or silent; "
            f"{self.variant.name!r} cannot separate it well, but --method {DEFAULT_METHOD} or --method music can"
        )
        return [warning] if lacks_direction(sample) else []

    def compute_batch(self, layer: Separator, batch: Tensor, clips: Sequence[Tensor]) -> list[Parcel]:
        lengths = [clip.shape[1] for clip in clips]
        ends = lengths if lengths[-1] < lengths[0] else None
        parcel = self.run.capacity.courier.run(lambda samples: layer(samples, ends), batch)
        return [parcel._replace(mixture=x, place=(row, slice(None), slice(x.shape[1]))) for row, x in enumerate(clips)]

    def compute_alone(
        self, clip: Clip, opened: _Opened, samples: Tensor | None, chunks: Iterator[Any]
    ) -> Iterator[Parcel]:
        def warn(message: str) -> None:
            opened.warnings.append(f"{clip}: {message}")

        separator = ChunkedSeparator(opened.layer, self.run.capacity, next(chunks, samples), warn)
        for chunk in chunks if samples is None else [Chunk.whole(samples)]:
            with slow_step(f"separating {clip}"):
                parcels = separator.start(chunk)
            clip.advance(chunk.core.stop / opened.shape[1])
            yield from parcels

    def write(self, clip: Clip, opened: _Opened, values: Iterator[Parcel], results: Results) -> None:
        names, section = opened.layer.result._fields, self.section
        pieces: Iterable[Any] = pieces_in(values, opened.layer, _WRITTEN_AT_ONCE)
        if section.remix_db is not None:
            lift = 10 ** (section.remix_db / 20) if section.remix_db > SILENT_DB else 0.0
            names, pieces = ["remix"], ([sum((parts[0], *parts[2:]), lift * parts[1])] for parts in pieces)
        paths = [results.path(name, FORMATS[section.format].suffix) if name in self.columns else None for name in names]
        extras: dict[str, Any] = {
            "tags": opened.labels.tags,
            "mask": opened.labels.speakers,
            "bitrate": section.bitrate,
        }
        gain = write_stems(paths, pieces, opened.rate, opened.shape, section.format, **extras)
        results.warnings = opened.warnings
        if gain < 1:
            results.warnings.append(f"{clip}: its stems were scaled by {gain:.3f} so as not to clip")
        results.facts = {
            "sample_rate": opened.rate,
            "channels": opened.shape[0],
            "samples": opened.shape[1],
            "gain": gain,
        }
