"""`torch-hpss evaluate`."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import jobs
from ..formats.tables import cell_text
from ..runs.outcome import UsageError
from . import console

_ROOM_HELP = "Mix through a room: 'simulated', or give it twice, with the harmonic source's response and the drums'."


def evaluate(
    dataset: console.Dataset,
    out: console.Out,
    method: Annotated[
        list[str] | None, Option(metavar="NAME", help=f"Repeatable. One of {console.METHOD_NAMES}.")
    ] = None,
    options: console.Options = None,
    weights: console.Weights = None,
    estimates: Annotated[list[Path] | None, Option(metavar="DIR", help="Another tool's stems for each song.")] = None,
    config: console.ConfigFile = None,
    subset: Annotated[str | None, Option(metavar="NAME", help="Only train (or dev), valid or test songs.")] = None,
    bss_eval: Annotated[bool, Option("--bss-eval", help="Add ISR, SIR and SAR.")] = False,
    museval: Annotated[bool, Option("--museval", help="Add them from museval itself, which is far slower.")] = False,
    stems: Annotated[bool, Option("--stems", help="Score each stem by its name, and the accompaniment.")] = False,
    align: Annotated[bool, Option("--align", help="Take out the lag of estimates that are late or early.")] = False,
    bands: Annotated[bool, Option("--bands", help="Add SDR by band, and what leaks into silent parts.")] = False,
    metric: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]MODULE:FUNCTION", help="Add your own f(estimate, reference, sample_rate). Repeatable."),
    ] = None,
    listen: Annotated[
        list[str] | None, Option(metavar="SONG", help="A song for the report to play. Repeatable.")
    ] = None,
    room: Annotated[list[str] | None, Option(metavar="FILE", help=_ROOM_HELP)] = None,
    device: console.Device = None,
    readers: console.Readers = None,
    writers: console.Writers = None,
    overwrite: console.Overwrite = False,
) -> None:
    """Score methods on songs whose stems are known."""
    with console.progress_bar("scoring") as progress:
        outcome = jobs.evaluate(
            dataset,
            out,
            methods=method or (),
            options=console.method_options(options),
            weights=weights,
            estimates=estimates or (),
            config=config,
            subset=subset,
            bss_eval=bss_eval or None,
            museval=museval or None,
            stems=stems or None,
            align=align or None,
            bands=bands or None,
            metrics=_named(metric) if metric else None,
            listen=listen or None,
            room=room,
            device=device,
            readers=readers,
            writers=writers,
            overwrite=overwrite,
            progress=progress,
        )
    counts = f"scored no songs, {len(outcome.failures)} failed"
    if outcome.summary:
        _print(outcome.summary)
        rows, total = outcome.summary["methods"].values(), outcome.summary["song_count"]
        count = len({name for row in rows for name in row["songs"]})
        counts = f"scored {count if count == total else f'{count} of {total}'} song{'s' * (total != 1)}"
        if outcome.skipped:
            counts += f", with {'some' if outcome.done else 'all'} scores kept from an earlier run"
        if outcome.failures:
            counts += f", {len(outcome.failures)} failed"
    if outcome.summary:
        console.say(f"to read the report and listen, open {out / 'report.html'}")
    console.finish(outcome, out, counts)


def _named(metrics: list[str]) -> dict[str, str]:
    named = console.assignments("--metric", [x if "=" in x else f"{x.rpartition(':')[2]}={x}" for x in metrics])
    if len(named) < len(metrics):
        raise UsageError("two metrics have one name; give each its own, as in --metric NAME=MODULE:FUNCTION")
    return named


def _print(summary: dict[str, Any]) -> None:
    from ..evaluation import tables
    from ..evaluation.bands import BANDS
    from ..evaluation.scores import IDEAL, SCALED
    from ..evaluation.summary import shortfall, songs_behind

    methods, parts, main = summary["methods"], tables.parts(summary), summary["metric"]

    def cells(entry: dict[str, Any], which: list[str], metric: str) -> list[float | None]:
        return [entry.get("scores", {}).get(part, {}).get(metric) for part in which]

    for label, method in ((k, m) for k, m in methods.items() if k not in (SCALED, IDEAL) and m["songs"]):
        own, scaled = list(method["scores"]), methods[SCALED]["songs"]
        beside = [part for part in own if part != "vocal" and main == "SDR" and not summary["stems"]]
        rows = ([k, *cells(x, own, main), *cells(scaled.get(k, {}), beside, main)] for k, x in method["songs"].items())
        header = ["song", *own, *(f"{SCALED}: {part}" for part in beside)]
        console.print_table(f"{label}: {tables.metric_name(summary, main)}", header, rows)
        _say_notes(label, method["songs"])
    _say_files(summary)

    def overall(label: str, metric: str) -> list[Any]:
        figures = (tables.figure(summary, label, methods[label]["scores"], part, metric) for part in parts)
        fewer = (shortfall(summary, label, part, metric) for part in parts)
        shown = [f"{cell_text(x)} ({songs})" if songs and x is not None else x for x, songs in zip(figures, fewer)]
        return [label, *shown, songs_behind(summary, label, metric)]

    def print_overall(metric: str) -> None:
        rows = (overall(label, metric) for label in methods)
        console.print_table(tables.definition(summary, metric), ["method", *parts, "scored on"], rows)

    bands = tables.bands(summary)
    for metric in (metric for metric in tables.metrics(summary)[1:] if metric not in bands):
        print_overall(metric)
    for part in parts if bands else ():
        rows = ([label, *figures] for label, figures in tables.by_band(summary, part).items())
        console.print_table(
            f"{part}: {tables.definition(summary, bands[0])}", ["method", *map(BANDS.__getitem__, bands)], rows
        )
    if (comparison := tables.comparison(summary)).rows:
        console.print_table(*comparison, names=3)
    print_overall(main)  # last, where it stays in view
    if stems := sorted({stem for method in methods.values() for stem in method["energy_shares"]}):
        rows = ([k, *map(m["energy_shares"].get, stems), songs_behind(summary, k)] for k, m in methods.items())
        console.print_table("Share of each stem in the percussive part", ["method", *stems, "scored on"], rows)


def _say_notes(label: str, songs: dict[str, Any]) -> None:
    """A note that many songs share is said once. The report has it beside each."""
    from ..evaluation.aggregate import out_of

    by_note = defaultdict(list)
    for name, song in songs.items():
        for note in song["notes"]:
            by_note[note].append(name)
    for note, names in by_note.items():
        for which in names if len(names) < 4 else [out_of(len(names), len(songs))]:
            console.say(f"{which} ({label}): {note}")


def _say_files(summary: dict[str, Any]) -> None:
    """Which files made each part, once for all the songs that agree."""
    songs: dict[str, dict[str, None]] = defaultdict(dict)
    for label, method in summary["methods"].items():
        for name, song in method["songs"].items():
            for kind, parts in song["files"].items():
                sums = "; ".join(f"{part} = {' + '.join(files)}" for part, files in parts.items())
                songs[f"{'true stems' if kind == 'reference' else label}: {sums}"][name] = None
    for line, names in songs.items():
        console.say(f"{line} ({len(names)} songs)" if len(names) > 1 else f"{line} ({next(iter(names))})")
