"""Whole processes on shards of short clips: beside a librosa script, and as the dataset grows."""

import io
import json
import os
import tarfile
import tempfile
from pathlib import Path

import soundfile

from .harness import Setup, table, times
from .job_speed import ONE_THREAD, run_ours, run_python

FEATURES = ("harmonic.chroma_stft", "percussive.onset_strength", "percussive.share", "mixture.mfcc")
_CLIPS_A_SHARD = 1000
_LIBROSA = """
import concurrent.futures, io, pathlib, sys, librosa, numpy, webdataset
def features(data):
    y = librosa.load(io.BytesIO(data))[0]
    harmonic, percussive = librosa.effects.hpss(y)
    return {
        "harmonic.chroma_stft.npy": librosa.feature.chroma_stft(y=harmonic),
        "percussive.onset_strength.npy": librosa.onset.onset_strength(y=percussive),
        "percussive.share.npy": numpy.array(percussive @ percussive / (percussive @ percussive + harmonic @ harmonic)),
        "mixture.mfcc.npy": librosa.feature.mfcc(y=y),
    }
def one(path):
    with webdataset.TarWriter(open(pathlib.Path(sys.argv[2], path.name), "wb")) as tar:
        for sample in webdataset.WebDataset(str(path), shardshuffle=False):
            tar.write({"__key__": sample["__key__"], "json": sample["json"]} | features(sample["flac"]))
if __name__ == "__main__":
    pathlib.Path(sys.argv[2]).mkdir()
    paths = sorted(pathlib.Path(sys.argv[1]).iterdir())
    # Workers that fill Numba's cache at the same time can crash.
    features(next(iter(webdataset.WebDataset(str(paths[0]), shardshuffle=False)))["flac"])
    with concurrent.futures.ProcessPoolExecutor() as pool:
        list(pool.map(one, paths))
"""


def write_shards(setup: Setup, folder: Path, clips: int) -> Path:
    """One second of mono FLAC at 44.1 kHz, and a label, for each clip. Every shard has the same sounds."""
    x, sounds = setup.music(30).cpu().numpy(), []
    for index in range(_CLIPS_A_SHARD):
        soundfile.write(file := io.BytesIO(), x[index * 1200 :][:44100], 44100, "PCM_16", format="FLAC")
        sounds.append(file.getvalue())
    folder.mkdir()
    for first in range(0, clips, _CLIPS_A_SHARD):
        with tarfile.open(folder / f"{first:07}.tar", "w") as tar:
            for number, sound in enumerate(sounds, first):
                for ending, data in (("flac", sound), ("json", json.dumps({"label": number % 10}).encode())):
                    header = tarfile.TarInfo(f"{number:07}.{ending}")
                    header.size = len(data)
                    tar.addfile(header, io.BytesIO(data))
    os.sync()  # or writing them back would take a core from the first run
    return folder


def shards(setup: Setup) -> str:
    def ours(folder: Path) -> tuple[float, float]:
        return run_ours(setup, "features", folder, "--feature", *FEATURES)

    with tempfile.TemporaryDirectory() as scratch:
        ours(write_shards(setup, Path(scratch, "first"), _CLIPS_A_SHARD))  # builds the kernels
        few, many = (write_shards(setup, Path(scratch, str(count)), count) for count in (20_000, 200_000))
        (script := Path(scratch, "peer.py")).write_text(_LIBROSA)
        small, large, peer = ours(few), ours(many), run_python(script, few, Path(scratch, "peer"), **ONE_THREAD)[0]
    growth = f"{times(large[0] / small[0])} the time, {times(large[1] / small[1])} the memory"
    rows = [
        ["librosa and webdataset, a process a core", "20,000", f"{peer:.0f} s", "", ""],
        ["`features`", "20,000", f"{small[0]:.0f} s", f"{small[1]:.0f} MB", f"**{times(peer / small[0])}** librosa"],
        ["`features`", "200,000", f"{large[0]:.0f} s", f"{large[1]:.0f} MB", growth],
    ]
    return table(["Program", "Clips", "Time", "Peak memory", "Ratio"], rows)


TABLES = {"shards": shards}
