"""The shipped network on songs that it was not trained on."""

import tempfile
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from torch import Tensor

from torch_hpss import create, functional
from torch_hpss.audio.writing import write_audio
from torch_hpss.datasets.songs import find_songs
from torch_hpss.evaluation.sdr import windowed_sdr
from torch_hpss.training.synthesis.material import validation_songs

from . import held_out
from .harness import Setup, table
from .song_quality import sdrs, stempeg_excerpt

_METHODS = {
    "librosa": ("median", {}),
    "`music`": ("music", {}),
    "Version 1": ("neural", {"version": 1}),
    "Version 2": ("neural", {"version": 2}),
}


def _write_held_out_songs(corpus: Path, folder: Path) -> int:
    count = held_out.recipe().validation_songs
    for index, parts in enumerate(validation_songs(held_out.studio(corpus), count)):
        (folder / f"{index}").mkdir()
        for name, samples in zip(("harmonic", "drums"), parts):
            write_audio(folder / f"{index}/{name}.wav", samples[None], 44100)
    return count


def level_db(part: Tensor, whole: Tensor) -> float:
    return float(10 * (part.square().sum() / whole.square().sum()).log10())


def _from_magnitudes(setup: Setup) -> float:
    """The mean SDR when the functional form sees magnitudes alone, and its masks go on the complex spectrogram."""
    stft, scores = create("neural", sample_rate=44100).stft, []
    for stems in (song.load(44100) for song in find_songs(setup.folder("songs"))):
        spectrogram = stft.forward(stems.mixture)
        masks = functional.neural_hpss(spectrogram.abs(), sample_rate=44100, mask=True)
        parts = torch.stack([stft.inverse(spectrogram * mask, stems.mixture.shape[-1]) for mask in masks])
        references = torch.stack([stems.harmonic, stems.percussive])
        scores.append(windowed_sdr(references, parts, 44100).nanquantile(0.5, dim=1).tolist())
    return fmean(map(median, zip(*scores)))


def neural(setup: Setup) -> str:
    def row(title: str, dataset: Path | None = None, **section: Any) -> list[Any]:
        listed = [{"name": name, "label": label, "options": options} for label, (name, options) in _METHODS.items()]
        config = {"methods": listed, "evaluate": {"ideal_mask": False, **section}}
        results = setup.evaluate(dataset=dataset, config=config)
        *others, ours = (sdrs(results[label]) for label in _METHODS)
        return [title, *(scores[2] for scores in others), f"**{ours[2]:.2f}**", *ours[:2]]

    assert setup.corpus is not None
    rows = [row("The nine songs"), row("The 6 s stereo MUSDB18 excerpt in `stempeg`", stempeg_excerpt())]
    with tempfile.TemporaryDirectory() as scratch:
        count = _write_held_out_songs(setup.corpus, Path(scratch))
        rows.append(row(f"{count} synthesised songs of 6 s, held out", Path(scratch)))
    rows += [row(f"The nine at {rate // 1000} kHz", sample_rate=rate) for rate in (8000, 16000, 48000, 192000)]
    header = ["Songs", *_METHODS, "its harmonic", "its percussive"]
    alone = sdrs(setup.evaluate(dataset=stempeg_excerpt(), options={"stereo": False})["neural"])[2]
    return (
        f"{table(header, rows)}\n\nWith `stereo=False` the excerpt scores {alone:.2f} dB. "
        f"From magnitudes alone, the nine songs score {_from_magnitudes(setup):.2f} dB."
    )


def leakage(setup: Setup) -> str:
    songs, rows = [song.load(44100) for song in find_songs(setup.folder("songs"))], []
    for label, (name, options) in _METHODS.items():
        layer = create(name, sample_rate=44100, **options)
        false_drums = [level_db(layer(song.harmonic).percussive, song.harmonic) for song in songs]
        lost_drums = [level_db(layer(song.percussive).harmonic, song.percussive) for song in songs]
        rows.append([label, *(f"{median(x):.1f} ({max(x):.1f})" for x in (false_drums, lost_drums))])
    return table(["Method", "Percussive part of songs without their drums", "Harmonic part of drums alone"], rows)


TABLES = {"neural": neural, "leakage": leakage}
