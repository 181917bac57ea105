"""`torch-hpss methods`."""

import inspect
import json
import textwrap
from typing import Annotated, Any

import typer

from ..host.errors import HPSSError
from ..runs.outcome import UsageError

_RATE = 44100


def methods(name: Annotated[str | None, typer.Argument(help="One method, to explain its options.")] = None) -> None:
    """List the methods, with their uses, options and defaults."""
    from ..ops.checks import one_of
    from ..registry import LARGE_MODELS, METHODS, default_options, large_model
    from ..runs.methods import FOR_PYTHON

    try:
        names = [*METHODS, *LARGE_MODELS] if name is None else [one_of("method", name, [*METHODS, *LARGE_MODELS])]
    except HPSSError as error:
        raise UsageError(str(error)) from error
    for method in names:
        if method in LARGE_MODELS:
            typer.echo(f"{method}: {LARGE_MODELS[method]}\n")
            continue
        options = {key: value for key, value in default_options(method, _RATE).items() if key not in FOR_PYTHON}
        if "stereo" in options:  # a file's two channels are known to be a pair, as a tensor's two rows are not
            options["stereo"] = True
        typer.echo(f"{method}: {METHODS[method].use}")
        typer.echo(_indented(" ".join(f"{key}={_as_typed(value)}" for key, value in options.items())))
    if name is None:
        typer.echo(f"Defaults are for {_RATE} Hz. Set one with --option KEY=VALUE; `methods NAME` explains them.")
    else:
        maker = large_model(name) if name in LARGE_MODELS else METHODS[name].layer
        typer.echo(inspect.cleandoc(maker.__doc__ or "").partition("\nReturns:")[0])


def _as_typed(value: Any) -> str:
    """As `--option` takes it."""
    return json.dumps(value, separators=(",", ":")).strip('"')


def _indented(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False) + "\n"
