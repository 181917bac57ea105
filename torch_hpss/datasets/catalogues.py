"""The layouts whose songs carry a list of their own stems. Each is a module with the names that `Layout` has."""

from pathlib import Path
from typing import Protocol

import yaml

from ..audio.discovery import Folders
from ..formats.text import read_text
from ..ops.checks import HPSSError
from . import moisesdb, slakh
from .parts import StemFile


class Layout(Protocol):
    NAME: str
    METADATA: str
    """The file in each song's folder that lists its stems."""

    def has_stems(self, folder: Path, folders: Folders) -> bool:
        """Whether a folder with such a file has audio where this layout keeps it."""

    def stems(self, folder: Path, metadata: str, folders: Folders) -> list[StemFile]:
        """The files that the text `metadata` lists, labelled as MUSDB18's four stems."""


LAYOUTS: tuple[Layout, ...] = (slakh, moisesdb)


def layout_of(folder: Path, folders: Folders) -> Layout | None:
    return next((x for x in LAYOUTS if (folder / x.METADATA).is_file() and x.has_stems(folder, folders)), None)


def listed_stems(layout: Layout, folder: Path, folders: Folders) -> list[StemFile]:
    path = folder / layout.METADATA
    try:
        return layout.stems(folder, read_text(path), folders)
    except HPSSError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise HPSSError(f"{path}: damaged, or not {layout.NAME} metadata") from error
