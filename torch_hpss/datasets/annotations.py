"""Drum annotations: a time in seconds and a label on each line."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from ..drums.seeds import DRUMS
from ..formats.text import read_text
from ..ops.checks import HPSSError

_NAMES = {
    "hihat": "hh hihat hihats hat chh ohh phh closedhihat openhihat pedalhihat",
    "kick": "kd bd kick kickdrum bassdrum",
    "snare": "sd snare snaredrum",
    "cymbal": "cy cymbal cymbals ride crash ridecymbal crashcymbal",
    "tom": "tt tom toms floortom",
    "other": "ot other",
}
_LABELS = {label: drum for drum, labels in _NAMES.items() for label in labels.split()}
_TIME_HEADS, _LABEL_HEADS = ("time", "onset", "sec", "start"), ("drum", "label", "class", "instrument", "type")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error value
_NUMBER = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _cells(line: str) -> list[str]:
    """A comma separates only where nothing else does, since it may be a decimal comma."""
    separator = next((mark for mark in "\t;|" if mark in line.strip()), None)
    if separator is None and ("," not in line or re.fullmatch(r"\s*\d+,\d+\s+[^,]+", line)):
        cells = re.findall(r'"[^"]*"|\S+', line)
        if len(cells) > 2 and _letters("".join(cells[1:])) in _LABELS:
            cells = [cells[0], " ".join(cells[1:])]
    else:
        cells = next(csv.reader([line], delimiter=separator or ",", skipinitialspace=True))
    return [cell.strip().strip("\"'") for cell in cells]


def read_annotations(
    path: Path, warn: Callable[[str], object] | None = None, wanted: Sequence[str] = DRUMS
) -> dict[str, list[float]]:
    """The ascending onset times of each drum `wanted`. Labels that name no instrument are reported to `warn`."""
    onsets: dict[str, list[float]] = {drum: [] for drum in _NAMES}
    columns: tuple[int, int] | None = None
    unknown: list[str] = []
    started = False
    for number, line in enumerate(unicodedata.normalize("NFKC", read_text(path, fallback="latin-1")).split("\n"), 1):
        if not line.strip(' \t,;|"') or _COMMENT.match(line):
            continue
        cells = _cells(line)
        numbers = [i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
        drums = [i for i, cell in enumerate(cells) if _letters(cell) in _LABELS]
        if not started and not drums and not numbers:  # a title, or the header
            columns = _header(path, cells) or columns
            continue
        started = True
        if not drums and not numbers and _header(path, cells):
            continue
        words = [i for i, cell in enumerate(cells) if cell and i not in numbers]
        time, label = columns or (numbers[0] if numbers else -1, (drums or words or [-1])[0])
        if time not in numbers or label not in words:
            raise HPSSError(
                f"{path}: line {number} should hold a time in seconds and a drum, but reads {line.strip()!r}"
            )
        if columns is None and re.match(r"\s*\d+,\d+(\.\d*)?,", line):
            raise HPSSError(f"{path}: line {number} is ambiguous: {line.strip()!r}; add a header row that names time")
        if label in drums:
            onsets[_LABELS[_letters(cells[label])]].append(float(cells[time].replace(",", ".")))
        elif near := difflib.get_close_matches(_letters(cells[label]), wanted, 1, 0.8):
            raise HPSSError(f"{path}: line {number} has the unknown label {cells[label]!r}; did you mean {near[0]!r}?")
        else:
            unknown.append(cells[label])
    if unknown and not any(onsets.values()):
        raise HPSSError(f"{path}: no label is one of HH, KD, SD, hihat, kick or snare; the first is {unknown[0]!r}")
    if unknown and warn:
        warn(f"{path}: passed over {len(unknown)} line(s) with unknown labels, such as {unknown[0]!r}")
    if not started and columns is None:
        raise HPSSError(f"{path}: holds no onsets; each line should hold a time in seconds and a drum")
    return {drum: sorted(onsets[drum]) for drum in wanted}


def _header(path: Path, cells: list[str]) -> tuple[int, int] | None:
    """The columns of the time and the label, if `cells` name them."""
    heads = [_letters(cell) for cell in cells]
    time = next((i for start in _TIME_HEADS for i, head in enumerate(heads) if head.startswith(start)), None)
    label = next((i for i, head in enumerate(heads) if head.startswith(_LABEL_HEADS) and i != time), None)
    if time is None or label is None:
        return None
    if heads[time].endswith(("ms", "milliseconds", "samples", "frames")):
        raise HPSSError(f"{path}: the column {cells[time]!r} is not in seconds; convert it")
    return time, label
