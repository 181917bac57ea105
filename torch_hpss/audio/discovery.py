"""Finding the audio in folders as people keep them."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..formats.manifest import MANIFEST, STATE_FOLDER, comparable, read_entries
from ..formats.places import Place, walk
from ..ops.checks import HPSSError
from .origins import is_dead_link
from .reading import has_audio


def _suffixes(names: str) -> set[str]:
    return {f".{name}" for name in names.split()}


LOSSLESS = _suffixes("wav wave rf64 bwf w64 aif aiff aifc caf au snd flac wv ape tta tak")
AUDIO = LOSSLESS | _suffixes("mp3 mp2 mpc ogg oga opus spx m4a m4b m4r mp4 aac wma mka weba ac3 eac3 dts amr dsf")
VIDEO = _suffixes("mp4 m4v mov mkv webm avi flv mpg mpeg vob ts mts m2ts wmv asf ogv 3gp 3g2 mxf")
SHARD = re.compile(r"\.(tar(\.(gz|bz2|xz|zst))?|tgz|tbz2?|txz|parquet)$", re.IGNORECASE)
_LITTER = {"__macosx", "$recycle.bin", "system volume information", "@eadir", "lost+found", "#recycle"}
_HIDDEN_LITTER = re.compile(
    r"\.(_.*|git|hg|svn|dvc|torch-hpss|trash(es|-\d+|ed-\d.*)?|pending-.*|appledouble|snapshots?|zfs|stversions|venv.*|tox|cache"
    r"|ipynb_checkpoints|spotlight-.*|fseventsd|temporaryitems|#.*)",
    re.IGNORECASE,
)
_TITLE = re.compile(r"\.[^a-z]|.* ")
"""Programs hide their folders under one lower-case word. Any other name may be a song's, such as ".38 Special"."""
_EXTENSION = re.compile(r"\.(?!\d+$)[a-z0-9]{1,5}")


Folders = dict[Path, list[Path]]
"""Each folder, in order, with its audio files."""


@dataclass
class Listing:
    """What lies below a folder."""

    folders: Folders = field(default_factory=dict)
    shards: list[Path] = field(default_factory=list)
    """Tars and Parquet files, if they were asked for."""
    unpacked: list[Path] = field(default_factory=list)
    """Zips that lie beside a folder of their name."""
    outputs: dict[Path, Path] = field(default_factory=dict)
    """Those of the files that one of our commands wrote, each with the output folder whose manifest says so."""
    superseded: set[Path] = field(default_factory=set)
    """Those of the outputs that a later run for the same input did not write again."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """How many files of each extension are not audio."""
    errors: list[OSError] = field(default_factory=list)
    dead_links: list[Path] = field(default_factory=list)
    """Links that lead nowhere, and may have led to a folder. Those named as audio are among the files."""
    hidden: list[Path] = field(default_factory=list)
    """Folders that were not searched, although they hold audio."""

    def notes(self) -> list[str]:
        hidden = [f"{x}: skipped, as it is hidden; to take its audio, name it or rename it" for x in self.hidden]
        return hidden + [f"{x}: skipped, as a folder of its name lies beside it" for x in self.unpacked]

    def without(self, files: set[Path]) -> Folders:
        return {folder: [path for path in paths if path not in files] for folder, paths in self.folders.items()}


def list_audio(root: Path, *, video: bool = False, shards: bool = False) -> Listing:
    """Search `root`, through links and zips. With `video`, videos that have sound count as audio."""
    listing, output_folders, others, roots = Listing(), list[Path](), list[Path](), [root]
    for top in roots:  # zips are added as they are found
        for folder, subfolders, names in _walk(top, listing):
            if STATE_FOLDER in subfolders:
                output_folders.append(folder)
            audio, zips = listing.folders.setdefault(folder, []), []
            for path in (folder / n for n in sorted(names) if not is_litter(n)):
                if _is_audio(path, video):
                    audio.append(path)
                elif shards and SHARD.search(path.name):
                    listing.shards.append(path)
                elif path.suffix.lower() == ".zip" and path.stem in subfolders:
                    listing.unpacked.append(path)
                elif path.suffix.lower() == ".zip" and Place(path).is_dir():
                    zips.append(Place(path))
                elif not _EXTENSION.fullmatch(path.suffix.lower()) and is_dead_link(path):
                    listing.dead_links.append(path)
                elif not path.name.startswith("."):
                    others.append(path)
            # Beside a song's stems, a zip is more likely a copy of them than another song.
            (roots if video or not audio else others).extend(zips)
    # Manifests are read last, so that they cover whatever another process wrote during the search.
    owners, superseded = _read_manifests(output_folders)
    if owners:
        for path in itertools.chain(*listing.folders.values(), listing.shards):
            if (key := comparable(path)) in owners:
                listing.outputs[path] = owners[key]
                listing.superseded.update([path] if key in superseded else [])
    listing.passed_over.update(path.suffix.lower() for path in others if comparable(path) not in owners)
    return listing


def _walk(root: Path, listing: Listing) -> Iterator[tuple[Path, list[str], list[str]]]:
    """Each folder that is no litter and is not hidden, with the names of all its subfolders and files."""
    above: dict[Path, frozenset[str]] = {root.parent: frozenset()}
    for folder, subfolders, names in walk(root, listing.errors.append):
        if (real := os.path.realpath(folder)) in (ancestors := above[folder.parent]):  # a link back up
            subfolders.clear()
            continue
        above[folder] = ancestors | {real}
        yield folder, subfolders, names
        subfolders[:] = sorted(n for n in subfolders if not is_litter(n))
        for hidden in [n for n in subfolders if n.startswith(".") and not _TITLE.match(n)]:
            subfolders.remove(hidden)
            listing.hidden += [folder / hidden] if _holds_audio(folder / hidden) else []


def by_name(paths: list[Path]) -> dict[str, Path]:
    """Each file under its name less the extension. Of two copies, the lossless one."""
    return {path.stem: path for path in sorted(paths, key=lambda path: path.suffix.lower() in LOSSLESS)}


def is_litter(name: str) -> bool:
    return name.lower() in _LITTER or bool(_HIDDEN_LITTER.fullmatch(name))


def _holds_audio(folder: Path) -> bool:
    for _, subfolders, names in walk(folder, lambda _: None, links=False):
        subfolders[:] = [name for name in subfolders if not is_litter(name)]
        if any(Path(name).suffix.lower() in AUDIO and not is_litter(name) for name in names):
            return True
    return False


def _is_audio(path: Path, video: bool) -> bool:
    suffix = path.suffix.lower()
    if not (video and suffix in VIDEO):
        return suffix in AUDIO
    try:
        return has_audio(path)
    except HPSSError:
        return suffix not in (".ts", ".mts")  # a broken video should fail in the open, but these are also TypeScript


def _read_manifests(output_folders: list[Path]) -> tuple[dict[str, Path], set[str]]:
    """The output folder that owns each file, and the files that are no longer part of their input's result."""
    owners, superseded = {}, set()
    for out in output_folders:
        owners[comparable(out, MANIFEST)] = out
        for entry in read_entries(out):
            for name in entry["owned"]:
                owners[comparable(out, name)] = out
                if name not in entry.get("files", ()):
                    superseded.add(comparable(out, name))
    return owners, superseded
