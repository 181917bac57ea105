"""`torch-hpss separate`."""

import re
from typing import Annotated

from typer import Option

from .. import jobs
from ..runs.outcome import UsageError
from . import console


def separate(
    out: console.Out,
    inputs: console.Inputs = None,
    files_from: console.FilesFrom = None,
    method: Annotated[str | None, Option(metavar="NAME", help=f"One of {console.METHOD_NAMES}.")] = None,
    options: console.Options = None,
    weights: console.Weights = None,
    config: console.ConfigFile = None,
    format: Annotated[
        str | None, Option(metavar="F", help="wav (32-bit float, the default), wav16, wav24, flac or mp3.")
    ] = None,
    bitrate: Annotated[
        str | None, Option(metavar="KBPS", help="For mp3. By default 320, or the most that the sample rate allows.")
    ] = None,
    only: Annotated[str | None, Option(metavar="PART", help="Write just this part, such as percussive.")] = None,
    sample_rate: Annotated[int | None, Option(metavar="HZ", help="Resample to this rate first.")] = None,
    channels: Annotated[str | None, Option(metavar="1,2", help="Use only these channels, counting from 1.")] = None,
    remix_db: Annotated[
        float | None, Option(metavar="DB", help="Write one remix, with the percussive part raised by DB.")
    ] = None,
    pack: console.Pack = None,
    audio: console.Audio = None,
    page: Annotated[bool, Option("--page", help="Also write OUT/index.html, which plays the stems.")] = False,
    include: console.Include = None,
    device: console.Device = None,
    readers: console.Readers = None,
    writers: console.Writers = None,
    overwrite: console.Overwrite = False,
) -> None:
    """Write harmonic and percussive stems for each audio file."""
    if channels is not None and not re.fullmatch(r"\d+(, *\d+)*", channels):
        raise UsageError(f"--channels takes numbers such as 1,2, got {channels!r}")
    if bitrate is not None and not re.fullmatch(r"\d{1,9}[kK]?", bitrate):
        raise UsageError(f"--bitrate takes kbit/s, such as 192, got {bitrate!r}")
    paths = console.all_inputs(inputs, files_from)
    with console.progress_bar("separating") as progress:
        outcome = jobs.separate(
            paths,
            out,
            method=method,
            options=console.method_options(options),
            weights=weights,
            config=config,
            format=format,
            bitrate=int(bitrate.rstrip("kK")) if bitrate else None,
            only=only,
            sample_rate=sample_rate,
            channels=[int(number) for number in channels.split(",")] if channels else None,
            remix_db=remix_db,
            pack=pack,
            audio=audio,
            page=page,
            include=include,
            device=device,
            readers=readers,
            writers=writers,
            overwrite=overwrite,
            progress=progress,
        )
    if page and (out / "index.html").exists() and console.speaks_for_all():
        console.say(f"to listen, open {out / 'index.html'}")
    console.finish(outcome, out)
