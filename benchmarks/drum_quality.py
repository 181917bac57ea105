"""Drum detection on the real songs and on held-out ones: pooled F at 30 ms, false hits, and strengths."""

from collections.abc import Sequence
from statistics import fmean, median
from typing import NamedTuple

import torch
from torch import Tensor

from recipes.drums.clips import Mix, is_faint
from torch_hpss import DrumDetector
from torch_hpss.datasets.annotations import read_annotations
from torch_hpss.datasets.songs import find_songs
from torch_hpss.drums import adaptive, templates
from torch_hpss.drums.candidates import Hits, local_peaks, rises
from torch_hpss.drums.seeds import DRUMS
from torch_hpss.evaluation.onsets import TOLERANCE_SECONDS, Onsets, Tally, tally
from torch_hpss.ops.resampling import resample

from . import held_out
from .harness import Setup, table

RATE = 44100
_HELD_OUT_SONGS, _HELD_OUT_WITHOUT_DRUMS = 80, 30
_LABELS = {"default": "**The default**", "adaptive": "`adaptive`", "paper": "`paper`", "seed": "`seed`"}


class Song(NamedTuple):
    mixture: Tensor
    truth: Onsets


def _real_songs(setup: Setup) -> list[Song]:
    songs = find_songs(setup.folder("songs"))
    return [Song(song.load(RATE).mixture, read_annotations(song.location / "onsets.txt")) for song in songs]


def _as_song(mixed: Mix) -> Song:
    audible = [stroke for stroke in mixed.strokes if not is_faint(stroke, mixed.strokes)]
    return Song(mixed.waveform[None], {drum: [x.time for x in audible if x.kind == drum] for drum in DRUMS})


def _detected(method: str, waveforms: Sequence[Tensor], rate: int = RATE) -> list[dict[str, Hits]]:
    detector = DrumDetector(sample_rate=rate, method=method)
    return [detector(resample(waveform, RATE, rate)) for waveform in waveforms]


def _counts(songs: Sequence[Song], drum: str, times: Sequence[Tensor]) -> Tensor:
    return torch.tensor([tally(song.truth[drum], found.tolist()) for song, found in zip(songs, times, strict=True)])


def _pooled(counts: Tensor) -> float:
    return Tally(*counts.sum(0).tolist()).f


def _scores(songs: Sequence[Song], method: str, rate: int = RATE) -> list[float]:
    found = _detected(method, [song.mixture for song in songs], rate)
    return [_pooled(_counts(songs, drum, [hits[drum].times for hits in found])) for drum in DRUMS]


def _spectral_flux(songs: Sequence[Song]) -> list[float]:
    """The rise in each drum's band. Each song is scored with the threshold that does best on the others."""
    powers = [templates.bin_power(song.mixture, RATE) for song in songs]
    spectra, scores = [templates.analyse(power, power, RATE)[0] for power in powers], []
    for drum in DRUMS:
        bands = templates.between(spectra[0].hertz, *adaptive.ONSET_HERTZ[drum])
        curves = [rises(10 ** (x.mixture[bands] / 40), 2, 0.0).mean(0) for x in spectra]
        shares = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6)
        tried = [_counts(songs, drum, [local_peaks(c, 4, share * c.max()) / 100 for c in curves]) for share in shares]
        best = [max(tried, key=lambda c, i=i: _pooled(c.sum(0, keepdim=True) - c[i]))[i] for i in range(len(songs))]
        scores.append(_pooled(torch.stack(best)))
    return scores


def _strength_correlation(mixes: Sequence[Mix], method: str) -> float:
    """Between the logarithms of found and true strengths: the median over each song's drums that have dynamics."""
    correlations = []
    for mixed, found in zip(mixes, _detected(method, [mixed.waveform for mixed in mixes])):
        for drum, hits in found.items():
            pairs = [
                (strength, stroke.level)
                for time, strength in zip(hits.times.tolist(), hits.strengths.tolist())
                for stroke in mixed.strokes
                if stroke.kind == drum and abs(stroke.time - time) < TOLERANCE_SECONDS
            ]
            if len(pairs) >= 8 and (logs := torch.tensor(pairs).T.log())[1].std() > 0.2:
                correlations.append(float(torch.corrcoef(logs)[0, 1].nan_to_num()))
    return median(correlations)


def drums(setup: Setup) -> str:
    mixes = held_out.drum_songs(setup.corpus, "both", _HELD_OUT_SONGS)
    sets = [_real_songs(setup), [_as_song(mixed) for mixed in mixes]]

    def cell(scores: Sequence[float]) -> str:
        return ", ".join(f"{score:.2f}" for score in scores)

    rows = [[label, *(cell(_scores(songs, method)) for songs in sets)] for method, label in _LABELS.items()]
    rows += [["Spectral flux, threshold left-one-song-out", *(cell(_spectral_flux(songs)) for songs in sets)]]
    for method, rate in (("default", 96000), ("default", 22050), ("default", 16000), ("adaptive", 16000)):
        rows.append([f"{_LABELS[method].strip('*')} at {rate / 1000:g} kHz", cell(_scores(sets[0], method, rate)), ""])
    ours, adapted = (_strength_correlation(mixes, method) for method in ("default", "adaptive"))
    return (
        f"{table(['F for hi-hat, kick, snare', 'The nine songs', 'Held-out songs'], rows)}\n\n"
        f"On held-out songs, a drum's found and true levels correlate by {ours:.2f} (`adaptive`: {adapted:.2f})."
    )


def false_hits(setup: Setup) -> str:
    bands = [song.load(RATE).harmonic for song in find_songs(setup.folder("songs"))]
    unseen = [mixed.waveform for mixed in held_out.drum_songs(setup.corpus, "no drums", _HELD_OUT_WITHOUT_DRUMS)]
    without_hihat = [song.mixture for song in _real_songs(setup) if not song.truth["hihat"]]

    def a_minute(method: str, waveforms: Sequence[Tensor]) -> str:
        counts = [sum(len(hits.times) for hits in found.values()) for found in _detected(method, waveforms)]
        return f"{fmean(counts) * 60 * RATE / fmean(waveform.shape[-1] for waveform in waveforms):.1f}"

    rows = [
        [
            _LABELS[method],
            a_minute(method, bands),
            a_minute(method, unseen),
            ", ".join(str(len(found["hihat"].times)) for found in _detected(method, without_hihat)),
        ]
        for method in ("default", "adaptive")
    ]
    header = ["False hits", "A minute, in the nine without their drums", "A minute, in held-out songs without drums"]
    return table([*header, "Hi-hats in the three songs that have none"], rows)


TABLES = {"drums": drums, "false-hits": false_hits}
