"""Matching audio files to their drum annotations, and refusing a match that cannot be right."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath

from ..ops.checks import HPSSError
from .annotations import read_annotations
from .stem_names import is_known, label_of

_SLACK_SECONDS = 1.0


class AnnotationFiles:
    """`root` is one file, or a folder laid out as the `inputs` are below the folder that held them.

    The files in `detected` are what is being scored, so they are never taken for annotations.
    """

    def __init__(self, root: Path, inputs: Sequence[PurePosixPath], detected: Iterable[Path]) -> None:
        self._root, self._is_folder = root, root.is_dir()
        self._detected = {os.path.realpath(path) for path in detected}
        self._listings: dict[Path, dict[str, Path]] = {}
        self._songs: dict[Path | None, list[PurePosixPath]] = defaultdict(list)
        """The inputs that lead to each file. Stems do not count, since those of one song share its annotations."""
        for below in inputs:
            if not is_known(label_of(Path(below), below.parent.name)):
                self._songs[self._find(below)].append(below)
        self._titles = {path: {song.stem.casefold() for song in songs} for path, songs in self._songs.items()}

    def onsets(
        self, below: PurePosixPath, drums: Sequence[str], seconds: float, warn: Callable[[str], object]
    ) -> dict[str, list[float]]:
        """The annotated times of `drums`, for the input at `below`, which lasts `seconds`."""
        if (path := self._find(below)) is None:
            folder, stem = self._root / below.parent, below.stem
            raise HPSSError(f"no annotations: {folder} has no {stem}.txt, {stem}.csv, onsets.txt or onsets.csv")
        if len(titles := self._titles.get(path, ())) > 1:
            raise HPSSError(
                f"{path} lies beside {len(titles)} songs, and cannot be for them all; name each file after its song"
            )
        onsets = read_annotations(path, warn, drums)
        times = [time for drum_times in onsets.values() for time in drum_times]
        if late := [time for time in times if time > seconds + _SLACK_SECONDS]:
            problem = f"{path}: {len(late)} of its {len(times)} onsets lie past the audio's end at {seconds:.1f} s"
            if 2 * len(late) > len(times):
                raise HPSSError(f"{problem}; times must be in seconds, not milliseconds or samples, and for this audio")
            warn(f"{problem}, and count as missed")
        return onsets

    def _find(self, below: PurePosixPath) -> Path | None:
        """At the input's own place, a .txt or .csv named as the input or as `onsets`."""
        if not self._is_folder:
            return self._root
        folder = self._root / below.parent
        for place, name in ((folder, below.stem), (folder / below.stem, "onsets"), (folder, "onsets")):
            if place not in self._listings:
                files = sorted(place.iterdir(), reverse=True) if place.is_dir() else []
                self._listings[place] = {path.name.casefold(): path for path in files if self._could_be(path)}
            for suffix in (".csv", ".txt"):
                if path := self._listings[place].get(f"{name}{suffix}".casefold()):
                    return path
        return None

    def _could_be(self, path: Path) -> bool:
        return path.name != "onsets.csv" or os.path.realpath(path) not in self._detected
