"""The table for a paper: a row for each method, an interval with each score, and the best in bold."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..formats.tables import cell_text, latex_text, markdown_text
from . import tables
from .aggregate import out_of
from .scores import IDEAL, SCALED

_COLUMN = r"@{\hspace{6pt}}c"
_MOST_COLUMNS = 6
"""As many as fit across a page."""


class Cell(NamedTuple):
    score: float | None
    interval: Sequence[float] | None = None
    is_best: bool = False
    songs: str = ""
    """How many it stands for, if not all."""


class Block(NamedTuple):
    """Some measures side by side, each with a column for each part."""

    measures: list[str]
    parts: list[str]
    rows: dict[str, list[Cell]]


def blocks(summary: Mapping[str, Any]) -> list[Block]:
    parts, found = tables.parts(summary), []
    at_once = max(1, _MOST_COLUMNS // max(1, len(parts)))
    for family in tables.families(summary):
        for metrics in (family[start : start + at_once] for start in range(0, len(family), at_once)):
            columns = [_column(summary, part, metric) for metric in metrics for part in parts]
            rows = {label: [column[label] for column in columns] for label in summary["methods"]}
            found.append(Block([tables.heading(summary, metric) for metric in metrics], parts, rows))
    return found


def _column(summary: Mapping[str, Any], part: str, metric: str) -> dict[str, Cell]:
    """The best is among the methods that have the most songs. Those that print alike share it."""
    cells, counts = dict[str, Cell](), dict[str, int]()
    for label, method in summary["methods"].items():
        if (score := tables.figure(summary, label, method["scores"], part, metric)) is None:
            cells[label] = Cell(None)
            continue
        count, interval = method["counts"][part][metric], method["intervals"][part][metric]
        songs = out_of(count, summary["song_count"]) if count < summary["song_count"] else ""
        cells[label] = Cell(score, interval and list(map(type(score), interval)), songs=songs)
        counts |= {} if label in (SCALED, IDEAL) else {label: count}
    rivals = {label: cells[label].score or 0.0 for label, count in counts.items() if count == max(counts.values())}
    if len(rivals) > 1:
        best = cell_text((max if tables.higher_is_better(summary, metric) else min)(rivals.values()))
        cells |= {label: cells[label]._replace(is_best=True) for label, x in rivals.items() if cell_text(x) == best}
    return cells


def caption(summary: Mapping[str, Any]) -> str:
    songs = out_of(summary["song_count"], summary["song_count"])
    return (
        f"Scores on {summary['dataset']}, {songs}. {tables.definitions(summary)} Brackets hold a 95% bootstrap "
        "interval over songs. The best method is in bold. A dash stands for no score, or for one that means nothing: "
        f"a ratio over {tables.HIGHEST_DB} dB, or the SAR of the {SCALED}, which has no artefacts."
    )


def interval_text(cell: Cell) -> str:
    return f"[{', '.join(map(cell_text, cell.interval))}]" if cell.interval else ""


def markdown(summary: Mapping[str, Any]) -> str:
    def text(cell: Cell) -> str:
        score = f"**{cell_text(cell.score)}**" if cell.is_best else cell_text(cell.score)
        return " ".join(filter(None, [score, markdown_text(interval_text(cell)), cell.songs and f"({cell.songs})"]))

    found = blocks(summary)
    header = [markdown_text(f"{name}, {part}") for block in found for name in block.measures for part in block.parts]
    rows = [[markdown_text(x), *(text(cell) for block in found for cell in block.rows[x])] for x in summary["methods"]]
    lines = [["method", *header], ["---", *["---:"] * len(header)], *rows]
    return f"{markdown_text(caption(summary))}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def latex(summary: Mapping[str, Any]) -> str:
    """A `tabular` that needs no package. The caption is in a comment above it."""
    found = blocks(summary)
    width = max((len(block.measures) * len(block.parts) for block in found), default=0)
    lines = [rf"% \caption{{{latex_text(caption(summary))}}}", rf"\begin{{tabular}}{{l{_COLUMN * width}}}"]
    for block in found:
        lines += [r"\hline", *_latex_rows(block)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _latex_rows(block: Block) -> Iterator[str]:
    def row(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    def score(cell: Cell) -> str:
        text = cell_text(cell.score)
        return "--" if cell.score is None else rf"$\mathbf{{{text}}}$" if cell.is_best else f"${text}$"

    def small(text: str) -> str:
        return text and rf"{{\scriptsize {text}}}"

    yield row("", *(rf"\multicolumn{{{len(block.parts)}}}{{c}}{{{latex_text(name)}}}" for name in block.measures))
    yield row("method", *map(latex_text, block.parts * len(block.measures)))
    yield r"\hline"
    for label, cells in block.rows.items():
        if label == SCALED:
            yield r"\hline"
        yield row(latex_text(label), *map(score, cells))
        for notes in ([(x := interval_text(cell)) and f"${x}$" for cell in cells], [cell.songs for cell in cells]):
            if any(notes):
                yield r"\noalign{\vskip-3pt}" + row("", *map(small, notes))
