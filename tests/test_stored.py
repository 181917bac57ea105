"""Files that a release wrote must open in every later one."""

import json
import os
import shutil

from helpers import RATE, ROOT, assert_near, song, write

from torch_hpss import jobs

STORED = ROOT / "tests/stored"


def test_version_1_weights_give_the_same_output():
    harmonic = jobs.load_weights(STORED / "weights-1.safetensors", sample_rate=RATE)(song(1.0)).harmonic.detach()
    assert_near(harmonic[400::400], json.loads((STORED / "weights-1-output.json").read_text()), 1e-3)


def test_a_version_1_manifest_resumes(tmp_path):
    for name in ("x.wav", "out/x/harmonic.wav", "out/x/percussive.wav"):
        os.utime(write(tmp_path / name, song(1.0)), (1e9, 1e9))
    shutil.copy(STORED / "manifest-1.json", tmp_path / "out/manifest.json")
    assert jobs.separate(tmp_path / "x.wav", tmp_path / "out", method="median").skipped == 1
