"""The one place that decides which files make a song's harmonic and percussive parts.

A name says which part a file belongs to. The audio says whether it belongs at all: a file that is the sum of others,
or that the mixture does not contain, is left out, and those that remain must add up to the mixture.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..audio.sources import Source, Sum
from ..ops.checks import HPSSError
from . import stem_names
from .fitting import Fit
from .listening import MOSTLY, percussive_share
from .stem_names import DRUMS, FOUR_STEMS, HARMONIC, MIXTURE

# Shares of a mixture's energy.
_UNHEARD, _EXACT, _ROUGH = 1e-5, 1e-3, 0.35
_FOREIGN_FROM_A_CODEC, _FOREIGN = 0.01, 0.05
# Shares of a file's energy that may be left over if it is to count as a sum.
_COPY, _SUM, _LIKELY_SUM = 0.02, 0.1, 0.3


class StemFile(NamedTuple):
    path: Path
    label: str
    """What it holds, as `stem_names.label_of` spells it."""
    stream: int | None = None

    @property
    def is_percussive(self) -> bool:
        stated = stem_names.stated_part(self.path)
        return stated == "percussive" if stated else stem_names.is_percussive(self.label)

    def __str__(self) -> str:
        return f"its {self.label} stream" if self.path.name.lower().endswith(".stem.mp4") else self.path.name


@dataclass
class Parts:
    """A song's audio, all of one rate, channel count and length."""

    mixture: Source
    stems: dict[str, Source]
    """By label. All that is percussive is under "drums", unless they were chosen by name."""
    files: dict[str, list[str]]
    """The names of the files in each stem."""
    notes: list[str] = field(default_factory=list)

    @property
    def percussive(self) -> Source:
        return self.stems[DRUMS]

    @property
    def harmonic(self) -> Source:
        pitched = [source for label, source in self.stems.items() if label != DRUMS]
        return Sum(pitched, self.mixture.channels, self.mixture.length)

    def by_part(self) -> dict[str, list[str]]:
        """The names of the files in each part."""
        pitched = [name for label, names in self.files.items() if label != DRUMS for name in names]
        return {"harmonic": pitched, "percussive": self.files[DRUMS]}


def choose_parts(
    opened: Sequence[tuple[StemFile, Source]],
    *,
    title: str = "",
    listed: bool = False,
    estimating: Source | None = None,
    listen: bool = False,
    by_name: bool = False,
) -> Parts:
    """Sort files into the two parts, or raise an `HPSSError` that names them.

    Args:
        opened: Each file with its audio.
        title: The song's name, which its mixture may bear.
        listed: The dataset's own metadata names these files, so none is left out.
        estimating: The mixture, if the files are a separator's estimates of its parts.
        listen: Note each stem that sounds like the other part.
        by_name: Keep every stem under its own label, with no need for drums. No estimate is then left out.
    """
    choice = _Choice(opened, title, estimating, by_name)
    if not (listed or choice.is_plain or (by_name and estimating)):
        choice.leave_out_sums()
        choice.leave_out_strangers()
    choice.require_both_parts()
    choice.check()
    if listen and not by_name:
        choice.listen()
    return choice.parts(listed)


def is_plain(labels: Sequence[str]) -> bool:
    """Whether these are one of the usual sets of stems and no more, so that there is nothing to choose."""
    stems = sorted(label for label in labels if label != MIXTURE)
    return stems in (sorted(FOUR_STEMS), [DRUMS, HARMONIC], [DRUMS, "no drums"])


