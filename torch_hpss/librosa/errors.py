"""Errors that a program written for librosa catches."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from ..ops.checks import HPSSError


@contextmanager
def as_parameter_errors() -> Iterator[None]:
    """In a program that has imported librosa, an `HPSSError` is also its `ParameterError`."""
    try:
        yield
    except HPSSError as error:
        raise parameter_error(str(error)) from None


def parameter_error(message: str) -> HPSSError:
    theirs = getattr(sys.modules.get("librosa"), "ParameterError", HPSSError)
    return (HPSSError if theirs is HPSSError else _both(theirs))(message)


@cache
def _both(theirs: type[Exception]) -> type[HPSSError]:
    """It has no name to be imported by, so a process pool pickles it as the call that makes it."""
    return type("ParameterError", (HPSSError, theirs), {"__reduce__": lambda error: (parameter_error, error.args)})
