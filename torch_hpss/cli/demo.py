"""`torch-hpss demo`."""

from ..host.slow_steps import slow_step
from .console import Out, Overwrite, print_table, say


def demo(out: Out, overwrite: Overwrite = False) -> None:
    """Synthesise a short song, separate it and score it."""
    from ..jobs.demo import demo as run

    with slow_step("making, separating and scoring the demo song"):
        scores = run(out, overwrite=overwrite)
    rows = ([label, parts["harmonic"]["SDR"], parts["percussive"]["SDR"]] for label, parts in scores.items())
    print_table("SDR in dB on the demo song", ["method", "harmonic", "percussive"], rows)
    say(f"To listen, open {out / 'index.html'} in a browser. The stems lie beside it.")
