"""`evaluate`: score methods, or other tools' stems, on songs whose stems are known."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from ..data.datasets import Song, find_songs
from ..data.text import write_csv
from ..evaluation import report
from ..evaluation.aggregate import aggregate
from ..evaluation.convergence import objective_curve
from ..evaluation.scores import PARTS, VERSION
from ..ops.checks import HPSSError
from ..runs.batch import Tracker, as_paths
from ..runs.config import EvaluateSection, RoomSection, load_config
from ..runs.ledger import Ledger, Task, stamp
from ..runs.methods import Method, choose_methods
from ..runs.outcome import Outcome, PathLike, Progress, UsageError
from ..runs.workers import Team, choose_device
from .song_trial import IDEAL, SCALED, Contender, Estimates, Trial, room_responses

_EXAMPLE_SECONDS = 6
_MEASURES = {
    "SDR": "museval SDR in dB: the median over 1 s windows, then over songs.",
    "SDRi": "BSS Eval v3 SDR at the first microphone, and its improvement (SDRi), in dB: the mean over songs.",
}


def _folder_name(label: str) -> str:
    """A label as a folder name on any system. One that had to change gets a digest, so that it stays distinct."""
    safe = re.sub(r"[^\w=+,. -]", "_", label).strip(". ")[:100]
    return safe if safe == label else f"{safe}-{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:6]}"


class _Run:
    def __init__(
        self, songs: list[Song], contenders: list[Contender], section: EvaluateSection, device: torch.device
    ) -> None:
        self.songs, self.contenders, self.section, self.device = songs, contenders, section, device
        self.responses = room_responses(section.room) if section.room else []
        self.metric, self.statistic = ("SDRi", "mean") if section.room else ("SDR", "median")
        shared = section.model_dump(mode="json", exclude={"subset", "ideal_mask", "objective"})
        self.settings = {
            c.label: shared | (c.source.settings() if isinstance(c.source, Method) else {}) for c in contenders
        }
        self.tasks = {(song.name, c.label): self._task(song, c) for song in songs for c in contenders}

    def _task(self, song: Song, contender: Contender) -> Task:
        files = [path for path, _ in song.files.values()] + list(
            (self.section.room and self.section.room.responses) or ()
        )
        if isinstance(contender.source, Estimates):
            with suppress(HPSSError):  # scoring will say why there are none
                files += contender.source.files(song).values()
        name = f"{_folder_name(contender.label)}/test/{song.name}.json"  # museval's stores look under test/ alone
        return Task("evaluate", name, name, stamp(files), self.settings[contender.label])

    def trial(self, song: Song) -> Trial:
        return Trial(song, self.section, self.responses, self.device)

    def score(self, songs: Sequence[Song], tracker: Tracker) -> None:
        left = tracker.pending([self.tasks[song.name, c.label] for song in songs for c in self.contenders])
        for song in songs:
            todo = [(c, task) for c in self.contenders if (task := self.tasks[song.name, c.label]).input in left]
            if not todo:
                continue
            try:
                trial = self.trial(song)
            except Exception as error:
                for _, task in todo:
                    tracker.fail(task, song.location, error)
                continue
            for contender, task in todo:
                with (
                    tracker.attempt(task, f"{song.name} ({contender.label})"),
                    tracker.ledger.publish(task) as (stage, kept),
                ):
                    scores, result = trial.score(contender)
                    seconds = trial.references.shape[-1] / trial.stems.rate if self.section.room else 1.0
                    stage(task.name).write_text(json.dumps(scores.museval_json(seconds)))
                    kept.update(result)

    def summarise(self, ledger: Ledger, dataset: Path, failures: list[str]) -> dict[str, Any]:
        methods = {}
        for contender in self.contenders:
            tasks = {song.name: self.tasks[song.name, contender.label] for song in self.songs}
            results = {name: ledger.result(task) for name, task in tasks.items() if ledger.is_done(task)}
            methods[contender.label] = aggregate([result["scores"] for result in results.values()], self.statistic) | {
                "settings": self.settings[contender.label],
                "songs": {name: {key: result[key] for key in ("scores", "notes")} for name, result in results.items()},
                "energy_shares": _means(pair for r in results.values() for pair in r.get("energy_shares", {}).items()),
                "convergence": [list(p) for p in _means(p for r in results.values() for p in r["convergence"]).items()],
            }
        summary = {"format": "torch_hpss.summary", "version": VERSION, "dataset": dataset.resolve().name}
        summary |= {"metric": self.metric, "measure": _MEASURES[self.metric]}
        summary |= {"scores": methods[self.contenders[0].label]["scores"], "methods": methods, "failures": failures}
        scored = [song for song in self.songs if song.name in methods[SCALED]["songs"]]
        if (objective := self.section.objective) and scored:
            stems = self.trial(scored[0]).stems
            signal = stems.mixture.mean(0)[: max(1, round(objective.seconds * stems.rate))]
            options = objective.model_dump(exclude={"ranges", "seconds"})
            summary["objective"] = {str(reach): objective_curve(signal, reach, **options) for reach in objective.ranges}
        return summary

    def examples(self, summary: Mapping[str, Any]) -> list[report.Example]:
        """The middle of the first contender's best and worst songs."""
        contender = self.contenders[0]
        by_part = [report.song_values(summary["methods"][contender.label], part, self.metric) for part in PARTS]
        means = _means(pair for values in by_part for pair in values.items())
        ranked, examples = sorted((s for s in self.songs if s.name in means), key=lambda s: means[s.name]), []
        for title, song in zip(("Best", "Worst"), ranked[-1:] + ranked[:-1][:1]):
            trial = self.trial(song)
            signals = {"mixture": trial.stems.mixture, **trial.estimate(contender, [], [])}
            size = _EXAMPLE_SECONDS * trial.stems.rate
            start = max(0, trial.references.shape[-1] - size) // 2
            heading = f"{title} song for {contender.label}: {song.name} ({means[song.name]:.2f} dB)"
            examples.append(
                report.Example(heading, trial.stems.rate, {k: x[:, start : start + size] for k, x in signals.items()})
            )
        return examples

    def write_reports(self, ledger: Ledger, summary: dict[str, Any]) -> None:
        with ledger.publish(Task("evaluate", "summary.json", "summary.json", None, None)) as (stage, _):
            stage("summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False))
            write_csv(stage("scores.csv"), report.CSV_HEADER, report.csv_rows(summary))
            pictures = report.pictures(summary)
            for name, data in pictures.items():
                stage(name).write_bytes(data)
            page = report.html_report(summary, pictures, self.examples(summary))
            stage("report.html").write_text(page, encoding="utf-8", errors="replace")


def _means(pairs: Iterable[Sequence[Any]]) -> dict[Any, float]:
    """The mean for each key of (key, value) pairs, without the missing values."""
    groups = defaultdict(list)
    for key, value in pairs:
        if value is not None:
            groups[key].append(value)
    return {key: fmean(values) for key, values in groups.items()}


def _with_room(section: EvaluateSection, room: str | Sequence[PathLike] | None) -> EvaluateSection:
    given = as_paths(room or [])
    if given == [Path("simulated")]:
        section = section.updated(room=(section.room or RoomSection()).model_copy(update={"responses": None}))
    elif len(given) == 2:
        section = section.updated(room=(section.room or RoomSection()).updated(responses=given))
    elif given:
        raise UsageError(
            "room takes 'simulated', or two impulse response files: the harmonic source's, then the drums'"
        )
    if section.room and (section.bss_eval or section.sample_rate):
        raise UsageError("bss_eval and sample_rate have no effect in a room, which has its own measure and rate")
    return section


def evaluate(
    dataset: PathLike,
    out: PathLike,
    *,
    methods: str | Sequence[str] = (),
    options: Mapping[str, Any] | None = None,
    weights: PathLike | None = None,
    estimates: PathLike | Sequence[PathLike] = (),
    config: PathLike | Mapping[str, Any] | None = None,
    subset: str | None = None,
    bss_eval: bool | None = None,
    room: str | Sequence[PathLike] | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Outcome:
    """`torch-hpss evaluate`, with an argument for each flag. `Outcome.summary` is what summary.json holds."""
    loaded, names = load_config(config), [methods] if isinstance(methods, str) else list(methods)
    section = _with_room(loaded.evaluate.updated(subset=subset, bss_eval=bss_eval), room)
    sources: list[Method | Estimates] = [Estimates(path) for path in as_paths(estimates)]
    if not sources or names or options or weights or loaded.method or loaded.methods:
        sources = [*choose_methods(loaded, names, options, weights), *sources]
    contenders = [Contender(source.label, source) for source in sources]
    contenders += [Contender(label, None) for label in (SCALED, IDEAL)[: 1 + section.ideal_mask]]
    labels = [contender.label.casefold() for contender in contenders]
    for label in (label for label in labels if labels.count(label) > 1):
        raise UsageError(
            f"two rows would be called {label!r}; give a method a `label`, or rename the estimates' folder"
        )
    run, team = _Run(find_songs(Path(dataset), section.subset), contenders, section, choose_device(device)), Team()
    with Ledger(Path(out), overwrite=overwrite) as ledger, torch.no_grad():
        tracker = Tracker(ledger, progress)
        run.score(team.share(run.songs), tracker)
        outcome = team.merge(tracker.outcome)
        if team.rank == 0:
            ledger.refresh()
            outcome.summary = run.summarise(ledger, Path(dataset), outcome.failures)
            run.write_reports(ledger, outcome.summary)
    team.leave()
    return outcome
