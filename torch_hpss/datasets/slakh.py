"""Slakh: `metadata.yaml`, `mix.flac`, and `stems/S00.flac` and so on."""

from pathlib import Path

import yaml

from ..audio.discovery import Folders, by_name
from .parts import StemFile
from .stem_names import DRUMS, MIXTURE

NAME, METADATA = "Slakh", "metadata.yaml"


def has_stems(folder: Path, folders: Folders) -> bool:
    return bool(folders.get(folder / "stems"))


def stems(folder: Path, metadata: str, folders: Folders) -> list[StemFile]:
    """Some listed stems were never rendered, and are not in the mix."""
    present, files = by_name(folders[folder / "stems"]), []
    for name, stem in yaml.safe_load(metadata)["stems"].items():
        if name in present:
            label = DRUMS if stem["is_drum"] else "bass" if stem.get("inst_class") == "Bass" else "other"
            files.append(StemFile(present[name], label))
    mix = by_name(folders[folder]).get("mix")
    return [StemFile(mix, MIXTURE), *files] if mix else files
