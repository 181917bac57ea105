"""What the commands share: their common flags, the progress bar, tables, and the exit status."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..formats.file_lists import read_file_list
from ..formats.places import as_place
from ..formats.tables import cell_text, spelled_out
from ..host.errors import HPSSError
from ..runs.outcome import Event, Outcome, Progress, UsageError

METHOD_NAMES = (
    "neural (the default), music, median, array, or another that `torch-hpss methods` lists; "
    "or package.module:factory, which runs that code of yours"
)
Inputs = Annotated[
    list[Path] | None,
    typer.Argument(metavar="FILE_OR_FOLDER", help="Audio files, or folders, zips or shards of them; also URLs."),
]
FilesFrom = Annotated[
    Path | None, typer.Option(metavar="LIST", help="A text file that names an input on each line, or - for a pipe.")
]
Dataset = Annotated[
    Path, typer.Argument(metavar="DATASET", help="MUSDB18, DSD100, MoisesDB, Slakh, or folders of stems.")
]
Out = Annotated[Path, typer.Option("--out", "-o", metavar="OUT", help="The output folder. Running again resumes.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A YAML config. Flags win over it.")]
Device = Annotated[
    str | None, typer.Option(metavar="D", help="cpu, cuda, cuda:1, ... By default a GPU if there is one.")
]
Options = Annotated[
    list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="An option of the method. Repeatable.")
]
Weights = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Weights from `train`, for neural or learned; or for demucs, a folder."),
]
Include = Annotated[str | None, typer.Option(metavar="PATTERN", help="In folders, take only names like 'mixture.*'.")]
Pack = Annotated[str | None, typer.Option(metavar="tar|parquet", help="Put the results of loose files into shards.")]
Audio = Annotated[
    str | None, typer.Option(metavar="NAME", help="In shards with several sounds a clip: which column or extension.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files in OUT that this program did not write.")]
Readers = Annotated[int | None, typer.Option(metavar="N", help="Threads that read. By default one for each core.")]
Writers = Annotated[int | None, typer.Option(metavar="N", help="Threads that write. By default one for each core.")]

_PIPE = Path("-")
errors = Console(stderr=True, soft_wrap=True)


def plain(value: object) -> Text:
    """Users' text, with no markup, and with control codes and undecodable bytes spelled out."""
    return Text(spelled_out(str(value)))


def say(message: object) -> None:
    errors.print(plain(message))


def all_inputs(given: Sequence[Path] | None, files_from: Path | None) -> list[Path]:
    """Those given as arguments, and those of a list. A lone `-` stands for `--files-from -`."""
    from ..runs.team import place

    inputs, lists = [path for path in given or () if path != _PIPE], [files_from] if files_from else []
    if _PIPE in (given or ()) and files_from != _PIPE:
        lists.append(_PIPE)
    if _PIPE in lists and place().size > 1:
        raise UsageError("several processes cannot share a pipe; put the list in a file, and give --files-from FILE")
    if not inputs and not lists:
        raise UsageError("no input: give audio files or folders, or a list of them with --files-from")
    try:
        for path in lists:
            if path == _PIPE and sys.stdin.isatty():
                say("reading the names of the inputs, one on each line; end with Ctrl-D")
            inputs += read_file_list(sys.stdin.buffer if path == _PIPE else path)
    except HPSSError as error:
        raise UsageError(str(error)) from error
    return inputs


def assignments(flag: str, given: Iterable[str] | None) -> dict[str, str]:
    if malformed := [text for text in given or () if "=" not in text]:
        raise UsageError(f"{flag} takes KEY=VALUE, got {malformed[0]!r}")
    return dict(text.split("=", 1) for text in given or ())


def method_options(given: Iterable[str] | None, flag: str = "--option") -> dict[str, Any]:
    from ..runs.config import parse_yaml

    return {key: parse_yaml(text, f"{flag} {key}") for key, text in assignments(flag, given).items()}


def speaks_for_all() -> bool:
    """Under torchrun the first process reports for the team. Under srun, each has only its own share to report."""
    from ..runs.team import place

    return place().rank == 0 or place().by_srun


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """A bar on a terminal, and in a log a line for every tenth of the job. Messages are printed once each."""
    columns = (
        *(bars.TextColumn(title), bars.BarColumn(), bars.TaskProgressColumn()),
        *(bars.MofNCompleteColumn(), bars.TimeRemainingColumn()),
    )
    with bars.Progress(*columns, console=errors, disable=not (errors.is_terminal and speaks_for_all())) as bar:
        task, last, tenth = bar.add_task(title, total=None), None, 0

        def show(event: Event) -> None:
            nonlocal last, tenth
            completed = event.done + event.under_way
            bar.update(task, completed=completed, total=event.total)
            if event.message and event.message != last:
                say(last := event.message)
            if not errors.is_terminal and event.total and 10 * completed // event.total > tenth:
                tenth = int(10 * completed // event.total)
                say(f"{title} {event.done}/{event.total} ({completed / event.total:.0%})")

        yield show


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, names: int = 1) -> None:
    """Results go to standard output. The first `names` columns are text, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(plain(name), justify="left" if index < names else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell_text(x)) for x in row))
    console = Console() if Console().is_terminal else Console(width=400)
    console.print(plain(title), table)


def finish(outcome: Outcome, out: Path, counts: str | None = None) -> None:
    """Say how it went, and exit with 1 if any input failed. `counts` is for a job that does not count files."""
    if speaks_for_all() and outcome.passed_over:
        commonest = Counter(outcome.passed_over).most_common(6)
        kinds = ", ".join(f"{count} {suffix or 'with no extension'}" for suffix, count in commonest)
        say(f"passed over {sum(outcome.passed_over.values())} file(s) that are not audio: {kinds}")
    if speaks_for_all():
        counts = counts or f"{outcome.done} done, {outcome.skipped} already there, {len(outcome.failures)} failed"
        say(f"{counts}; results in {as_place(out)}")
    if outcome.failures:
        raise typer.Exit(1)
