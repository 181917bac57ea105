"""The jobs' own machinery: how well it feeds a device, how it scales with files, and what decoding costs training."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import av
import soundfile
import torch
from torch import Tensor

from torch_hpss import DrumDetector, FilterHPSS, Separation, jobs
from torch_hpss.audio.reading import open_audio
from torch_hpss.audio.writing import FORMATS, write_stems
from torch_hpss.drums.candidates import Hits
from torch_hpss.drums.seeds import DRUMS
from torch_hpss.formats.manifest import MANIFEST, manifest_text, read_manifest
from torch_hpss.host.resources import usable_cores
from torch_hpss.jobs import separation
from torch_hpss.ops.blocks import spans

from .harness import Setup, table, times

_SONGS, _SONG_SECONDS, _FAST_SECONDS = 8, 240, 0.04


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


class _StandInLink:
    """What a GPU's copies cost the host: one copy of the samples, and then the remainder. The device does the rest."""

    def __init__(self) -> None:
        self._pinned = torch.zeros(2**25)

    def send(self, samples: Tensor) -> Tensor:
        """Halved, so that neither part is silence, which would be quick to encode."""
        return torch.mul(samples, 0.5, out=self._pinned[: samples.numel()].view_as(samples))

    def fetching(self, mixture: Tensor, parts: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
        return lambda: list(parts[:-1])


def _through_stand_in(folder: Path, format: str) -> None:
    def separate(_: object, waveform: Tensor, lengths: object = None) -> Separation:
        time.sleep(_FAST_SECONDS * waveform.shape[-1] / (44100 * _SONG_SECONDS))
        return Separation(waveform, waveform)

    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(FilterHPSS, "forward", separate),
        mock.patch("torch_hpss.runs.courier.link_for", lambda _: _StandInLink()),
        mock.patch.dict(separation._CHUNK_SAMPLES, cpu=separation._CHUNK_SAMPLES["other"]),
    ):
        if failures := jobs.separate(folder, out, method="filter", format=format, device="cpu").failures:
            raise RuntimeError(failures)


def _coding_alone(folder: Path, format: str, bare: bool) -> None:
    """Each song is decoded, and encoded twice, on as many threads as a job has: by our code, or by `bare` soundfile."""
    form = FORMATS[format]

    def one_song(path: Path) -> None:
        paths = [Path(out, f"{path.stem}-{part}{form.suffix}") for part in Separation._fields]
        if bare:
            samples = soundfile.read(path, dtype="float32")[0]
            for target, stem in zip(paths, (samples, samples)):
                soundfile.write(target, stem, 44100, form.subtype)
        else:
            source = open_audio(path)
            pieces = ([x, x] for x in source.pieces(spans(source.length, 2**20)))
            write_stems(paths, pieces, source.rate, (source.channels, source.length), format)

    with tempfile.TemporaryDirectory() as out, ThreadPoolExecutor(2 * usable_cores()) as pool:
        list(pool.map(one_song, folder.iterdir()))


def fast_device(setup: Setup) -> str:
    song, rows = setup.music(2 * _SONG_SECONDS).view(2, -1).cpu() / 2, []
    for kind, format, count in (("wav", "wav", 16), ("flac", "wav", 16), ("flac", "flac", 8)):
        with tempfile.TemporaryDirectory() as scratch:
            soundfile.write(first := Path(scratch, f"0.{kind}"), song.T.numpy(), 44100, "PCM_16")
            for index in range(1, count):
                os.link(first, first.with_stem(str(index)))
            alone = (partial(_coding_alone, first.parent, format, bare) for bare in (False, True))
            job, ours, bare = setup.race(partial(_through_stand_in, first.parent, format), *alone, rounds=2)
        title = f"{kind.upper()} to {format.upper()}"
        rows.append([title, count / job, count / ours, f"**{ours / job:.0%}**", count / bare, f"{bare / job:.0%}"])
    return table(
        ["Songs a second", "`separate`", "Our reader and writer alone", "Share", "soundfile alone", "Share"], rows
    )


class _Planned(Exception):
    pass


def _plan(folder: Path) -> None:
    """Run `separate` into a new folder, up to its first report of progress."""

    def stop(_: object) -> None:
        raise _Planned

    with tempfile.TemporaryDirectory() as out, suppress(_Planned):
        jobs.separate(folder, out, method="filter", progress=stop)


def _finished_folders(root: Path, tiny: Tensor, count: int) -> tuple[Path, Path]:
    """`count` inputs and their outputs. One is separated, and the rest are copies of it and of its manifest entry."""
    inputs, out = root / "in", root / "out"
    inputs.mkdir(parents=True)
    soundfile.write(inputs / "0.wav", tiny.numpy(), 8000)
    jobs.separate(inputs, out, method="filter")
    (first,), entries = read_manifest(out), {}
    for index in range(count):
        files = {name.replace("0/", f"{index}/"): size for name, size in first["files"].items()}
        if index:
            shutil.copy2(inputs / "0.wav", inputs / f"{index}.wav")
            shutil.copytree(out / "0", out / f"{index}", copy_function=shutil.copyfile)
        own = {"input": f"../in/{index}.wav", "name": f"{index}", "files": files, "owned": list(files)}
        entries["separate", own["input"]] = first | own
    (out / MANIFEST).write_text(manifest_text(entries))
    return inputs, out


def many_files(setup: Setup) -> str:
    def resume(inputs: Path, out: Path, count: int) -> None:
        assert jobs.separate(inputs, out, method="filter").skipped == count

    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (10_000, 100_000):
            inputs, out = _finished_folders(Path(scratch, f"{count}"), setup.music(1, 8000)[:64].cpu(), count)
            runs += [partial(_plan, inputs), partial(resume, inputs, out, count)]
        os.sync()  # or the disk would still be writing them while we time
        seconds = setup.race(*runs, rounds=2)
    rows = [
        [title, f"{few:.2f} s", f"{many:.1f} s", times(many / few)]
        for title, few, many in zip(("Planning a new run", "Resuming a finished one"), seconds[:2], seconds[2:])
    ]
    return table(["Tiny files", "10,000", "100,000", "Ratio"], rows)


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


TABLES = {
    "busy": busy,
    "fast-device": fast_device,
    "many-files": many_files,
    "compressed-training": compressed_training,
}
