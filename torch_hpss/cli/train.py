"""`torch-hpss train`."""

from typing import Annotated

from typer import Option

from .. import jobs
from . import console


def train(
    dataset: console.Dataset,
    out: console.Out,
    config: console.ConfigFile = None,
    steps: Annotated[int | None, Option(metavar="N", help="Steps in all; 1000 by default. Raise it to go on.")] = None,
    device: console.Device = None,
) -> None:
    """Fit the method learned on songs whose stems are known."""
    with console.progress_bar("training") as progress:
        outcome = jobs.train(dataset, out, config=config, steps=steps, device=device, progress=progress)
    if outcome.summary:
        history = outcome.summary["history"]
        step, best = max(history, key=lambda row: row[1])
        console.say(
            f"validation SDR {history[0][1]:.2f} dB at the start and {best:.2f} dB at step {step}; "
            f"use --weights {out / 'weights.safetensors'}"
        )
