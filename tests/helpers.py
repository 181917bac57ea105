"""Signals, files and processes that several test files need."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torch_hpss.datasets.demo import demo_song

ROOT = Path(__file__).parent.parent
RATE = 8000


def assert_near(actual, expected, share=1e-4):
    """Equal to within `share` of the expected peak."""
    actual, expected = torch.as_tensor(np.asarray(actual)), torch.as_tensor(np.asarray(expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=share * float(expected.abs().max()), check_dtype=False)


def sdr(reference, estimate):
    return float(10 * torch.log10(reference.square().sum() / (reference - estimate).square().sum()))


def song(seconds=2.0, rate=RATE, **options):
    """The demo song over a little noise, as real recordings have."""
    mixture = demo_song(rate, seconds, **options).mixture[0]
    return mixture + 1e-3 * torch.randn(len(mixture), generator=torch.Generator().manual_seed(1))


def two_microphones(seconds=4.0, rate=RATE):
    """(source, microphone, time): the demo song's two parts, each arriving from its own side."""
    stems, noise = demo_song(rate, seconds), torch.Generator().manual_seed(2)
    steady, drums = (x[0] + 1e-3 * torch.randn(x.shape[1], generator=noise) for x in (stems.harmonic, stems.percussive))
    return torch.stack([torch.stack([steady, 0.6 * steady.roll(2)]), torch.stack([0.7 * drums.roll(1), drums])])


def write(path, samples, rate=RATE, subtype=None, **options):
    import soundfile  # here, as the tests of layers also run without it

    path.parent.mkdir(parents=True, exist_ok=True)
    subtype = subtype or ("FLOAT" if path.suffix.lower() == ".wav" else None)
    soundfile.write(os.fsencode(path), np.asarray(samples).T, rate, subtype, **options)
    return path


def read(path):
    import soundfile

    return torch.from_numpy(soundfile.read(os.fsencode(path), dtype="float32", always_2d=True)[0].T)


def write_song(folder, seconds=2.0, transpose=0, suffix=".wav", mixtures=None, change=lambda name, x: x):
    """A folder of stems. `change` may alter a stem, or drop it by returning None."""
    stems = {name: change(name, x) for name, x in demo_song(RATE, seconds, transpose).stems.items()}
    stems = {name: x for name, x in stems.items() if x is not None}
    for name, samples in stems.items():
        write(folder / f"{name}{suffix}", samples, subtype="PCM_24" if suffix == ".flac" else None)
    write(
        (mixtures or folder) / f"mixture{suffix}", sum(stems.values()), subtype="PCM_24" if suffix == ".flac" else None
    )
    return folder


def entries(out):
    return {entry["name"]: entry for entry in json.loads((out / "manifest.json").read_text())["entries"]}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(*arguments, **environment):
    """The program in a process of its own."""
    command = [sys.executable, "-m", "torch_hpss", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | {key: str(value) for key, value in environment.items()}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def torchrun(*arguments):
    """The program in two processes on loopback."""
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *launcher, f"--master-port={free_port()}", "-m", "torch_hpss", *map(str, arguments)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def encode(path, *tracks, codec="aac", rate=RATE, format=None, video=False, skip=None, options=None, bit_rate=None):
    """(channel, time) `tracks` through FFmpeg's encoders. Packets that start in the seconds `skip` are dropped."""
    import av

    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", format=format, options=options or {}) as container:
        layouts = [{1: "mono", 2: "stereo", 6: "5.1"}[len(samples)] for samples in tracks]
        streams = [
            container.add_stream(codec, rate=rate, layout=layout, bit_rate=bit_rate or 64000) for layout in layouts
        ]
        packets = []
        if video:
            picture = container.add_stream(video, rate=25, width=16, height=16)
            for index in range(round(25 * tracks[0].shape[1] / rate) if tracks else 5):
                frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
                frame.pts = index
                packets += picture.encode(frame)
            packets += picture.encode()
        for stream, samples, layout in zip(streams, tracks, layouts):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", layout)
            frame.sample_rate, frame.pts = rate, 0
            made = [*stream.encode(frame), *stream.encode()]
            packets += [p for p in made if not (skip and skip[0] <= p.pts * p.time_base < skip[1])]
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path