class _Choice:
    """A choice in the making. Files go by their index in `opened`."""

    def __init__(
        self, opened: Sequence[tuple[StemFile, Source]], title: str, estimating: Source | None, by_name: bool
    ) -> None:
        self.files, self.title, self.by_name = [file for file, _ in opened], stem_names.words(title), by_name
        self.are_estimates, self.notes = estimating is not None, [line for _, s in opened for line in s.warnings]
        labels = [file.label for file in self.files]
        self.is_plain = is_plain(labels) and labels.count(MIXTURE) <= 1
        self.mixture = labels.index(MIXTURE) if MIXTURE in labels else None
        if estimating:
            self.mixture = len(opened)  # it follows the files among the sources
        self.kept = [index for index in range(len(opened)) if index != self.mixture]
        self.percussive = {index for index in self.kept if self.files[index].is_percussive}
        self.percussive -= {index for index in self.kept if self._is_named_as_song(index)}
        self.require_both_parts()
        self.sources = self._conformed([source for _, source in opened] + ([estimating] if estimating else []))
        self.fit = Fit(self.sources)

    def leave_out_sums(self) -> None:
        """Take out sums one by one, and stop where the rest fit the mixture best."""
        stages, sums = [self.kept], []
        while found := self._likeliest_sum(stages[-1]):
            sums.append(found)
            stages.append([index for index in stages[-1] if index != found[0]])
        count = len(sums)
        if self.mixture is not None:
            misfits = [self.fit.misfit(self.mixture, stage) for stage in stages]
            count = max(i for i, misfit in enumerate(misfits) if misfit <= 1.5 * min(misfits) + _EXACT / 10)
        self.kept = stages[count]
        for index, members in sums[:count]:
            if index in self.percussive and set(members) <= set(self.kept) and len(members) < len(self.kept):
                # They are the microphones of a kit, whatever they are called.
                self.percussive.update(m for m in members if not stem_names.stated_part(self.files[m].path))
            if self.mixture is None and self._could_be_the_mixture(index):
                self.mixture = index
                self.notes.append(f"{self.files[index]} is the sum of the stems, and was taken for the mixture")
            else:
                self.notes.append(f"{self.files[index]} was left out, as it repeats {self._names(members, ' + ')}")

    def leave_out_strangers(self) -> None:
        """Take out what the mixture does not contain, or what it contains only once although two files hold it."""
        while self.mixture is not None and (misfit := self.fit.misfit(self.mixture, self.kept)) > _EXACT / 10:
            rests = {index: [other for other in self.kept if other != index] for index in self.kept}
            misfits = {i: self.fit.misfit(self.mixture, rest) for i, rest in rests.items() if self._has_both(rest)}
            if not misfits or misfits[stranger := min(misfits, key=misfits.__getitem__)] > 0.8 * misfit:
                return
            self.kept = rests[stranger]
            self.notes.append(f"{self.files[stranger]} was left out, as the others make the mixture without it")

    def require_both_parts(self) -> None:
        if self._has_both(self.kept):
            return
        if self.by_name:
            raise HPSSError(
                f"a song needs two stems or more; found {self._names(range(len(self.files))) or 'no audio'}"
            )
        missing = "a stem besides drums (bass, other, vocals)" if self.percussive & set(self.kept) else "the drums stem"
        unknown = [file.path for file in self.files if not stem_names.is_known(file.label)]
        part = HARMONIC if self.percussive & set(self.kept) else "percussive"
        hint = (
            f". If {unknown[0].name} is one, rename it {stem_names.name_stating(unknown[0], part)}" if unknown else ""
        )
        raise HPSSError(f"{missing} is missing; found {self._names(range(len(self.files))) or 'no audio'}{hint}")

    def check(self) -> None:
        """Fail unless the stems make the mixture, exactly or as nearly as a codec or mastering allows."""
        names = [self.files[index].path.stem.casefold() for index in self.kept if not self.files[index].stream]
        if len(twins := [i for i in self.kept if names.count(self.files[i].path.stem.casefold()) > 1]) > 1:
            raise HPSSError(f"{self._names(twins, ' and ')} are for one stem, but differ; remove one")
        labels = {DRUMS if index in self.percussive else self.files[index].label for index in self.kept}
        complete = stem_names.is_complete(labels)
        absent = [] if complete else [name for name in FOUR_STEMS if name not in labels]
        if self.by_name:  # a missing estimate is found by its name
            complete |= self.are_estimates or any(map(stem_names.rest_of, labels))
            absent = [] if complete or not labels <= set(FOUR_STEMS) else absent
            if len(self.kept) == 1:
                return
        if self.mixture is None:
            if absent:
                self.notes.append(f"no {' or '.join(absent)} stem and no mixture; the other stems were added up")
            return
        misfit, gain = self.fit.misfit(self.mixture, self.kept), self.fit.gain(self.mixture, self.kept)
        excused = misfit <= _EXACT or (complete and self.are_estimates)  # a poor separator still gets its score
        if not excused and (fault := self._fault(self.mixture, misfit, complete)):
            hint = f"the stem {' and '.join(absent)} is missing: " if absent else ""
            raise HPSSError(f"{hint}{self._names(self.kept, ' + ')} do not make the mixture: {fault}")
        if misfit > (_SUM if self.are_estimates else _EXACT):
            rest = f"{misfit:.1%} of it unexplained" + (f" and no {' or '.join(absent)} stem" if absent else "")
            self.notes.append(f"the {self._kind} make the mixture only roughly, with {rest}")
        if gain and abs(decibels := 20 * math.log10(gain)) > 1:
            side = "louder" if decibels > 0 else "quieter"
            self.notes.append(f"the mixture is {abs(decibels):.1f} dB {side} than the {self._kind}, which lowers SDR")

    def listen(self) -> None:
        for index in self.fit.audible(self.kept):
            file, is_drums = self.files[index], index in self.percussive
            if stem_names.stated_part(file.path) or self.fit.share(index, self.fit.loudest(self.kept)) < _UNHEARD:
                continue
            share = percussive_share(self.sources[index], self.fit.loud_places(index))
            if share is not None and (foreign := 1 - share if is_drums else share) > MOSTLY:
                own, other = ("percussive", HARMONIC) if is_drums else (HARMONIC, "percussive")
                moved, confirmed = (stem_names.name_stating(file.path, part) for part in (other, own))
                self.notes.append(
                    f"{file} is counted as {own}, but {foreign:.0%} of it sounds {other}. To override that, rename it "
                    f"{moved}; or to confirm it, {confirmed}"
                )

    def parts(self, listed: bool) -> Parts:
        def total(members: Sequence[int]) -> Source:
            return Sum([self.sources[index] for index in members], self.sources[0].channels, self.sources[0].length)

        labels = {index: self._label(index, listed) for index in self.kept}
        groups = {label: [index for index in self.kept if labels[index] == label] for label in labels.values()}
        stems = {label: total(group) for label, group in groups.items()}
        files = {label: [str(self.files[index]) for index in group] for label, group in groups.items()}
        return Parts(total(self.kept if self.mixture is None else [self.mixture]), stems, files, self.notes)

    def _label(self, index: int, listed: bool) -> str:
        """By name, files such as guitar1.wav and guitar2.wav keep their numbers."""
        file = self.files[index]
        if not self.by_name:
            return DRUMS if index in self.percussive else file.label
        is_shared = not listed and sum(self.files[other].label == file.label for other in self.kept) > 1
        return stem_names.numbered(file.label, file.path) if is_shared else file.label

    @property
    def _kind(self) -> str:
        return "estimates" if self.are_estimates else "stems"

    def _names(self, members: Sequence[int], separator: str = ", ") -> str:
        return separator.join(str(self.files[index]) for index in members)

    def _has_both(self, members: Sequence[int]) -> bool:
        if self.by_name:
            return len(members) > (0 if self.are_estimates else 1)
        return 0 < len(self.percussive.intersection(members)) < len(members)

    def _is_named_as_song(self, index: int) -> bool:
        return self.files[index].label.replace(" ", "") == self.title.replace(" ", "") and not stem_names.is_known(
            self.title
        )

    def _could_be_the_mixture(self, index: int) -> bool:
        label = self.files[index].label
        partial = stem_names.is_known(label) or stem_names.suggests_a_partial_sum(label)
        allowed = _LIKELY_SUM if self._is_named_as_song(index) else _EXACT
        return not partial and self.fit.misfit(index, self.kept) < allowed

    def _conformed(self, sources: list[Source]) -> list[Source]:
        """All with the mixture's length, as museval cuts and pads them, and mono ones on every channel."""
        widest = sources[-1] if self.are_estimates else max(sources, key=lambda source: source.channels)
        length = max(source.length for source in sources) if self.mixture is None else sources[self.mixture].length
        for file, source in zip(self.files, sources):
            if source.rate != widest.rate or source.channels not in (1, widest.channels):
                raise source.fail(
                    f"has {source.channels} channel(s) at {source.rate} Hz, but {widest.path.name} has "
                    f"{widest.channels} at {widest.rate} Hz"
                )
            if source.channels != widest.channels:
                self.notes.append(f"{file} is mono, and was copied to all {widest.channels} channels")
        for other in sorted({source.length for source in sources} - {length}):
            members = [index for index, source in enumerate(sources) if source.length == other]
            has, was = ("has", "was") if len(members) == 1 else ("have", "were")
            change = "cut" if other > length else "padded"
            self.notes.append(f"{self._names(members)} {has} {other} samples and {was} {change} to {length}")
        return [Sum([source], widest.channels, length) for source in sources]

    def _likeliest_sum(self, members: list[int]) -> tuple[int, list[int]] | None:
        """The file that others make most nearly, with those others. Of two copies, the one with the odder name."""
        found = []
        for index in self.fit.audible(members):
            if not self._has_both(others := [other for other in members if other != index]):
                continue
            gains, left = self.fit.gains(index, others)
            least = max(left / 4, 1e-5)  # a term smaller than this only fits what is left over
            terms = [other for other, gain in gains.items() if gain**2 * self.fit.share(other, index) > least]
            label = self.files[index].label
            named = stem_names.suggests_a_sum(label) or self._is_named_as_song(index)
            whole = len(terms) == len(gains) > 2
            if terms and left < (_LIKELY_SUM if named or whole else _SUM if len(terms) > 1 else _COPY):
                # Where several fit, a name that suggests a sum goes first and a usual stem last; then the loudest.
                doubt = max(left, _EXACT) * (0.03 if named else 3 if stem_names.is_known(label) else 1)
                found.append((doubt, -self.fit.share(index, members[0]), index, terms))
        return min(found)[2:] if found else None

    def _fault(self, mixture: int, misfit: float, complete: bool) -> str | None:
        """Why a misfit is more than a codec or mastering would cause, if it is."""
        gains, left = self.fit.gains(mixture, self.kept)
        loud = {index: gain for index, gain in gains.items() if self.fit.share(index, mixture) > _EXACT}
        if loud and left < misfit / 20 and max(loud.values()) > 1.9 * min(loud.values()):
            return "they need the gains " + ", ".join(f"{gain:.2f}" for gain in gains.values())
        # A missing stem makes a third or more of the misfit foreign, and a codec or mastering under a fifth.
        allowed = _FOREIGN if complete else min(_FOREIGN, misfit / 4)
        if any(source.lossy for source in self.sources):
            allowed = max(allowed, _FOREIGN_FROM_A_CODEC)
        if misfit > _ROUGH or self.fit.foreign_share(mixture, self.kept) > allowed:
            return f"{misfit:.1%} of its energy is unexplained"
        return None
