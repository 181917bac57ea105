"""What zips and stores have in common."""

import re
from collections.abc import Hashable, Iterable
from typing import IO, NamedTuple, Protocol

MEMBER_LIMIT = 2**31
"""The bytes to which one member of an archive may unpack."""
TOO_LARGE = "unpacks to {:,} bytes, and the limit for a member is 2 GiB"


class Status(NamedTuple):
    size: int
    tag: str
    """It changes when the content does."""
    is_folder: bool = False


FOLDER = Status(0, "", is_folder=True)


class Holder(Hashable, Protocol):
    """It holds files under names with forward slashes. What goes wrong with one file is an `OSError`."""

    def status(self, name: str) -> Status | None:
        """`None` if there is no such file or folder."""

    def files_below(self, name: str) -> Iterable[str]:
        """At any depth, by their names from that folder."""

    def open(self, name: str) -> IO[bytes]: ...


def is_unsafe(name: str) -> bool:
    """Whether a member of this name would be unpacked outside the folder that its archive is unpacked in."""
    return bool(re.search(r"^[/\\]|^[A-Za-z]:[/\\]|(^|[/\\])\.\.([/\\]|$)", name))
