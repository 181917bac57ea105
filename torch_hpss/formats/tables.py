"""A small table as Markdown or LaTeX, in which users' text stays text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': r"\texttt{\char34}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},  # at the start of a row, these would belong to the line break before it
}


class Significant(float):
    """A figure of any size, which is shown with three significant digits and not with two decimals."""


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    """Text, counts, figures, or `None` where there is no figure."""

    def is_text(self, column: int) -> bool:
        return any(isinstance(row[column], str) for row in self.rows)


def spelled_out(text: str) -> str:
    """With control codes and undecodable bytes made visible."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def cell_text(value: object) -> str:
    if isinstance(value, Significant) and abs(value) < 10:
        return f"{value:#.3g}"
    return "-" if value is None else f"{value:z.2f}" if isinstance(value, float) else spelled_out(str(value))


def markdown_text(value: object) -> str:
    if not isinstance(value, str):
        return cell_text(value)
    text = cell_text(value).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text)


def latex_text(value: object) -> str:
    if isinstance(value, float | int):
        return f"${cell_text(value)}$"
    return "--" if value is None else re.sub("-(?=-)", "-{}", "".join(_LATEX.get(x, x) for x in cell_text(value)))


def markdown(table: Table) -> str:
    rule = ["---" if table.is_text(column) else "---:" for column in range(len(table.header))]
    lines = [map(markdown_text, table.header), rule, *(map(markdown_text, row) for row in table.rows)]
    return f"{markdown_text(table.title)}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def latex(table: Table) -> str:
    """A `tabular` that needs no package, with the title as a comment."""
    columns = "".join("l" if table.is_text(column) else "r" for column in range(len(table.header)))
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in (table.header, *table.rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join([f"% {spelled_out(table.title)}", *lines, ""])
