"""The jobs' own machinery: how well it feeds a device, how it scales with files, and what decoding costs training."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import av
import soundfile
import torch
from torch import Tensor

from torch_hpss import DrumDetector, FilterHPSS, Separation, jobs
from torch_hpss.drums.candidates import Hits
from torch_hpss.drums.seeds import DRUMS

from .harness import Setup, table, times

_SONGS, _SONG_SECONDS = 8, 240


def _write_aac(path: Path, *tracks: Tensor) -> None:
    with av.open(str(path), "w") as container:
        streams = [container.add_stream("aac", 44100, {"aac_coder": "fast"}, bit_rate=256000) for _ in tracks]
        for start in range(0, tracks[0].shape[1], 2**16):
            for stream, track in zip(streams, tracks):
                frame = av.AudioFrame.from_ndarray(
                    track[:, start : start + 2**16].contiguous().numpy(), "fltp", "stereo"
                )
                frame.sample_rate, frame.pts = 44100, start
                container.mux(stream.encode(frame))
        for stream in streams:
            container.mux(stream.encode())


def _busy_share(job: Callable[..., Any], seconds_a_song: float) -> float:
    """The share of the time, from its first call to its last, that a device which only sleeps is at work."""
    calls: list[tuple[float, float]] = []
    finished = False

    def sleep(samples: Tensor) -> None:
        start = time.perf_counter()
        time.sleep(seconds_a_song * samples.shape[-1] / (44100 * _SONG_SECONDS))
        if not finished:  # an evaluation's report separates its examples afterwards
            calls.append((start, time.perf_counter()))

    def separate(_: object, waveform: Tensor, lengths: object = None) -> Separation:
        sleep(waveform)
        return Separation(waveform, waveform)

    def detect(_: object, piece: Tensor, *spans: slice) -> dict[str, Hits]:
        sleep(piece)
        return dict.fromkeys(DRUMS, Hits(*torch.zeros(3, 0)))

    def progress(event: Any) -> None:
        nonlocal finished
        finished = event.done == event.total

    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(FilterHPSS, "forward", separate),
        mock.patch.object(DrumDetector, "in_section", detect),
    ):
        if failures := job(out=out, device="cpu", progress=progress).failures:
            raise RuntimeError(failures)
    return sum(stop - start for start, stop in calls) / (calls[-1][1] - calls[0][0])


def busy(setup: Setup) -> str:
    song = setup.music(2 * _SONG_SECONDS).view(2, -1).cpu() / 2
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for name, samples in {
            "x.wav": song,
            "x.flac": song,
            "y.wav": song.flip(1),
            "sum.wav": song + song.flip(1),
        }.items():
            soundfile.write(root / name, samples.T.numpy(), 44100, "PCM_16")
        _write_aac(root / "x.m4a", song)
        for index in range(_SONGS):
            links = {f"{kind}/{index}.{kind}": f"x.{kind}" for kind in ("wav", "flac", "m4a")}
            links |= {
                f"songs/{index}/{a}.wav": f"{b}.wav" for a, b in (("drums", "x"), ("harmonic", "y"), ("mix", "sum"))
            }
            for name, target in links.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                os.link(root / target, root / name)
        separate, plain = partial(jobs.separate, method="filter"), {"evaluate": {"ideal_mask": False}}
        cases = [
            ("`separate`, WAV to WAV", partial(separate, root / "wav"), 0.6),
            ("`separate`, AAC to WAV", partial(separate, root / "m4a"), 1.5),
            ("`separate`, FLAC to FLAC", partial(separate, root / "flac", format="flac"), 3.0),
            ("`evaluate`, WAV", partial(jobs.evaluate, root / "songs", methods="filter", config=plain), 2.0),
            ("`drums`, FLAC", partial(jobs.drums, root / "flac"), 0.6),
        ]
        rows = [[title, f"{seconds:g} s", f"{_busy_share(job, seconds):.0%}"] for title, job, seconds in cases]
    return table(["Job", "The device sleeps, for each song", "Device busy"], rows)


def many_files(setup: Setup) -> str:
    seconds = []
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(tiny := Path(scratch, "tiny.wav"), setup.music(1, 8000)[:64].cpu().numpy(), 8000)
        for count in (10_000, 100_000):
            (folder := Path(scratch, f"{count}")).mkdir()
            for index in range(count):
                shutil.copyfile(tiny, folder / f"{index}.wav")
            run = partial(jobs.separate, folder, Path(scratch, f"out{count}"), method="filter", device=setup.device)
            start = time.perf_counter()
            assert run().done == count
            seconds.append([time.perf_counter() - start, *setup.race(run, rounds=2)])
    rows = [
        [title, f"{few:.1f} s", f"{many:.1f} s", times(many / few)]
        for title, few, many in zip(("Separating", "Planning and resuming"), *seconds)
    ]
    return table(["Files of 64 samples", "10,000", "100,000", "Ratio"], rows)


def compressed_training(setup: Setup) -> str:
    music = setup.music(120).view(2, -1).cpu() / 4
    stems = {name: music.roll(50_021 * index, 1) for index, name in enumerate(("drums", "bass", "other", "vocals"))}
    stems = {"mixture": torch.stack(list(stems.values())).sum(0), **stems}
    with tempfile.TemporaryDirectory() as scratch:
        (packed := Path(scratch, "packed")).mkdir()
        _write_aac(first := packed / "0.stem.mp4", *stems.values())
        for index in range(5):
            if index:
                os.link(first, packed / f"{index}.stem.mp4")
            (song := Path(scratch, "plain", f"{index}")).mkdir(parents=True)
            for name, samples in stems.items():
                soundfile.write(song / f"{name}.wav", samples.T.numpy(), 44100, "PCM_16")
        spent = []
        for name, steps in (("plain", 1), ("plain", 100), ("packed", 100)):  # the first only warms up
            start = time.perf_counter()
            jobs.train(Path(scratch, name), Path(scratch, f"{name}{steps}"), steps=steps, device=setup.device)
            spent.append(time.perf_counter() - start)
    return table(
        ["WAV", "`.stem.mp4`", "Ratio"], [[f"{spent[1]:.0f} s", f"{spent[2]:.0f} s", times(spent[2] / spent[1])]]
    )


TABLES = {"busy": busy, "many-files": many_files, "compressed-training": compressed_training}
