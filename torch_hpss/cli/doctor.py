"""`torch-hpss doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from ..doctor.options import HELP
from .console import Device


def doctor(
    device: Device = None,
    full: Annotated[bool, typer.Option("--full", help=HELP["full"])] = False,
    stage: Annotated[list[str] | None, typer.Option(metavar="NAME", help=HELP["stage"])] = None,
    method: Annotated[list[str] | None, typer.Option(metavar="NAME", help=HELP["method"])] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help=HELP["time-limit"])] = None,
    json: Annotated[Path | None, typer.Option(metavar="FILE", help=HELP["json"])] = None,
) -> None:
    """Check and time the layers on a device."""
    from ..doctor.examination import examine

    if not examine(
        device=device, full=full, stages=stage or (), methods=method or (), time_limit=time_limit, path=json
    ):
        raise typer.Exit(1)
