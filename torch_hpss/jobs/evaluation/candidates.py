"""The rows of an evaluation, and the task that each has on each song."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ...datasets.estimates import Estimates
from ...datasets.parts import StemFile, is_plain
from ...datasets.songs import Song
from ...datasets.stem_names import is_known
from ...evaluation.scores import IDEAL, PARTS, SCALED
from ...ops.checks import HPSSError
from ...runs.config import Config, EvaluateSection
from ...runs.inputs import as_paths
from ...runs.ledger import Ledger, Task
from ...runs.methods import Methods, choose_methods
from ...runs.outcome import PathLike, UsageError
from ...runs.stamps import stamp
from ...runs.variants import Variant
from ...runs.versions import keep_folders_version
from .modes import Mode
from .own_metrics import settings_of


class Candidate(NamedTuple):
    """One of our methods, another tool's stems, or with no source, a reference row for scale."""

    label: str
    source: Variant | Estimates | None
    settings: dict[str, Any]

    def task(self, song: Song, section: EvaluateSection) -> Task:
        estimated = []
        if isinstance(self.source, Estimates):
            with suppress(HPSSError):  # scoring will say why there are none
                estimated = self.source.files(song.name)
        responses = (section.room and section.room.responses) or ()
        marks = stamp([*(file.path for file in song.files), *responses, *(file.path for file in estimated)])
        if not all(is_plain([file.label for file in files]) for files in (song.files, estimated) if files):
            # Where there is a choice among files, their labels decide the score too.
            marks.append([_mark(file) for file in (*song.files, *estimated)])
        name = f"{_folder_name(self.label)}/test/{song.name}.json"  # museval's stores look under test/ alone
        return Task("evaluate", name, name, marks, self.settings)

    def in_folder(self, ledger: Ledger) -> tuple["Candidate", list[str]]:
        """With the version of `neural` that its row in this folder has, and what to tell the user of that."""
        if not isinstance(self.source, Variant):
            return self, []
        row = [x for x in ledger.entries_of("evaluate") if x["name"].startswith(f"{_folder_name(self.label)}/")]
        notes = keep_folders_version(self.source, row)
        return self._replace(settings=self.settings | self.source.settings()) if notes else self, notes


def choose_candidates(
    config: Config,
    mode: Mode,
    methods: Methods,
    options: Mapping[str, Any] | None,
    weights: PathLike | None,
    estimates: PathLike | Sequence[PathLike],
) -> list[Candidate]:
    """The methods, then the folders of estimates, then the reference rows. Estimates alone imply no method."""
    section = mode.section
    shared = section.model_dump(mode="json", exclude={"subset", "ideal_mask", "objective", "metrics", "listen"})
    # Earlier releases had none of these, and their scores must still count as done.
    shared = {key: value for key, value in shared.items() if value or key not in ("museval", "stems", "align", "bands")}
    if section.room and section.room.microphones == 2:
        del shared["room"]["microphones"]
    shared |= settings_of(mode.own_metrics)
    aligned = {"align": shared.pop("align")} if section.align else {}
    if section.align and not as_paths(estimates):
        raise UsageError("align has no effect without estimates")
    try:
        folders = [Estimates(path, by_name=mode.by_name, align=section.align) for path in as_paths(estimates)]
    except HPSSError as error:
        raise UsageError(str(error)) from error
    wants_methods = not folders or callable(methods) or methods or options or weights or config.method or config.methods
    variants = choose_methods(config, methods, options, weights) if wants_methods else []
    candidates = [Candidate(variant.label, variant, shared | mode.settings(variant)) for variant in variants]
    candidates += [Candidate(folder.label, folder, shared | aligned) for folder in folders]
    candidates += [Candidate(label, None, shared) for label in ([SCALED, IDEAL] if section.ideal_mask else [SCALED])]
    label, count = Counter(candidate.label.casefold() for candidate in candidates).most_common(1)[0]
    if count > 1:
        raise UsageError(
            f"two rows would be called {label!r}; give a method a `label` in the config, pass methods as a dict of "
            "names to layers, or rename the estimates' folder"
        )
    return candidates


def _mark(file: StemFile) -> str:
    """A label that is not a usual one comes with its part, which a later release may judge otherwise."""
    return file.label if is_known(file.label) else f"{file.label}: {PARTS[file.is_percussive]}"


def _folder_name(label: str) -> str:
    """A label as a folder name on any system. One that had to change gets a digest, so that it stays distinct."""
    safe = re.sub(r"[^\w=+,. -]", "_", label).strip(". ")[:100]
    return safe if safe == label else f"{safe}-{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:6]}"
