"""A user's model by its import path. That runs their code, so it comes only from a flag, an argument or a config."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from importlib import import_module
from typing import Any

from torch import nn

from ..ops.checks import HPSSError
from ..ops.layer import Separator


def is_import_path(name: object) -> bool:
    return isinstance(name, str) and ":" in name


@contextmanager
def working_folder_on_path() -> Iterator[None]:
    sys.path.append(folder := os.getcwd())
    try:
        yield
    finally:
        sys.path.pop(len(sys.path) - 1 - sys.path[::-1].index(folder))


def import_layer(path: str, options: Mapping[str, Any]) -> Separator:
    """`factory(**options)` for "package.module:factory". The working folder is searched after Python's own places."""
    if not (found := re.fullmatch(r"(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)", path)) or found[1].endswith(".py"):
        raise HPSSError(f"{path}: not an import path; for the function make in models/mine.py, give models.mine:make")
    try:
        with working_folder_on_path():
            factory: Any = reduce(getattr, found[2].split("."), import_module(found[1]))
            layer = factory if isinstance(factory, nn.Module) and not options else factory(**options)
    except Exception as error:
        cause = str(error) if isinstance(error, HPSSError) else f"{type(error).__name__}: {error}"
        raise HPSSError(f"{path}: {' '.join(cause.split())}") from error
    return checked_layer(layer, f"{path} gave")


def checked_layer(layer: Any, origin: str) -> Separator:
    if not isinstance(layer, Separator):
        raise HPSSError(
            f"{origin} a {type(layer).__name__}, which is not one of our layers; "
            "make it one with torch_hpss.wrap(model, sample_rate=...)"
        )
    return layer
