"""Another tool's stems, or our own from an earlier run, matched to a dataset's songs by name."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..audio.discovery import list_audio
from ..audio.reading import open_audio
from ..audio.sources import Source
from ..ops.checks import HPSSError
from .parts import Parts, StemFile, choose_parts
from .stem_names import HARMONIC, MIXTURE, flat_name, label_of, words

_ANY_MIXTURE = ("mixture", "mixtures", "mix")


class Estimates:
    """The stems below `root`: a folder for each song, or files named like `song_(Drums)_model.wav`."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise HPSSError(f"{root}: no such folder of estimates")
        self.root, self.label = root, root.resolve().name
        self._sets: dict[str, list[list[StemFile]]] = defaultdict(list)
        listing = list_audio(root)
        for folder, paths in listing.without(listing.superseded).items():
            names = (self.label, *folder.relative_to(root).parts)
            by_song: dict[str | None, list[Path]] = defaultdict(list)
            for path in paths:
                by_song[flat[0] if (flat := flat_name(path)) else None].append(path)
            for song, group in by_song.items():
                self._add(names if song in (None, names[-1]) else (*names, song), group)

    def files(self, song: str) -> list[StemFile]:
        found = self._sets.get(song.casefold(), [])
        if len(found) != 1:
            cause = f"{len(found)} folders of estimates have" if found else "no folder of estimates has"
            raise HPSSError(f"{cause} its name in {self.root}")
        return found[0]

    def open(self, song: str, mixture: Source) -> Parts:
        """The estimates of a song's parts, checked against its mixture."""
        files = self.files(song)
        counts = Counter(_stem_key(file) for file in files)
        if twins := [str(file) for file in files if counts[_stem_key(file)] > 1]:
            raise HPSSError(f"{' and '.join(twins)} in {files[0].path.parent} are for one stem; keep one set")
        return choose_parts([(file, open_audio(file.path, rate=mixture.rate)) for file in files], estimating=mixture)

    def _add(self, names: Sequence[str], paths: list[Path]) -> None:
        # `separate` on a dataset writes SONG/mixture/, and on MUSDB18 SONG.stem/.
        names = [name.casefold().removesuffix(".stem") for name in names if name.casefold() not in _ANY_MIXTURE]
        files = [StemFile(path, label_of(path, names[-1] if names else "")) for path in paths]
        # Beside a harmonic part, a residual is what the separator gave to neither.
        unscored = (MIXTURE, "residual") if any(file.label == HARMONIC for file in files) else (MIXTURE,)
        files = [file for file in files if file.label not in unscored]
        if names and any(file.is_percussive or file.label == HARMONIC for file in files):
            keys = {" - ".join(names[start:]) for start in range(len(names))}
            if flat_name(paths[0]):  # Ultimate Vocal Remover numbers its inputs: 1_song_(Drums).wav
                keys.add(re.sub(r"^\d+_", "", names[-1]))
            for key in keys:
                self._sets[key].append(files)


def _stem_key(file: StemFile) -> str:
    """What two files have in common if they are the same stem in two formats, or from two models."""
    flat = flat_name(file.path)
    return words(flat[1]) if flat else file.path.stem.casefold()
