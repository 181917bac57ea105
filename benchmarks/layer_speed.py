"""The layers' speed beside their peers'."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import librosa
import numpy as np
import torch
from ssspy.bss.pdsbss import MaskingPDSBSS

from torch_hpss import DrumDetector, MedianHPSS, create, functional
from torch_hpss.bss.recording import Recording
from torch_hpss.evaluation.museval_metrics import bss_eval
from torch_hpss.evaluation.sdr import windowed_sdr
from torch_hpss.ops.levels import energy
from torch_hpss.ops.masks import steady_part
from torch_hpss.ops.matrices import from_planes
from torch_hpss.ops.median import sliding_median

from .harness import Setup, ms, table, times

_PY2SHPSS = """
import sys, time, numpy
from py2shpss.HPSS import HPSS
root = numpy.load(sys.argv[1])
start = time.perf_counter()
HPSS(mode="hm21", iter=30)(root)
print(time.perf_counter() - start)
"""


def _on_one_thread(run: Callable[[], object]) -> Callable[[], None]:
    def alone() -> None:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            run()
        finally:
            torch.set_num_threads(threads)

    return alone


def against_peers(setup: Setup) -> str:
    x, clips = setup.music(30), setup.music(64).view(32, -1)
    host, host_clips, rows = x.cpu().numpy(), clips.cpu().numpy(), []

    def add(ours: dict[str, Callable[[], object]], peer: str, theirs: Callable[[], object] | float) -> None:
        runs = [run for whole in ours.values() for run in (whole, _on_one_thread(whole))]
        *spent, peers = setup.race(*runs, theirs) if callable(theirs) else (*setup.race(*runs), theirs)
        for job, own, alone in zip(ours, spent[::2], spent[1::2]):
            rows.append([job, ms(own), peer, ms(peers), f"**{times(peers / own)}**", times(peers / alone)])

    median, music, long_range = (create(name, sample_rate=44100) for name in ("median", "music", "long-range"))
    leaf = x.clone().requires_grad_()
    jobs: dict[str, Callable[[], object]] = {
        "`median`, 30 s": lambda: median(x),
        "The same, forward and backward": lambda: torch.autograd.grad(median(leaf).harmonic.square().sum(), leaf),
        "`music`, 30 s": lambda: music(x),
        "`long-range`, 30 s": lambda: long_range(x),
    }
    add(jobs, "`librosa.effects.hpss`", lambda: librosa.effects.hpss(host))
    add(
        {"`median`, 32 clips of 2 s": lambda: median(clips)},
        "`librosa.effects.hpss`",
        lambda: librosa.effects.hpss(host_clips),
    )

    magnitude = median.stft.forward(x).abs()
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "root.npy", magnitude.sqrt().cpu().numpy())
        peer = [float(subprocess.check_output([setup.py2shpss, "-c", _PY2SHPSS, path])) for _ in range(3)]
    iterative = partial(functional.iterative_hpss, magnitude, n_iter=30)
    add({"`iterative_hpss`, 30 iterations on 1025 x 2584": iterative}, "py2shpss `hm21`", float(np.median(peer)))

    pair, iva = setup.pair(10), create("tfmbss-iva", sample_rate=16000)
    white = (
        from_planes(Recording(iva.stft.forward(pair.cpu().double()), None).planes).transpose(0, 1).contiguous().numpy()
    )

    def group(z: np.ndarray) -> np.ndarray:
        return 1 - 1 / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1)

    add(
        {f"`tfmbss-iva`, {iva.n_iter} iterations on 10 s at 16 kHz": lambda: iva(pair)},
        "ssspy `MaskingPDSBSS`",
        lambda: MaskingPDSBSS(relaxation=1.75, mask_fn=group)(white, n_iter=iva.n_iter),
    )
    scored = torch.stack(median(x))[:, None], torch.stack(music(x))[:, None], 44100
    add({"SDR of two parts, 30 s": partial(windowed_sdr, *scored)}, "museval", partial(bss_eval, *scored))
    return table(["Job", "Ours", "Peer", "Peer's time", "Ratio", "With ours on one thread"], rows)


def neural(setup: Setup) -> str:
    x, make = setup.music(30), partial(create, "neural", sample_rate=44100)
    layer, pair, leaf = make(), torch.stack([x, x.flip(0)]), x.clone().requires_grad_()
    runs = {
        "Version 3": partial(layer, x),
        "The same, forward and backward": lambda: torch.autograd.grad(layer(leaf).harmonic.square().sum(), leaf),
        "Version 2": partial(make(version=2), x),
        "Version 1": partial(make(version=1), x),
        "Version 3, two channels": partial(layer, pair),
        "The same with `stereo=True`": partial(make(stereo=True), pair),
        "Version 2 with `stereo=True`": partial(make(version=2, stereo=True), pair),
    }
    peer, *spent = setup.race(partial(librosa.effects.hpss, x.cpu().numpy()), *runs.values())
    rows = ([name, ms(t), times(count * peer / t)] for name, t, count in zip(runs, spent, (1, 1, 1, 1, 2, 2, 2)))
    return table(["`neural` on 30 s", "Time", "Speed over `librosa.effects.hpss`"], rows)


def kernels(setup: Setup) -> str:
    x, rows = setup.music(10), []
    host, magnitude = x.cpu().numpy(), MedianHPSS().stft.forward(x).abs().contiguous()
    for size in (9, 17, 31, 63, 101):
        layer, peer, own, unfolded = setup.race(
            partial(MedianHPSS(kernel_size=size), x),
            partial(librosa.effects.hpss, host, kernel_size=size),
            partial(functional.median_filter, magnitude, size),
            lambda size=size: magnitude.unfold(-1, size, 1).median(-1),
            rounds=1,
        )
        rows.append([size, ms(layer), times(peer / layer), ms(own), times(unfolded / own)])
    return table(["Kernel", "`MedianHPSS`", "against librosa", "`median_filter`", "against `unfold().median()`"], rows)


def median_stages(setup: Setup) -> str:
    x, layer = setup.music(10), MedianHPSS()
    spectrogram = layer.stft.forward(x)
    energies = energy(spectrogram)
    stages = {
        "STFT": lambda: layer.stft.forward(x),
        "Median along time": lambda: sliding_median(energies, 31, -1),
        "Median along frequency": lambda: sliding_median(energies, 31, -2),
        "Energy, both medians and the mask": lambda: steady_part(spectrogram, (31, 31), None),
        "Inverse STFT": lambda: layer.stft.inverse(spectrogram, len(x)),
        "The whole layer": lambda: layer(x),
    }
    spent = setup.race(*stages.values())
    return table(["Stage", "Time", "Share"], ([name, ms(t), f"{t / spent[-1]:.0%}"] for name, t in zip(stages, spent)))


def ranges(setup: Setup) -> str:
    magnitude, reaches = (
        create("median", sample_rate=16000, n_fft=1024).stft.forward(setup.music(14, 16000)).abs(),
        (1, 2, 3, 5, 10, 20),
    )
    runs = [partial(functional.long_range_hpss, magnitude, ranges=reach, n_iter=100) for reach in reaches]
    spent = setup.race(*runs, rounds=5)
    rows = [["Time an iteration", *(ms(t / 100) for t in spent)], ["Ours", *(t / spent[0] for t in spent)]]
    return table(["Range", *map(str, reaches)], [*rows, ["Tachibana and others", 1.0, 1.02, 1.03, 1.07, 1.24, 1.65]])


def real_time(setup: Setup) -> str:
    pair, x = setup.pair(12), setup.music(30)
    runs = {
        f"`{name}`": partial(create(name, sample_rate=16000), pair)
        for name in ("array", "tfmbss-neural", "tfmbss", "auxiva", "ilrma")
    }
    runs["`tfmbss`, the paper's 500 x 15 iterations"] = partial(
        create("tfmbss", sample_rate=16000, mask="exclusive-paper"), pair
    )
    rows = [
        [name, "12 s, two channels, 16 kHz", ms(t), f"{t / 12:.3f}"]
        for name, t in zip(runs, setup.race(*runs.values(), rounds=1))
    ]
    (spent,) = setup.race(partial(DrumDetector(sample_rate=44100), x))
    rows.append(["`DrumDetector`, three drums", "30 s", ms(spent), f"{spent / 30:.3f}"])
    return table(["Job", "Audio", "Time", "Share of the audio's duration"], rows)


TABLES = {
    "peers": against_peers,
    "neural-speed": neural,
    "kernels": kernels,
    "stages": median_stages,
    "ranges": ranges,
    "real-time": real_time,
}
