"""Drum detection on the real songs: pooled F at 30 ms."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hpss import DrumDetector
from torch_hpss.data.annotations import read_annotations
from torch_hpss.data.datasets import find_songs
from torch_hpss.data.reading import open_audio
from torch_hpss.drums import adaptive
from torch_hpss.drums.candidates import local_peaks, rises
from torch_hpss.drums.seeds import DRUMS, synthesise_drum
from torch_hpss.evaluation.onsets import Tally, tally

from .harness import Setup, table

RATE = 44100
_GRIDS = {
    "kick": {"level": (-7, -9, -11, -13), "rise": (0, 3, 6, 9)},
    "snare": {"level": (-6, -8, -10), "rise": (6, 9), "decay": (0, 1, 2, 3), "on_pulse": (-10, -13, -16)},
    "hihat": {
        "level": (-10, -13, -16),
        "rise": (3, 5, 7),
        "roughness": (4, 4.5, 5.5),
        "decay": (-2, 1),
        "alone": (0.1, 0.2, 0.3),
    },
}


def drums(setup: Setup) -> str:
    songs = find_songs(setup.folder("songs"))
    truths = [read_annotations(song.location / "onsets.txt") for song in songs]
    mixtures = [song.load(RATE).mixture for song in songs]
    spectra = [adaptive.analyse(mixture, RATE) for mixture in mixtures]

    def counts(drum: str, times: Sequence[Tensor]) -> Tensor:
        return torch.tensor([tally(truth[drum], found.tolist()) for truth, found in zip(truths, times, strict=True)])

    def pooled(songs: Tensor) -> float:
        return Tally(*songs.sum(0).tolist()).f

    def held_out(settings: Sequence[Tensor]) -> float:
        """Each song is scored with the setting that does best on the others."""
        best = [max(settings, key=lambda c, i=i: pooled(torch.cat([c[:i], c[i + 1 :]])))[i] for i in range(len(songs))]
        return pooled(torch.stack(best))

    def flux(drum: str) -> float:
        low, high = adaptive.PROFILES[drum].onset_hertz
        curves = [rises(10 ** (s.mixture[(s.hertz >= low) & (s.hertz <= high)] / 40), 2, 0.0).mean(0) for s in spectra]
        shares = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6)
        return held_out([counts(drum, [local_peaks(c, 4, share * c.max()) / 100 for c in curves]) for share in shares])

    def evidence(drum: str, seed: Tensor) -> list[adaptive.Evidence]:
        template = adaptive.seed_template(seed, RATE, adaptive.PROFILES[drum].frames)
        return [adaptive.gather(s, drum, template) for s in spectra]

    found = {m: [DrumDetector(sample_rate=RATE, method=m)(x) for x in mixtures] for m in ("seed", "paper", "default")}

    def judged(drum: str, measured: list[adaptive.Evidence], rule: adaptive.Rule) -> Tensor:
        others = [torch.cat([hits["kick"].times, hits["snare"].times]) for hits in found["default"]]
        return counts(drum, [adaptive.decide(e, rule, times).times for e, times in zip(measured, others)])

    def tuned(drum: str) -> float:
        measured, grid = evidence(drum, synthesise_drum(drum, RATE)), _GRIDS[drum]
        rules = [adaptive.RULES[drum]._replace(**dict(zip(grid, point))) for point in itertools.product(*grid.values())]
        return held_out([judged(drum, measured, rule) for rule in rules])

    def spread(drum: str) -> str:
        seeds = [open_audio(path, rate=RATE).read()[0] for path in sorted((setup.folder("one-shots") / drum).iterdir())]
        scores = [pooled(judged(drum, evidence(drum, seed), adaptive.RULES[drum])) for seed in seeds]
        return f"{min(scores):.2f} to {max(scores):.2f}"

    labels = {"seed": "Seed only (`seed`)", "paper": "Adapted as in the paper (`paper`)", "default": "**The default**"}
    rows = [["Spectral flux in the drum's band, threshold left-one-song-out", *map(flux, DRUMS)]]
    rows += [[labels[m], *(pooled(counts(d, [hits[d].times for hits in found[m]])) for d in DRUMS)] for m in found]
    rows += [["The default, thresholds left-one-song-out", *map(tuned, DRUMS)]]
    rows += [["The default, over recorded one-shots as seeds", *map(spread, DRUMS)]]
    return table(["Method", "Hi-hat", "Kick", "Snare"], rows)


TABLES = {"drums": drums}
