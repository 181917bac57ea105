"""Datasets whose songs carry a list of their own stems: MoisesDB and Slakh."""

import json
from pathlib import Path
from typing import Any

import yaml

from ..audio.discovery import LOSSLESS
from ..formats.text import read_text
from ..ops.checks import HPSSError
from .parts import StemFile
from .stem_names import DRUMS, MIXTURE, VOCALS

Folders = dict[Path, list[Path]]

_MOISESDB_STEMS = (
    *(DRUMS, "bass", VOCALS, "other", "percussion", "guitar", "piano"),
    *("other_keys", "other_plucked", "bowed_strings", "wind"),
)


def has_catalogue(folder: Path, folders: Folders) -> bool:
    """Whether `folder` is laid out as one song of either dataset."""
    if (folder / "metadata.yaml").is_file():
        return bool(folders.get(folder / "stems"))
    return (folder / "data.json").is_file() and any(folders.get(folder / name) for name in _MOISESDB_STEMS)


def listed_stems(folder: Path, folders: Folders) -> list[StemFile]:
    """The files that the song's metadata lists, labelled as MUSDB18's four stems."""
    is_slakh = (folder / "metadata.yaml").is_file()
    path = folder / ("metadata.yaml" if is_slakh else "data.json")
    try:
        text = read_text(path)
        return (
            _slakh(folder, yaml.safe_load(text), folders) if is_slakh else _moisesdb(folder, json.loads(text), folders)
        )
    except HPSSError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise HPSSError(f"{path}: damaged, or not {'Slakh' if is_slakh else 'MoisesDB'} metadata") from error


def _slakh(folder: Path, metadata: Any, folders: Folders) -> list[StemFile]:
    """`mix.flac`, and `stems/S00.flac` and so on. Some listed stems were never rendered, and are not in the mix."""
    present, files = _by_name(folders[folder / "stems"]), []
    for name, stem in metadata["stems"].items():
        if name in present:
            label = DRUMS if stem["is_drum"] else "bass" if stem.get("inst_class") == "Bass" else "other"
            files.append(StemFile(present[name], label))
    mix = _by_name(folders[folder]).get("mix")
    return [StemFile(mix, MIXTURE), *files] if mix else files


def _moisesdb(folder: Path, metadata: Any, folders: Folders) -> list[StemFile]:
    """`STEM/TRACK.wav`, with no mixture. Its percussion stem also holds mallets and bells, which have pitch."""
    files = []
    for stem in metadata["stems"]:
        name = stem["stemName"]
        present = _by_name(folders.get(folder / name, []))
        for track in stem["tracks"]:
            if track["id"] not in present:
                raise HPSSError(f"{folder / name}: the track {track['id']} that data.json lists is missing")
            unpitched = name == "percussion" and not str(track.get("trackType")).lower().startswith("pitched")
            label = DRUMS if unpitched else name if name in (DRUMS, "bass", VOCALS) else "other"
            files.append(StemFile(present[track["id"]], label))
    return files


def _by_name(paths: list[Path]) -> dict[str, Path]:
    return {path.stem: path for path in sorted(paths, key=lambda path: path.suffix.lower() in LOSSLESS)}
