"""Another tool's stems, or our own from an earlier run, matched to a dataset's songs and checked against them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..audio.discovery import list_audio
from ..audio.reading import open_audio
from ..audio.sources import MixedDown, Shifted, Source, Sum
from ..formats.places import folder_names
from ..ops.checks import HPSSError
from .estimate_faults import Timing, exchanged, timings
from .estimate_names import FORMS, FileSet, sets_by_song
from .fitting import Fit
from .parts import Parts, StemFile, choose_parts
from .stem_names import HARMONIC, flat_name, name_of_rest, rest_of, words
from .targets import Group, groups_of_parts, groups_of_stems

_RESIDUAL = "residual"
_UNEXPLAINED = 0.03
"""The share of a mixture's energy that two estimates may lack, if they are to count as all of it."""


class Estimates:
    """The stems below `root`. Call `match` before the rest.

    Args:
        by_name: Keep each stem apart. Otherwise they are sorted into the harmonic and the percussive part.
        align: Take out the lag of an estimate that is late or early.
    """

    def __init__(self, root: Path, *, by_name: bool = False, align: bool = False) -> None:
        if not root.is_dir():
            raise HPSSError(f"{root}: no such folder of estimates")
        self.root, self.label, self._by_name, self._align = root, folder_names(root, root)[0], by_name, align
        self._sets: Mapping[str, list[FileSet]] = {}

    def match(self, songs: Collection[str]) -> None:
        """Find the files of the songs with these names."""
        listing = list_audio(self.root)
        self._sets = sets_by_song(self.root, listing.without(listing.superseded), songs)

    def files(self, song: str) -> list[StemFile]:
        return self._set_of(song).files

    def open(self, song: str, truth: Parts) -> tuple[Parts, list[Group]]:
        """The estimates of a song's stems, with notes on all that is amiss, and what to score them against."""
        (files, is_exact), mixture = self._set_of(song), truth.mixture
        folder, counts = files[0].path.parent, Counter(_stem_key(file) for file in files)
        if twins := [str(file) for file in files if counts[_stem_key(file)] > 1]:
            raise HPSSError(f"{' and '.join(twins)} in {folder} are for one stem; keep one set")
        notes = [] if is_exact else [f"no estimates have just its name, so those beside {files[0].path} were taken"]
        sources = [open_audio(file.path, rate=mixture.rate) for file in files]
        if mixture.channels == 1 and (wide := [str(f) for f, source in zip(files, sources) if source.channels > 1]):
            notes.append(f"the song is mono, so the channels of {_listed(wide)} were averaged")
            sources = [MixedDown(source) if source.channels > 1 else source for source in sources]
        if self._by_name and (backing := _backing_named_other(files, sources, truth)):
            notes.append(f"{backing[0]} and the other estimate make the mixture, so it was scored as {backing[1]}")
            files = [file._replace(label=backing[1]) if file == backing[0] else file for file in files]
        found = timings(mixture, [Sum([x], x.channels, mixture.length) for x in _comparable(sources, mixture)])
        try:  # the other checks are of the aligned estimates, or they would blame a lag on something else
            parts = self._parts(
                [(f, Shifted(x, t.lag) if t.lag else x) for f, x, t in zip(files, sources, found)], mixture
            )
            if self._by_name:
                groups, more = groups_of_stems(truth.stems, parts.stems)
            else:
                groups, more = groups_of_parts(truth.stems, parts.stems), []
        except HPSSError as error:
            is_named = str(error).startswith(str(folder))
            listing = f"; found {', '.join(map(str, files))}" if str(error).endswith("is missing") else ""
            hint = "" if self._by_name or any(f.is_percussive for f in files) else ". Or give --stems, to score by name"
            raise HPSSError(str(error) if is_named else f"{folder}: {error}{listing}{hint}") from error
        gravest = self._timing_notes(files, found, mixture.rate) + _exchange_notes(groups[0], truth, parts)
        if not self._align and any(timing.lag for timing in found):
            stored = {str(file): source for file, source in zip(files, sources)}
            stems = {label: _total([stored[name] for name in names], mixture) for label, names in parts.files.items()}
            parts = replace(parts, stems=stems)
        return replace(parts, notes=[*gravest, *notes, *parts.notes, *more]), groups

    def _set_of(self, song: str) -> FileSet:
        def rank(found: FileSet) -> tuple[bool, bool]:
            has_a_part = any(file.is_percussive or file.label == HARMONIC for file in found.files)
            return found.is_exact, has_a_part or self._by_name

        if not (sets := self._sets.get(song.casefold())):
            raise HPSSError(f"no folder of estimates has its name in {self.root}; name them as in {FORMS}")
        best = max(map(rank, sets))
        first, *rivals = (found for found in sets if rank(found) == best)
        if rivals:
            paths = f"{first.files[0].path} and {rivals[0].files[0].path}"
            raise HPSSError(f"{1 + len(rivals)} folders of estimates have its name in {self.root}, such as for {paths}")
        # A residual is what the separator gave to no part. Beside drums and no harmonic part, it counts as that.
        if any(file.label == HARMONIC for file in first.files) or self._by_name:
            return first._replace(files=[file for file in first.files if file.label != _RESIDUAL] or first.files)
        return first

    def _parts(self, opened: Sequence[tuple[StemFile, Source]], mixture: Source) -> Parts:
        """By name, an accompaniment beside several stems is kept, though it has no part in making the mixture."""
        rests = [pair for pair in opened if rest_of(pair[0].label)]
        if not self._by_name or len(opened) - len(rests) < 2:
            return choose_parts(opened, estimating=mixture, by_name=self._by_name)
        parts = choose_parts([pair for pair in opened if pair not in rests], estimating=mixture, by_name=True)
        for more in (choose_parts([pair], estimating=mixture, by_name=True) for pair in rests):
            parts = Parts(parts.mixture, parts.stems | more.stems, parts.files | more.files, parts.notes + more.notes)
        return parts

    def _timing_notes(self, files: Sequence[StemFile], found: Sequence[Timing], rate: int) -> list[str]:
        by_lag = defaultdict(list)
        for file, timing in zip(files, found):
            by_lag[timing.lag].append(str(file))
        outcome = "was taken out" if self._align else "lowers the scores; --align takes it out"
        notes = [
            f"{_listed(names)}: {abs(lag):,} sample{'s' * (abs(lag) > 1)} ({1000 * abs(lag) / rate:.2f} ms) "
            f"{'late' if lag > 0 else 'early'}. That lag {outcome}"
            for lag, names in by_lag.items()
            if lag
        ]
        inverted = [str(file) for file, timing in zip(files, found) if timing.is_inverted]
        return notes + [f"{_listed(inverted)}: of inverted polarity, which lowers the scores"] * bool(inverted)


