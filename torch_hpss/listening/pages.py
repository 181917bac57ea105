"""What the player is given, and the pages that hold it."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import soundfile
from torch import Tensor

from ..audio.sources import InMemory
from ..formats.tables import spelled_out
from ..ops.resampling import resample
from .pictures import lanes

_LOWEST_RATE, _HIGHEST_RATE = 8000, 96000
"""What every browser decodes."""


class Song(NamedTuple):
    title: str
    picture: str
    """A URL. Its lanes are the tracks of all versions, in order."""
    versions: Sequence[tuple[str, Mapping[str, str]]]
    """Such as methods. Each has a name, and the URL of each track."""


def template(package: str, name: str) -> jinja2.Template:
    """It may include "player.html", which plays the `songs` that `for_player` gives."""
    loaders = [jinja2.PackageLoader(x, "") for x in (package, __name__.rpartition(".")[0])]
    options: dict[str, Any] = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(loader=jinja2.ChoiceLoader(loaders), **options).get_template(name)


def for_player(songs: Sequence[Song]) -> list[Any]:
    """As lists, since JSON's objects may lose their order."""
    return [
        [spelled_out(title), picture, [[spelled_out(name), list(tracks.items())] for name, tracks in versions]]
        for title, picture, versions in songs
    ]


def page(title: str, songs: Sequence[Song]) -> str:
    """The player alone."""
    return template(__name__.rpartition(".")[0], "page.html").render(title=spelled_out(title), songs=for_player(songs))


def link(name: str) -> str:
    """The URL of a file, from its path below the page."""
    return quote(os.fsencode(name))


def inline(data: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def embedded(title: str, rate: int, versions: Sequence[tuple[str, Mapping[str, Tensor]]]) -> Song:
    """A short song that needs no other file. Its tracks are (channel, time), and two channels of each are kept."""
    tracks = [samples[:2].float() for _, version in versions for samples in version.values()]
    peak, heard_rate = max(1.0, *(float(x.abs().max()) for x in tracks)), min(max(rate, _LOWEST_RATE), _HIGHEST_RATE)

    def encoded(samples: Tensor) -> str:
        frames = resample(samples[:2].float() / peak, rate, heard_rate).T.numpy()
        soundfile.write(file := io.BytesIO(), frames, heard_rate, "PCM_16", format="FLAC")
        return inline(file.getvalue(), "audio/flac")

    picture = inline(lanes([InMemory(Path(), rate, samples) for samples in tracks]), "image/jpeg")
    return Song(title, picture, [(name, {key: encoded(x) for key, x in version.items()}) for name, version in versions])
