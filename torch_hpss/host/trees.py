"""Values in nested tuples, lists and dicts."""

from collections.abc import Iterable
from typing import Any


def leaves(tree: Any, kind: Any) -> list[Any]:
    """The values of that kind, in order."""
    if isinstance(tree, kind):
        return [tree]
    branches = tree if isinstance(tree, (tuple, list)) else tree.values() if isinstance(tree, dict) else ()
    return [leaf for branch in branches for leaf in leaves(branch, kind)]


def replaced(tree: Any, kind: type, values: Iterable[Any]) -> Any:
    """A copy with the next of `values` in place of each value of that kind."""
    values = iter(values)
    if isinstance(tree, kind):
        return next(values)
    if isinstance(tree, dict):
        return {key: replaced(branch, kind, values) for key, branch in tree.items()}
    if isinstance(tree, (tuple, list)):
        return getattr(tree, "_make", type(tree))([replaced(branch, kind, values) for branch in tree])
    return tree
