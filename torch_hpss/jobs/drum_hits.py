"""`drums`: files and folders to drum hits, and their scores where there are annotations."""

import json
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import torch

from ..audio.reading import open_audio
from ..audio.sources import Source
from ..audio.writing import write_stems
from ..datasets.annotation_files import AnnotationFiles
from ..datasets.annotations import read_annotations
from ..drums.candidates import Hits
from ..drums.detector import DrumDetector, join_sections
from ..drums.neural.hits import LATEST_VERSION
from ..drums.seeds import DRUMS
from ..evaluation.onsets import drum_scores
from ..formats.manifest import settings_if_done
from ..formats.midi import clicks, write_midi
from ..formats.places import Place, as_place
from ..formats.text import write_csv
from ..host.process import on_cpu_by_default
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from ..runs.chunks import Chunk, read_chunks, within_memory
from ..runs.files import digest
from ..runs.inputs import as_paths
from ..runs.ledger import Task
from ..runs.names import Item
from ..runs.outcome import Outcome, PathLike, Progress, UsageError, explain
from ..runs.run import Run, open_run
from ..runs.staging import publish
from ..runs.stamps import stamp
from ..runs.versions import version_for_folder

_PICTURE_SECONDS, _SEED_SECONDS = 30, 5
_SLOWEST_TEMPO, _FASTEST_TEMPO = 20, 999
_IN_MANIFEST = {"default": "neural", "adaptive": "default"}
"""Released manifests say "default" where they mean what is now "adaptive"."""
_DRAWING = threading.Lock()  # Matplotlib is not thread-safe


