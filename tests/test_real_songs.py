"""The figures that the docs claim, on real recordings."""

from statistics import fmean

import pytest

from torch_hpss import DrumDetector, jobs
from torch_hpss.data.datasets import find_songs


def test_single_channel_quality(data, tmp_path):
    names = ["median", "music", "iterative", "long-range"]
    methods = jobs.evaluate(data / "songs", tmp_path, methods=names).summary["methods"]
    sdr = {name: [part["SDR"] for part in method["scores"].values()] for name, method in methods.items()}
    for name, expected in {"median": [7.73, 3.13], "scaled mixture": [6.10, 1.28], "ideal mask": [14.49, 9.49]}.items():
        assert sdr[name] == pytest.approx(expected, abs=0.01)
    gains = {name: fmean(parts) - fmean(sdr["median"]) for name, parts in sdr.items()}
    assert gains["music"] > 2.5
    assert min(gains["iterative"], gains["long-range"]) > -0.1


@pytest.mark.parametrize(("rate", "least"), [(None, 9.5), (16000, 8.5)])
def test_neural_quality(data, tmp_path, rate, least):
    """`music` gets 8.2 dB at either rate."""
    config = {"evaluate": {"sample_rate": rate, "ideal_mask": False}}
    scores = jobs.evaluate(data / "songs", tmp_path, config=config).summary["scores"]
    assert fmean(part["SDR"] for part in scores.values()) > least


def test_two_microphone_quality(data, tmp_path):
    room = [data / "rooms/050.wav", data / "rooms/130.wav"]
    names = ["array", "tfmbss", "tfmbss-neural"]
    methods = jobs.evaluate(data / "songs", tmp_path, methods=names, room=room).summary["methods"]
    gains = {name: fmean(part["SDRi"] for part in method["scores"].values()) for name, method in methods.items()}
    assert gains["tfmbss"] > 8.5
    assert gains["tfmbss-neural"] > 11.29
    assert gains["array"] > 15


@pytest.mark.parametrize(("method", "floors"), [("default", (0.82, 0.96, 0.87)), ("adaptive", (0.82, 0.95, 0.82))])
def test_drum_quality(data, tmp_path, method, floors):
    songs = data / "songs"
    pooled = jobs.drums(songs, tmp_path, method=method, include="mixture.*", annotations=songs).summary["pooled"]
    assert [pooled[drum]["annotated"] for drum in ("hihat", "kick", "snare")] == [408, 450, 290]
    for drum, least in zip(("hihat", "kick", "snare"), floors):
        assert pooled[drum]["F"] > least


def test_songs_without_their_drums_have_few_hits(data):
    bands, detect = [song.load(44100).harmonic for song in find_songs(data / "songs")], DrumDetector(sample_rate=44100)
    count = sum(len(hits.times) for band in bands for hits in detect(band).values())
    assert count <= 10 * sum(band.shape[-1] for band in bands) / (60 * 44100)
