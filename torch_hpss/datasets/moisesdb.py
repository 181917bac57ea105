"""MoisesDB: `data.json` and `STEM/TRACK.wav`, with no mixture."""

import json
from pathlib import Path

from ..audio.discovery import Folders, by_name
from ..ops.checks import HPSSError
from .parts import StemFile
from .stem_names import DRUMS, VOCALS

NAME, METADATA = "MoisesDB", "data.json"
_OWN_LABEL = (DRUMS, "bass", VOCALS)
_OTHERS = ("other", "percussion", "guitar", "piano", "other_keys", "other_plucked", "bowed_strings", "wind")


def has_stems(folder: Path, folders: Folders) -> bool:
    return any(folders.get(folder / name) for name in (*_OWN_LABEL, *_OTHERS))


def stems(folder: Path, metadata: str, folders: Folders) -> list[StemFile]:
    """Its percussion stem also holds mallets and bells, which have pitch."""
    files = []
    for stem in json.loads(metadata)["stems"]:
        name = stem["stemName"]
        present = by_name(folders.get(folder / name, []))
        for track in stem["tracks"]:
            if track["id"] not in present:
                raise HPSSError(f"{folder / name}: the track {track['id']} that data.json lists is missing")
            unpitched = name == "percussion" and not str(track.get("trackType")).lower().startswith("pitched")
            files.append(
                StemFile(present[track["id"]], DRUMS if unpitched else name if name in _OWN_LABEL else "other")
            )
    return files
