"""`demo`: synthesise a song, separate it, and score the result."""

from pathlib import Path

import torch

from ..audio.writing import write_audio
from ..datasets.demo import demo_song
from ..evaluation import plots
from ..evaluation.scores import PARTS, SCALED, SHARES, median_sdrs, scaled_mixture
from ..listening import pages
from ..registry import create
from ..runs.ledger import Ledger, Task
from ..runs.methods import DEFAULT_METHOD
from ..runs.staging import publish


def demo(out: Path, *, overwrite: bool = False) -> dict[str, dict[str, dict[str, float | None]]]:
    """Write the song, its stems, its parts, their picture and a player. Gives scores by method, part and metric."""
    song = demo_song()
    results = {name: create(name, sample_rate=song.rate)(song.mixture)._asdict() for name in (DEFAULT_METHOD, "median")}
    results[SCALED] = scaled_mixture(song.mixture, dict(zip(PARTS, SHARES)))
    truth = {"harmonic": song.harmonic, "percussive": song.percussive}
    with Ledger(out, overwrite=overwrite) as ledger, publish(ledger, Task("demo", "demo", ".")) as stage:
        for label, parts in results.items():
            references, estimates = (torch.stack(list(x.values())) for x in (truth, parts))
            sdrs = median_sdrs(references, estimates, song.rate)
            stage.result[label] = {part: {"SDR": sdr} for part, sdr in zip(PARTS, sdrs)}
        signals = {"mixture": song.mixture, **results[DEFAULT_METHOD]}
        stems = {f"song/{name}": x for name, x in {"mixture": song.mixture, **song.stems}.items()}
        for name, samples in (signals | stems).items():
            write_audio(stage.path(f"{name}.wav"), samples, song.rate)
        stage.path("spectrograms.png").write_bytes(plots.png(plots.spectrograms(signals, song.rate)))
        versions = [(label, results[label]) for label in results if label != SCALED]
        heard = pages.embedded("The demo song", song.rate, [*versions, ("truth", truth)])
        stage.path("index.html").write_text(pages.page("torch_hpss demo", [heard]), encoding="utf-8")
    return stage.result