@on_cpu_by_default
def drums(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    method: str = "default",
    extra_drums: str | Iterable[str] = (),
    version: int | None = None,
    seeds: Mapping[str, PathLike] | None = None,
    annotations: PathLike | None = None,
    midi: bool = False,
    tempo: float | None = None,
    clicks: bool = False,
    picture: bool = False,
    include: str | None = None,
    device: str | torch.device | None = None,
    readers: int | None = None,
    writers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss drums`: write `onsets.csv`, with the time of each drum hit, for each audio file.

    Args:
        inputs: Audio files, or folders to search.
        out: The output folder. Running again with the same one resumes.
        method, extra_drums: As in `DrumDetector`.
        version: Of the network. By default the one that `out` was begun with, or else the latest.
        seeds: For any of the drums, a file with one hit of it.
        annotations: A file of true onsets, or a folder of them, to score against.
        midi, clicks, picture: Also write `drums.mid`, `clicks.wav` or `hits.png`.
        tempo: Write `drums.mid` with this many beats a minute, so that it lines up in a project of that tempo.
        include: In folders, take only names that match a pattern such as "mixture.*".
        device: Such as "cpu" or "cuda:1". By default a GPU if there is one.
        readers, writers: Threads that read and that write. By default one of each for a core.
        overwrite: Replace files in `out` that this package did not write.
        progress: Called with `(done, total, message)` events, possibly from another thread.

    Returns:
        An `Outcome`. With `annotations`, its `summary` is what `scores.json` holds.

    Examples:
        >>> import torch_hpss
        >>> from torch_hpss import jobs
        >>> torch_hpss.save("song.wav", jobs.demo_song(8000).mixture, 8000)
        >>> jobs.drums("song.wav", "hits").hits["kick"] > 0
        True
    """
    seed_files, paths = {drum: Path(path) for drum, path in (seeds or {}).items()}, as_paths(inputs)
    try:
        asked = _detector(44100, seed_files, method=method, extra_drums=extra_drums, version=version)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    names = list(asked.seeds)
    if tempo is not None and not (isinstance(tempo, int | float) and _SLOWEST_TEMPO <= tempo <= _FASTEST_TEMPO):
        raise UsageError(f"tempo must be from {_SLOWEST_TEMPO} to {_FASTEST_TEMPO} beats a minute, got {tempo!r}")
    if annotations is not None and not as_place(annotations).is_dir():
        if not as_place(annotations).exists():
            raise UsageError(f"{annotations}: no such annotation file or folder")
        if len(paths) != 1 or paths[0].is_dir():
            raise UsageError(f"{annotations}: one annotation file goes with one audio file; give a folder for more")
    settings: dict[str, Any] = {"method": _IN_MANIFEST.get(asked.method, asked.method), "midi": midi or bool(tempo)}
    settings |= {"clicks": clicks, "picture": picture, "seeds": dict(zip(seed_files, stamp(seed_files.values())))}
    # Settings that are not in use are left out, so that the folders of releases that lacked them still resume.
    settings |= {key: x for key, x in {"extra_drums": names[len(DRUMS) :], "tempo": tempo}.items() if x}

    with open_run(out, device=device, overwrite=overwrite, progress=progress, readers=readers, writers=writers) as run:
        if asked.version:
            settings["version"] = _version(run, asked.version if "extra_drums" in settings else version)
        make = partial(_detector, seeds=seed_files, method=method, extra_drums=names, version=settings.get("version"))
        read = partial(_read, run, cache(make))
        items = run.plan("drums", paths, include, settings)
        with run.pipeline() as pipeline:
            for item, values in pipeline.read(run.own_share(items, lambda item: [item.task]), read):
                pipeline.write(partial(_write, run, item), _detect(run, item, values))
        score = (
            None
            if annotations is None
            else partial(_score, run, _within_zips(items, paths), names, as_place(annotations))
        )
        run.conclude([item.task for item in items], score)
        run.ledger.journal.refresh()
        counts = [run.ledger.result(item.task)["hits"] for item in items if run.ledger.is_done(item.task)]
        run.outcome.hits = {drum: sum(count[drum] for count in counts) for drum in names}
    return run.outcome


class _File(NamedTuple):
    source: Source
    detector: DrumDetector
    sha256: str


def _version(run: Run, chosen: int | None) -> int:
    made_by = [settings_if_done(entry).get("version") for entry in run.ledger.entries_of("drums")]
    version, notes = version_for_folder("the drum network", made_by, chosen, LATEST_VERSION, "--network-version ")
    run.tracker.warn(*notes if run.team.rank == 0 else ())
    return version


def _detector(rate: int, seeds: Mapping[str, Path], **options: Any) -> DrumDetector:
    sounds = {drum: open_audio(path, rate=rate) for drum, path in seeds.items()}
    heads = {drum: sound.read(slice(0, min(sound.length, _SEED_SECONDS * rate))) for drum, sound in sounds.items()}
    return DrumDetector(sample_rate=rate, seeds=heads, **options)


def _read(run: Run, detector_at: Callable[[int], DrumDetector], item: Item) -> Generator[_File | Chunk, None, None]:
    run.tracker.skip_if_done([item.task])
    source = open_audio(item.path)
    detector = detector_at(source.rate)
    yield _File(source, detector, digest(item.path))
    yield from read_chunks(source, detector.cores(source.length), detector.margin)


def _detect(run: Run, item: Item, values: Iterator[Any]) -> Iterator[tuple[_File, dict[str, Hits]]]:
    file: _File = next(values)

    def detect(chunk: Chunk) -> dict[str, Hits]:
        found = file.detector.in_section(chunk.samples.to(run.device), chunk.span, chunk.core)
        run.tracker.advance([item.task], chunk.core.stop / file.source.length)
        return {drum: Hits(*(field.cpu() for field in hits)) for drum, hits in found.items()}

    sections = [
        hits for chunk in values for hits in within_memory(detect, chunk, run.capacity, file.detector.margin, 1)
    ]
    if len(sections) > len(file.detector.cores(file.source.length)):
        file.source.warnings.append(f"{file.source.path}: for lack of memory, its templates come from shorter sections")
    yield file, join_sections(sections)


def _write(run: Run, item: Item, values: Iterator[tuple[_File, dict[str, Hits]]]) -> None:
    with run.tracker.attempt(item.task, item.path) as stage:
        (source, _, sha256), hits = next(values)
        settings, name = item.task.settings, item.task.name
        rows = sorted((t, drum, s) for drum, h in hits.items() for t, s in zip(h.times.tolist(), h.strengths.tolist()))
        cells = ((round(time, 4), drum, round(strength, 3)) for time, drum, strength in rows)
        write_csv(stage.path(f"{name}/onsets.csv"), ("time", "drum", "strength"), cells)
        if settings["midi"]:
            write_midi(stage.path(f"{name}/drums.mid"), hits, settings.get("tempo"))
        if settings["clicks"]:
            track = ([clicks(hits, source.rate, span)] for span in spans(source.length, 2**20))
            write_stems([stage.path(f"{name}/clicks.wav")], track, source.rate, (1, source.length))
        if settings["picture"]:
            stage.path(f"{name}/hits.png").write_bytes(_picture(name, source, hits))
        stage.result.update(hits={drum: len(found.times) for drum, found in hits.items()})
        stage.result.update(seconds=source.length / source.rate, sha256=sha256, warnings=source.warnings)
        run.tracker.warn(*source.warnings)


def _picture(name: str, source: Source, hits: Mapping[str, Hits]) -> bytes:
    from ..evaluation import plots

    head = source.read(slice(0, min(source.length, _PICTURE_SECONDS * source.rate)))
    marks = {drum: found.times[found.times < _PICTURE_SECONDS].tolist() for drum, found in hits.items()}
    with _DRAWING:
        return plots.png(plots.spectrograms({name: head}, source.rate, marks))


def _within_zips(items: Sequence[Item], given: Sequence[Path]) -> list[Item]:
    """Annotations are laid out as a zip's members are, without the folder that its results get."""
    zips = {path for path in given if isinstance(path, Place) and path.suffix.lower() == ".zip"}
    return [
        item._replace(below=PurePosixPath(*item.below.parts[1:])) if zips.intersection(item.path.parents) else item
        for item in items
    ]


def _score(run: Run, items: Sequence[Item], names: Sequence[str], annotations: Path) -> dict[str, Any]:
    detected = [run.ledger.out / item.task.name / "onsets.csv" for item in items]
    files, songs = AnnotationFiles(annotations, [item.below for item in items], detected), {}
    for item, onsets in zip(items, detected):
        if not run.ledger.is_done(item.task):
            continue
        try:
            truth = files.onsets(item.below, names, _seconds(run, item), run.tracker.warn)
            songs[item.task.name] = truth, read_annotations(onsets, wanted=names)
        except HPSSError as error:
            run.tracker.refuse(explain(item.path, error))
    summary = drum_scores(songs, names) | {"song_count": len(items)}
    with publish(run.ledger, Task("drum scores", "scores.json", "scores.json")) as stage:
        stage.path("scores.json").write_text(json.dumps(summary, indent=1))
    return summary


def _seconds(run: Run, item: Item) -> float:
    """The input's duration, which not every manifest records."""
    if seconds := run.ledger.result(item.task).get("seconds"):
        return float(seconds)
    source = open_audio(item.path)
    return source.length / source.rate
