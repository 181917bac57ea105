"""Paths that lead into a zip or to a store, and that are used as paths on disk are."""

from .holders import MEMBER_LIMIT, TOO_LARGE, is_unsafe
from .patterns import expanded
from .place import Place, as_place, folder_names, is_url, walk

__all__ = [
    "MEMBER_LIMIT",
    "TOO_LARGE",
    "Place",
    "as_place",
    "expanded",
    "folder_names",
    "is_unsafe",
    "is_url",
    "walk",
]
