"""`features` on loose files."""

import csv
from pathlib import Path

import librosa
import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, song, write

from torch_hpss import FrontEnd, create, jobs, load
from torch_hpss.jobs import feature_extraction

NAMES = ["harmonic.chroma_stft", "percussive.onset_strength", "percussive.share", "mixture.level_db"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(out="out"):
    with open(f"{out}/table.csv", encoding="utf-8") as file:
        return {row.pop("name"): row for row in csv.DictReader(file)}


def test_a_stereo_file_at_another_rate_gives_what_a_librosa_script_gives():
    write(Path("in/a/b.wav"), torch.stack([song(2, 44100), 0.3 * song(2, 44100, transpose=2)]), 44100)
    asked = {"harmonic.melspectrogram": {"n_mels": 40, "fmax": 8000}}
    assert jobs.features("in", "out", asked).done == 1
    harmonic = librosa.effects.harmonic(librosa.load("in/a/b.wav")[0])
    expected = librosa.feature.melspectrogram(y=harmonic, n_mels=40, fmax=8000)
    assert_near(np.load("out/a/b/features.npz")["harmonic.melspectrogram"], expected, 5e-3)


def test_clips_in_a_batch_get_what_each_gets_alone_and_the_table_pools_them():
    for index in range(4):
        write(Path(f"in/{index}.wav"), song(1.0, transpose=index)[: 8000 - 300 * index] * 0.5**index)
    assert jobs.features("in", "out", NAMES, sample_rate=RATE, hop_length=200, pool=True).done == 4
    front = FrontEnd(create("median", sample_rate=RATE), NAMES, sample_rate=RATE, hop_length=200)
    for name, row in table().items():
        expected, found = front(load(f"in/{name}.wav")[0][0]), np.load(f"out/{name}/features.npz")
        assert [found[key].shape for key in found] == [x.shape for x in expected.values()]
        for key in NAMES:
            assert_near(found[key], expected[key])
        chroma, onsets = expected[NAMES[0]], expected[NAMES[1]]
        assert len(row) == 2 + 24 + 2
        cells = ["mixture.level_db", f"{NAMES[0]}.mean.3", f"{NAMES[0]}.std.11", f"{NAMES[1]}.mean"]
        wanted = [expected["mixture.level_db"], chroma[3].mean(), chroma[11].std(correction=0), onsets.mean()]
        assert [float(row[cell]) for cell in cells] == pytest.approx(list(map(float, wanted)), rel=1e-3)


def test_the_table_grows_with_the_folder_and_never_mixes_settings():
    first, second = (write(Path(name), song(0.3)) for name in ("=a.wav", "b.wav"))
    jobs.features(first, "out", "percussive.share")
    assert jobs.features(second, "out", "percussive.share").done == 1
    assert list(table()) == ["'=a", "b"]
    outcome = jobs.features(second, "out", "percussive.share", options={"kernel_size": 5})
    assert (outcome.done, list(table())) == (1, ["b"])
    assert "leaves out 1 earlier" in outcome.warnings[-1]


def test_a_config_and_the_flags_mean_the_same(cli):
    write(Path("a.wav"), song(0.5))
    Path("c.yaml").write_text(
        "version: 1\nfeatures:\n  hop_length: 256\n  pool: true\n"
        "  features:\n    - percussive.share\n    - mixture.mfcc: {n_mfcc: 5}\n"
    )
    assert cli("features", "a.wav", "-o", "out", "--config", "c.yaml")[0] == 0
    assert np.load("out/a/features.npz")["mixture.mfcc"].shape == (5, 44)
    flags = ("--feature", "percussive.share", "mixture.mfcc", "--feature-option", "mixture.mfcc.n_mfcc=5")
    assert "1 already there" in cli("features", "a.wav", "-o", "out", *flags, "--hop-length", 256, "--pool")[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "no feature is named"),
        (("--feature", "harmonic.chroma"), "chroma_cqt"),
        (("--feature", "harmonic.rms", "harmonic.rmz"), "rmz"),
        (("--feature", "drums.rms"), "percussive"),
        (("--feature", "harmonic.rms", "--method", "array"), "mono"),
        (("--feature", "harmonic.rms", "--pack", "zip"), "parquet"),
        (("--feature", "harmonic.rms", "--feature-option", "n_mels=3"), "NAME.KEY"),
    ],
)
def test_a_wrong_setting_leaves_no_folder(cli, flags, cause):
    status, _, message = cli("features", write(Path("a.wav"), song(0.1)), "-o", "out", *flags)
    assert (status, cause in message, Path("out").exists()) == (2, True, False), message


def test_a_clip_over_the_limit_or_too_loud_fails_alone(monkeypatch):
    monkeypatch.setattr(feature_extraction, "MOST_SAMPLES", RATE)
    for name, samples in {"long": song(2.0), "loud": 1e30 * song(0.5), "quiet": torch.zeros(4000)}.items():
        write(Path(f"in/{name}.wav"), samples)
    outcome = jobs.features("in", "out", ["mixture.melspectrogram", *NAMES], sample_rate=RATE)
    long, loud = sorted(outcome.failures)
    assert "long.wav: lasts 2 s, and at this rate and hop the limit is 1 s" in long
    assert "loud.wav: its mixture.melspectrogram is not finite" in loud
    assert list(table()) == ["quiet"]
