"""The `torch-hpss` program. No module of `cli` imports torch at its top, so that `--help` answers at once."""

import errno
import gc
import shlex
import sys
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from .. import __version__
from ..host.errors import HPSSError
from ..host.slow_steps import listening, slow_step
from ..runs.invocation import COMMAND
from ..runs.outcome import FILE_TOO_LARGE, UsageError, is_disk_full
from .console import say
from .demo import demo
from .doctor import doctor
from .drums import drums
from .evaluate import evaluate
from .features import features
from .methods import methods
from .separate import separate
from .train import train

app = typer.Typer(
    help="Split music into its harmonic and percussive parts.",
    epilog="Exit status: 0 all done, 1 some input failed, 2 wrong usage.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _load_torch() -> None:
    """Python's cycle collector would scan torch's objects again and again: for a second, at the start and the end."""
    if "torch" not in sys.modules:  # or else the process is another program's
        gc.disable()
        import_module("..registry", __package__)
        gc.freeze()
        gc.enable()


def _with_slow_steps(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        with listening(cache(say)):  # each is said once
            with slow_step("loading PyTorch"):
                _load_torch()
            command(**arguments)

    return run


for command in (demo, separate, features, evaluate, train, drums, methods, doctor):
    app.command()(_with_slow_steps(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torch-hpss {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a song's name must not stop a table on a narrow encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    typed = COMMAND.set(shlex.join(["torch-hpss", *(sys.argv[1:] if arguments is None else arguments)]))
    try:
        app(arguments, prog_name="torch-hpss")
    except HPSSError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        full, cause = is_disk_full(error), FILE_TOO_LARGE if error.errno == errno.EFBIG else error
        say("error: the disk is full; make room and run the same command to go on" if full else f"error: {cause}")
        sys.exit(1)
    finally:
        COMMAND.reset(typed)
