"""`demo`: synthesise a song, separate it, and score the result."""

from pathlib import Path

import torch

from ..data.demo import demo_song
from ..data.writing import write_audio
from ..evaluation import plots
from ..evaluation.scores import PARTS, SongScores, scaled_mixture
from ..registry import create
from ..runs.ledger import Ledger, Task
from ..runs.methods import DEFAULT_METHOD


def demo(out: Path, *, overwrite: bool = False) -> dict[str, dict[str, dict[str, float | None]]]:
    """Write the song, its stems, its parts and their picture. Returns the scores by method, part and metric."""
    song = demo_song()
    results = {name: create(name, sample_rate=song.rate)(song.mixture)._asdict() for name in (DEFAULT_METHOD, "median")}
    results["scaled mixture"] = scaled_mixture(song.mixture)
    with (
        Ledger(out, overwrite=overwrite) as ledger,
        ledger.publish(Task("demo", "demo", ".", None, None)) as (stage, kept),
    ):
        for label, parts in results.items():
            scores, references = SongScores(), torch.stack([song.harmonic, song.percussive])
            scores.add(PARTS, references, torch.stack(list(parts.values())), song.rate, False)
            kept[label] = scores.medians()
        signals = {"mixture": song.mixture, **results[DEFAULT_METHOD]}
        stems = {f"song/{name}": x for name, x in {"mixture": song.mixture, **song.stems}.items()}
        for name, samples in (signals | stems).items():
            write_audio(stage(f"{name}.wav"), samples, song.rate)
        stage("spectrograms.png").write_bytes(plots.png(plots.spectrograms(signals, song.rate)))
    return kept
