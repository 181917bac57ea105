"""`FrontEnd`: its speed beside librosa's, and what HPSS is worth to the features and to a model."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import librosa
import numpy as np
import torch
from torch import Tensor, nn

from recipes.drums.clips import is_faint
from torch_hpss import FrontEnd, create, features
from torch_hpss.datasets.annotations import read_annotations
from torch_hpss.datasets.songs import find_songs
from torch_hpss.drums.seeds import DRUMS
from torch_hpss.evaluation.onsets import Onsets, Tally, tally
from torch_hpss.ops.resampling import resample

from . import held_out
from .harness import Setup, ms, table, times

RATE, HOP = 22050, 512
PIPELINE: dict[str, dict[str, Any]] = {
    "harmonic.chroma_cqt": {},
    "harmonic.tonnetz": {},
    "percussive.onset_strength": {},
    "percussive.tempogram": {},
    "harmonic.melspectrogram": {"db": True},
    "percussive.melspectrogram": {"db": True},
}
METHODS = ("median", "music", "neural", "iterative", "long-range", "filter", "two-stage", "streaming")
_SEEDS, _TRAINING_SONGS, _STEPS = (0, 1, 2), 120, 600


def _librosas(y: np.ndarray) -> list[np.ndarray]:
    """With each result passed on, so that librosa too computes nothing twice."""
    harmonic, percussive = librosa.effects.hpss(y)
    chroma = librosa.feature.chroma_cqt(y=harmonic, sr=RATE)
    levels = [librosa.power_to_db(librosa.feature.melspectrogram(y=part, sr=RATE)) for part in (harmonic, percussive)]
    onsets = librosa.onset.onset_strength(S=levels[1], sr=RATE)
    rhythm = librosa.feature.tempogram(onset_envelope=onsets, sr=RATE)
    return [chroma, librosa.feature.tonnetz(chroma=chroma), onsets, rhythm, *levels]


def speed(setup: Setup) -> str:
    clips, front = setup.music(240, RATE).view(8, -1), FrontEnd(None, PIPELINE, sample_rate=RATE)
    host, leaf = clips.cpu().numpy(), clips.clone().requires_grad_()

    def step() -> None:
        torch.autograd.grad(sum(x.square().mean() for x in front(leaf).values()), leaf)

    peer, ours, training = setup.race(lambda: [_librosas(y) for y in host], partial(front, clips), step)

    def peaks(work: str) -> list[str]:
        made = f"front = torch_hpss.FrontEnd(None, {PIPELINE}, sample_rate={RATE})"
        prepared = (f"{made}\nx = torch.randn({count}, {30 * RATE}, device=device)\nfront(x[0])" for count in (8, 16))
        return [f"{setup.peak_memory(prepare, work):,.0f} MB" for prepare in prepared]

    learning = "sum(y.square().mean() for y in front(x.requires_grad_()).values()).backward()"
    rows = [
        ["librosa", ms(peer), "", "", ""],
        ["`FrontEnd`", ms(ours), f"**{times(peer / ours)}**", *peaks("front(x)")],
        ["The same, forward and backward", ms(training), times(peer / training), *peaks(learning)],
    ]
    return table(["Eight clips of 30 s", "Time", "Speed over librosa", "Peak memory", "For 16 clips"], rows)


class _Song(NamedTuple):
    mixture: Tensor
    drums: Tensor
    hits: Onsets

    @property
    def onsets(self) -> list[float]:
        """Hits within 30 ms of each other are one."""
        every = sorted(time for times in self.hits.values() for time in times)
        return [time for before, time in zip([-1.0, *every], every) if time - before > 0.03]


@cache
def _real_songs(setup: Setup) -> list[_Song]:
    songs = [(x.load(RATE), x.location / "onsets.txt") for x in find_songs(setup.folder("songs"))]
    kit = (*DRUMS, "tom", "cymbal")
    return [_Song(x.mixture[0], x.percussive[0], read_annotations(path, wanted=kit)) for x, path in songs]


def _chords(seed: int, length: int) -> tuple[Tensor, Tensor]:
    """A plucked triad over its root, changing every 1.5 s; and each frame's chord, from 0 to 23."""
    generator, size = torch.Generator().manual_seed(seed), 3 * RATE // 2
    chords, seconds = torch.randint(24, (length // size + 1,), generator=generator), torch.arange(size) / RATE
    notes = chords[:, None] % 12 + torch.tensor([[36, 60, 64, 67], [36, 60, 63, 67]])[chords // 12]
    partials = torch.arange(1, 7)[:, None]
    hertz = 440 * 2 ** ((notes[..., None, None] - 69) / 12) * partials
    waves = (torch.sin(2 * math.pi * hertz * seconds) * 0.5**partials * torch.exp(-0.7 * partials * seconds)).sum(
        (1, 2)
    )
    return waves.flatten()[:length], chords[torch.arange(0, length + 1, HOP) // size]


def _chord_templates() -> Tensor:
    triads = [torch.zeros(12).index_fill(0, torch.tensor([0, third, 7]), 1) for third in (4, 3)]
    return torch.stack([triad.roll(root) for triad in triads for root in range(12)])


def _onset_f(parts: Sequence[Tensor], truths: Sequence[Sequence[float]]) -> float:
    total = Tally()
    for part, truth in zip(parts, truths):
        strength = features.onset_strength(y=part, sr=RATE).numpy()
        total = total.plus(
            tally(truth, librosa.onset.onset_detect(onset_envelope=strength, sr=RATE, units="time"), 0.05)
        )
    return total.f


def _tempo_accuracy(parts: Sequence[Tensor], songs: Sequence[_Song]) -> list[float]:
    """On excerpts of 8 s: the share within 4% of the labelled hits' own tempo, and that with octave errors forgiven."""
    ratios, frames = [], 8 * RATE // HOP
    for part, song in zip(parts, songs):
        found = features.onset_strength(y=part, sr=RATE)
        places = torch.arange(len(found))[:, None] - torch.tensor(song.onsets) * RATE / HOP
        true = torch.exp(-0.5 * places**2).sum(1)
        pair = features.tempo(onset_envelope=torch.stack([found, true]).unfold(-1, frames, frames // 2), sr=RATE)
        ratios += (pair[0] / pair[1]).flatten().tolist()
    factors = (1,), (1 / 3, 1 / 2, 1, 2, 3)
    return [statistics.fmean(any(abs(x / factor - 1) < 0.04 for factor in some) for x in ratios) for some in factors]


def _parts_by(layer: nn.Module, mixture: Tensor, _: Tensor) -> Any:
    return layer(mixture)


def worth(setup: Setup) -> str:
    songs, templates, rows = _real_songs(setup), _chord_templates(), []
    played = [_chords(seed, len(song.drums)) for seed, song in enumerate(songs)]
    notes = [[1.5 * index for index in range(1, len(x) * 2 // (3 * RATE) + 1)] for x, _ in played]
    separators: dict[str, Callable[[Tensor, Tensor], Any]] = {"No HPSS": lambda x, _: (x, x)}
    separators |= {f"`{name}`": partial(_parts_by, create(name, sample_rate=RATE)) for name in METHODS}
    separators["The true parts"] = lambda x, drums: (x - drums, drums)
    for label, separate in separators.items():
        accuracies = []
        for gain in (1, 2):
            right = []
            for (chords, truth), song in zip(played, songs):
                drums = gain * song.drums * chords.std() / song.drums.std()
                chroma = features.chroma_cqt(y=separate(chords + drums, drums)[0], sr=RATE)
                right.append(((templates @ chroma).argmax(0) == truth).float().mean())
            accuracies.append(float(torch.stack(right).mean()))
        parts = [separate(song.mixture, song.drums)[1] for song in songs]
        plucks = "" if label == "The true parts" else _onset_f([separate(x, x)[1] for x, _ in played], notes)
        rows.append(
            [label, *accuracies, _onset_f(parts, [x.onsets for x in songs]), plucks, *_tempo_accuracy(parts, songs)]
        )
    header = ["Chords", "Chords, drums 6 dB up", "Drum onsets, F", "Plucked onsets, F", "Tempo", "Tempo, at any octave"]
    return table(["Before the features", *header], rows)


def _hit_detector(channels: int) -> nn.Module:
    """From (item, channels, 64 bands, frames) to each drum's log-odds, (item, drum, frames)."""
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, (2, 1), 1),
        nn.GELU(),
        nn.Conv2d(8, 8, 3, (2, 1), 1),
        nn.GELU(),
        nn.Flatten(1, 2),
        nn.Conv1d(128, 32, 5, padding=2),
        nn.GELU(),
        nn.Conv1d(32, len(DRUMS), 1),
    )


def _trained(inputs: Tensor, targets: Tensor, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model = _hit_detector(inputs.shape[1])
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=_STEPS)
    for _ in range(_STEPS):
        chosen = torch.randint(len(inputs), (8,))
        optimiser.zero_grad()
        loss = nn.functional.binary_cross_entropy_with_logits(
            model(inputs[chosen]), targets[chosen], pos_weight=torch.tensor(4.0)
        )
        loss.backward()
        optimiser.step()
        schedule.step()
    return model.requires_grad_(False)


def _song_f(odds: Tensor, song: _Song) -> Tally:
    is_peak = (odds == nn.functional.max_pool1d(odds, 3, 1, 1)) & (odds > 0)
    found = [(row.nonzero()[:, 0] * HOP / RATE).tolist() for row in is_peak]
    return Tally(*map(sum, zip(*(tally(song.hits[drum], own, 0.05) for drum, own in zip(DRUMS, found)))))


def learning(setup: Setup) -> str:
    """The model learns on songs that are made of the corpus's held-out files, and is scored on the real ones."""
    assert setup.corpus is not None
    made, songs, rows = held_out.drum_songs(setup.corpus, "both", _TRAINING_SONGS), _real_songs(setup), []
    clips = resample(torch.stack([song.waveform for song in made]), 44100, RATE)
    targets = torch.zeros(len(made), len(DRUMS), 1 + clips.shape[-1] // HOP)
    for target, song in zip(targets, made):
        for stroke in song.strokes:
            if (
                stroke.kind in DRUMS
                and not is_faint(stroke, song.strokes)
                and 0 <= stroke.time * RATE < clips.shape[-1] - HOP
            ):
                target[DRUMS.index(stroke.kind), round(stroke.time * RATE / HOP)] = 1
    for method in (None, "median", "neural"):
        parts = ("harmonic", "percussive") if method else ("mixture",)
        options = {f"{part}.melspectrogram": {"n_fft": 1024, "n_mels": 64, "db": True} for part in parts}
        front = FrontEnd(method and create(method, sample_rate=RATE), options, sample_rate=RATE)

        def heard(x: Tensor, front: FrontEnd = front) -> Tensor:
            return torch.stack(list(front(0.1 * x / x.std(-1, keepdim=True)).values()), 1).clamp_min(-60) / 20 + 1

        inputs, real = torch.cat([heard(x) for x in clips.split(8)]), [heard(song.mixture[None]) for song in songs]
        models = [_trained(inputs, targets, seed) for seed in _SEEDS]
        tallies = [[_song_f(model(x)[0], song) for x, song in zip(real, songs)] for model in models]
        pooled = [Tally(*map(sum, zip(*by_song))).f for by_song in tallies]
        worst = min(statistics.fmean(x.f for x in by_seed) for by_seed in zip(*tallies))
        label = f"Both parts, by `{method}`" if method else "The mixture"
        rows.append([label, statistics.fmean(pooled), ", ".join(f"{x:.2f}" for x in pooled), worst])
    return table(["Log-mels of", "F", "By seed", "The worst song"], rows)


SPEED = {"front-end": speed}
QUALITY = {"front-end-worth": worth, "front-end-learning": learning}
