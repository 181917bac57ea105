"""`drums`: files and folders to drum hits, and their scores where there are annotations."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import torch

from ..data.annotations import read_annotations
from ..data.midi import clicks, write_midi
from ..data.reading import open_audio
from ..data.text import write_csv
from ..data.writing import write_stems
from ..drums.detector import DrumDetector
from ..drums.seeds import DRUMS
from ..evaluation.onsets import TOLERANCE_SECONDS, Tally, tally
from ..ops.blocks import spans
from ..ops.checks import HPSSError
from ..runs.batch import Item, Tracker, as_paths, own_share, plan
from ..runs.ledger import Ledger, Task, stamp
from ..runs.outcome import Outcome, PathLike, Progress, UsageError, explain
from ..runs.workers import Team, choose_device

VERSION = 1
_PICTURE_SECONDS = 30


def _detector(rate: int, method: str, seeds: Mapping[str, Path]) -> DrumDetector:
    sounds = {drum: open_audio(path, rate=rate) for drum, path in seeds.items()}
    heads = {drum: source.read(slice(0, min(source.length, 5 * rate))) for drum, source in sounds.items()}
    return DrumDetector(sample_rate=rate, method=method, seeds=heads)


def _detect(item: Item, ledger: Ledger, seeds: Mapping[str, Path], device: torch.device) -> None:
    source, settings, name = open_audio(item.path), item.task.settings, item.task.name
    detector = _detector(source.rate, settings["method"], seeds)
    pieces = (piece.to(device) for piece in source.pieces(detector.sections(source.length)))
    hits = detector.over_sections(pieces, source.length)
    rows = sorted((t, drum, s) for drum, h in hits.items() for t, s in zip(h.times.tolist(), h.strengths.tolist()))
    with ledger.publish(item.task) as (stage, result):
        cells = ((round(time, 4), drum, round(strength, 3)) for time, drum, strength in rows)
        write_csv(stage(f"{name}/onsets.csv"), ("time", "drum", "strength"), cells)
        if settings["midi"]:
            write_midi(stage(f"{name}/drums.mid"), hits)
        if settings["clicks"]:
            track = ([clicks(hits, source.rate, span)] for span in spans(source.length, 2**20))
            write_stems([stage(f"{name}/clicks.wav")], track, source.rate, (1, source.length))
        if settings["picture"]:
            from ..evaluation import plots

            head = source.read(slice(0, min(source.length, _PICTURE_SECONDS * source.rate)))
            marks = {drum: h.times[h.times < _PICTURE_SECONDS].tolist() for drum, h in hits.items()}
            stage(f"{name}/hits.png").write_bytes(plots.png(plots.spectrograms({name: head}, source.rate, marks)))
        result.update(hits={drum: len(found.times) for drum, found in hits.items()})


def _annotation_file(item: Item, given: Path) -> Path:
    """`given` itself; or below it, at the input's own place, a .txt or .csv named as the input or as `onsets`."""
    if not given.is_dir():
        return given
    folder, stem = given / item.below.parent, item.below.stem
    for place, name in ((folder, stem), (folder / stem, "onsets"), (folder, "onsets")):
        files = sorted(place.iterdir()) if place.is_dir() else []
        wanted = (f"{name}.txt".casefold(), f"{name}.csv".casefold())
        if found := [path for path in files if path.name.casefold() in wanted]:
            return found[0]
    raise HPSSError(f"no annotations: {folder} has no {stem}.txt, {stem}.csv, onsets.txt or onsets.csv")


def _score(items: Sequence[Item], ledger: Ledger, annotations: Path, tracker: Tracker) -> dict[str, Any]:
    songs: dict[str, dict[str, Tally]] = {}
    for item in (item for item in items if ledger.is_done(item.task)):
        try:
            truth = read_annotations(_annotation_file(item, annotations), tracker.say)
            found = read_annotations(ledger.out / item.task.name / "onsets.csv")
        except HPSSError as error:
            tracker.refuse(explain(item.path, error))
        else:
            songs[item.task.name] = {drum: tally(truth[drum], found[drum]) for drum in DRUMS}
    pooled = {drum: reduce(Tally.plus, (song[drum] for song in songs.values()), Tally()) for drum in DRUMS}
    summary = {
        "format": "torch_hpss.drum_scores",
        "version": VERSION,
        "tolerance": TOLERANCE_SECONDS,
        "pooled": {drum: counts.figures() for drum, counts in pooled.items()},
        "songs": {name: {drum: counts.figures() for drum, counts in song.items()} for name, song in songs.items()},
    }
    with ledger.publish(Task("drum scores", "scores.json", "scores.json", None, None)) as (stage, _):
        stage("scores.json").write_text(json.dumps(summary, indent=1))
    return summary


def drums(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    method: str = "default",
    seeds: Mapping[str, PathLike] | None = None,
    annotations: PathLike | None = None,
    midi: bool = False,
    clicks: bool = False,
    picture: bool = False,
    include: str | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss drums`, with an argument for each flag. `Outcome.summary` is what scores.json holds."""
    files, paths = {drum: Path(path) for drum, path in (seeds or {}).items()}, as_paths(inputs)
    try:
        _detector(44100, method, files)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    if annotations is not None and not Path(annotations).is_dir():
        if not Path(annotations).exists():
            raise UsageError(f"{annotations}: no such annotation file or folder")
        if len(paths) != 1 or paths[0].is_dir():
            raise UsageError(f"{annotations}: one annotation file goes with one audio file; give a folder for more")
    settings = {"method": method, "midi": midi, "clicks": clicks, "picture": picture}
    settings |= {"seeds": dict(zip(files, stamp(files.values())))}
    chosen, team = choose_device(device), Team()
    with Ledger(Path(out), overwrite=overwrite) as ledger:
        tracker = Tracker(ledger, progress)
        items = plan("drums", paths, include, settings, tracker)
        for item in own_share(items, team, tracker):
            with tracker.attempt(item.task, item.path):
                _detect(item, ledger, files, chosen)
        tracker.outcome = team.merge(tracker.outcome)
        if annotations is not None and team.rank == 0:
            ledger.refresh()
            tracker.outcome.summary = _score(items, ledger, Path(annotations), tracker)
    team.leave()
    return tracker.outcome
