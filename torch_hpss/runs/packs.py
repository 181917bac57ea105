"""Loose inputs, grouped into shards. An input keeps its shard and its key from run to run, whatever is added."""

import hashlib
import itertools
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..datasets.shards import Record
from ..ops.checks import HPSSError
from .inputs import Input
from .ledger import Ledger, Task
from .names import input_key, natural_name
from .outcome import UsageError
from .stamps import stamp

MOST_CLIPS, MOST_BYTES = 1000, 2**28
"""In one shard. The bytes are those of the inputs."""
PREFIX = "pack:"
"""Of a pack's `input` in the manifest. Its `stamp` lists its members."""


class _Member(NamedTuple):
    input: str
    key: str
    mark: str
    """A digest of the file's stamp."""


class Pack(NamedTuple):
    task: Task
    paths: list[Path | None]
    """Of each member, if it is among this run's inputs."""

    def records(self) -> Generator[Record, None, None]:
        members = [_Member(*member) for member in self.task.stamp]
        if absent := [member.key for member, path in zip(members, self.paths) if path is None]:
            raise HPSSError(
                f"must be made again, but holds {len(absent)} clip(s) that are not among the inputs now, such as "
                f"{absent[0]}; give them too, or pass --overwrite to drop them"
            )
        for index, (member, path) in enumerate(zip(members, self.paths)):
            yield Record(member.key, str(path), path, progress=index / len(members))


class _Given(NamedTuple):
    path: Path
    key: str
    mark: str
    size: int


def plan_packs(
    job: str, inputs: Sequence[Input], kind: str, settings: Any, ledger: Ledger, other_names: Iterable[str]
) -> list[Pack]:
    """Shards of that `kind`, "tar" or "parquet". Each process with the same inputs comes to the same ones."""
    with ledger.journal.locked():
        entries = sorted((x for x in ledger.journal.entries.values() if x["owned"]), key=lambda entry: entry["name"])
    earlier = [entry for entry in entries if entry["input"].startswith(PREFIX)]
    if unlike := [entry for entry in earlier if entry["job"] != job or not entry["name"].endswith(kind)]:
        raise UsageError(
            f"{ledger.out / unlike[0]['name']} is from `{unlike[0]['job']}`, and these shards would not go with it; "
            "choose another output folder"
        )
    known = [_Member(*member) for entry in earlier for member in entry["stamp"]]
    given, packs = _by_input(inputs, kind, known, ledger.out), []
    for entry in earlier:
        members = [_Member(*member) for member in entry["stamp"]]
        found = [given.pop(member.input, None) for member in members]
        marks = [list(member._replace(mark=one.mark) if one else member) for member, one in zip(members, found)]
        pack = Pack(Task(job, entry["input"], entry["name"], marks, settings), [one and one.path for one in found])
        if any(found):
            packs.append(_without_the_absent(pack) if ledger.overwrite and not ledger.is_done(pack.task) else pack)
    taken, keys = {*other_names, *(entry["name"] for entry in entries)}, {member.key for member in known}
    names = (name for number in itertools.count() if (name := f"shard-{number:05}.{kind}") not in taken)
    for group, name in zip(_groups(given), names):
        marks = [[source, _free(one.key, keys), one.mark] for source, one in group]
        packs.append(
            Pack(Task(job, f"{PREFIX}{name}:{marks[0][0]}", name, marks, settings), [x.path for _, x in group])
        )
    return sorted(packs, key=lambda pack: pack.task.name)


def _by_input(inputs: Sequence[Input], kind: str, known: Sequence[_Member], out: Path) -> dict[str, _Given]:
    """By their keys in the manifest. A file that has moved goes on under its old one."""
    sources = [input_key(one.path, out) for one in inputs]
    present, old, given = set(sources), {member.input for member in known}, {}
    moved = {(member.key, member.mark): member.input for member in known if member.input not in present}
    for one, source in zip(inputs, sources):
        (marks,), (folder, name) = stamp([one.path]), os.path.split(natural_name(one.below))
        key = "/".join(filter(None, [folder, name.replace(".", "_") if kind == "tar" else name]))  # a dot ends a key
        mark = hashlib.sha256(repr(marks).encode()).hexdigest()[:12]
        source = source if source in old else moved.pop((key, mark), source)
        given[source] = _Given(one.path, key, mark, marks[0] if marks else 0)
    return given


def _without_the_absent(pack: Pack) -> Pack:
    marks = [member for member, path in zip(pack.task.stamp, pack.paths) if path]
    return Pack(pack.task._replace(stamp=marks), [path for path in pack.paths if path])


def _groups(given: dict[str, _Given]) -> Iterator[list[tuple[str, _Given]]]:
    group, size = list[tuple[str, _Given]](), 0
    for source, one in given.items():
        if group and (len(group) == MOST_CLIPS or size + one.size > MOST_BYTES):
            yield group
            group, size = [], 0
        group.append((source, one))
        size += one.size
    if group:
        yield group


def _free(key: str, taken: set[str]) -> str:
    free = next(x for x in itertools.chain([key], (f"{key}_{n}" for n in itertools.count(2))) if x not in taken)
    taken.add(free)
    return free
