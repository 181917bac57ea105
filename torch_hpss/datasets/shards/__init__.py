"""Files that hold many clips: WebDataset tars, and Parquet files. Each format is a module with the same two names."""

from collections.abc import Generator
from contextlib import closing
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Protocol, cast

from ...ops.checks import HPSSError
from .records import Columns, NoAudio, Record, Writer

__all__ = ["Columns", "Record", "Writer", "format_of", "holds_audio"]


class Format(Protocol):
    def records(self, path: Path, audio: str | None) -> Generator[Record, None, None]:
        """In order. `audio` names the column or member that holds it. A damaged shard raises `HPSSError`."""

    def writer(self, path: Path, name: str, columns: Columns) -> Writer:
        """It writes to `path` the shard that will be called `name`."""


def format_of(name: str) -> Format:
    return cast(Format, import_module(".parquet" if name.lower().endswith(".parquet") else ".tar", __name__))


def holds_audio(path: Path) -> bool:
    """Judged by its first records. A shard that cannot be read counts, so that it fails in the open."""
    try:
        with closing(format_of(path.name).records(path, None)) as records:
            return any(record.audio for record in islice(records, 100))
    except (HPSSError, OSError) as error:
        return not isinstance(error, NoAudio)
