"""How a job was started, for its records."""

import inspect
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

COMMAND: ContextVar[str | None] = ContextVar("command", default=None)
"""The command line, while the program runs."""


def invocation(job: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """The command line, or else the call in Python, less the arguments that have their defaults."""
    given = ((x.name, _text(arguments[x.name]), _text(x.default)) for x in inspect.signature(job).parameters.values())
    listed = ", ".join(f"{name}={text}" for name, text, default in given if text != default and name != "progress")
    return COMMAND.get() or f"jobs.{job.__name__}({listed})"


def _text(value: Any) -> str:
    """With no address in it, so that it is the same in every process."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(key)}: {_text(member)}" for key, member in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, str | int | float | os.PathLike | None):
        return repr(str(value) if isinstance(value, os.PathLike) else value)
    return str(getattr(value, "__name__", None) or f"<{type(value).__name__}>")