def _backing_named_other(
    files: Sequence[StemFile], sources: Sequence[Source], truth: Parts
) -> tuple[StemFile, str] | None:
    """A tool with two stems may call its second "other". This gives that file, and the label for all that it holds."""
    named, others = ([file for file in files if (file.label == "other") == side] for side in (False, True))
    if len(named) != 1 or len(others) != 1 or rest_of(named[0].label) or truth.stems.keys() <= {x.label for x in files}:
        return None
    whole = [_total([source], truth.mixture) for source in _comparable(sources, truth.mixture)]
    is_whole = Fit([*whole, truth.mixture]).misfit(2, [0, 1]) < _UNEXPLAINED
    return (others[0], name_of_rest(named[0].label)) if is_whole else None


def _comparable(sources: Sequence[Source], mixture: Source) -> list[Source]:
    """One with other channels than the mixture's will be refused by name, and must not fail before that."""
    return [source if source.channels in (1, mixture.channels) else MixedDown(source) for source in sources]


def _exchange_notes(group: Group, truth: Parts, parts: Parts) -> list[str]:
    targets = {target.name: target for target in group if not target.estimate.is_rest}
    references = {k: _total([truth.stems[x] for x in t.reference.labels], truth.mixture) for k, t in targets.items()}
    estimates = {k: _total([parts.stems[x] for x in t.estimate.labels], truth.mixture) for k, t in targets.items()}
    lines = [
        f"{' + '.join(file for label in targets[name].estimate.labels for file in parts.files[label])} holds {true}"
        for name, true in exchanged(references, estimates).items()
    ]
    return [f"the estimates seem to be exchanged, and were scored as they are named: {_listed(lines)}"] * bool(lines)


def _total(sources: Sequence[Source], like: Source) -> Source:
    return Sum(sources, like.channels, like.length)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _stem_key(file: StemFile) -> str:
    """What two files have in common if they are the same stem in two formats, or from two models."""
    flat = flat_name(file.path)
    return words(flat[1]) if flat else file.path.stem.casefold()
