"""`torch-hpss separate`."""

import re
from typing import Annotated

from typer import Option

from .. import jobs
from ..runs.outcome import UsageError
from . import console


def separate(
    inputs: console.Inputs,
    out: console.Out,
    method: Annotated[
        str | None, Option(metavar="NAME", help=f"One of {console.METHOD_NAMES}. By default neural.")
    ] = None,
    options: console.Options = None,
    weights: console.Weights = None,
    config: console.ConfigFile = None,
    format: Annotated[
        str | None, Option(metavar="F", help="wav (32-bit float, the default), wav16, wav24 or flac.")
    ] = None,
    sample_rate: Annotated[int | None, Option(metavar="HZ", help="Resample to this rate first.")] = None,
    channels: Annotated[str | None, Option(metavar="1,2", help="Use only these channels, counting from 1.")] = None,
    remix_db: Annotated[
        float | None, Option(metavar="DB", help="Write one remix, with the percussive part raised by DB.")
    ] = None,
    include: console.Include = None,
    device: console.Device = None,
    readers: console.Readers = None,
    writers: console.Writers = None,
    overwrite: console.Overwrite = False,
) -> None:
    """Write harmonic and percussive stems for each audio file."""
    if channels is not None and not re.fullmatch(r"\d+(, *\d+)*", channels):
        raise UsageError(f"--channels takes numbers such as 1,2, got {channels!r}")
    with console.progress_bar("separating") as progress:
        outcome = jobs.separate(
            inputs,
            out,
            method=method,
            options=console.method_options(options),
            weights=weights,
            config=config,
            format=format,
            sample_rate=sample_rate,
            channels=[int(number) for number in channels.split(",")] if channels else None,
            remix_db=remix_db,
            include=include,
            device=device,
            readers=readers,
            writers=writers,
            overwrite=overwrite,
            progress=progress,
        )
    console.finish(outcome, out)
