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


def import_object(path: str) -> Any:
    """What "package.module:name" names. The working folder is searched after Python's own places."""
    if not (found := re.fullmatch(r"(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)", path)) or found[1].endswith(".py"):
        raise HPSSError(f"{path}: not an import path; for the function make in models/mine.py, give models.mine:make")
    with _naming_errors(path):
        return reduce(getattr, found[2].split("."), import_module(found[1]))


def import_layer(path: str, options: Mapping[str, Any]) -> Separator:
    """`factory(**options)` for "package.module:factory"."""
    factory = import_object(path)
    with _naming_errors(path):
        layer = factory if isinstance(factory, nn.Module) and not options else factory(**options)
    return checked_layer(layer, f"{path} gave")


@contextmanager
def _naming_errors(path: str) -> Iterator[None]:
    try:
        with working_folder_on_path():
            yield
    except Exception as error:
        raise HPSSError(f"{path}: {describe_error(error)}") from error


def describe_error(error: Exception) -> str:
    """One from a user's code, on one line."""
    return " ".join((str(error) if isinstance(error, HPSSError) else f"{type(error).__name__}: {error}").split())


def checked_layer(layer: Any, origin: str) -> Separator:
    if not isinstance(layer, Separator):
        raise HPSSError(
            f"{origin} a {type(layer).__name__}, which is not one of our layers; "
            "make it one with torch_hpss.wrap(model, sample_rate=...)"
        )
    return layer
