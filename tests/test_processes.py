"""Several processes on loopback, and processes that are killed."""

import json

import torch
from helpers import assert_near, entries, free_port, read, song, start, torchrun, wait_for, write, write_song

from torch_hpss import create, jobs


def test_one_of_two_processes_is_killed_and_restarted(tmp_path):
    clip, out = song(0.5), tmp_path / "out"
    for index in range(24):
        write(tmp_path / f"in/{index:02}.wav", clip, 8000 + 100 * index)  # a batch each, so that results trickle in
    command = ("separate", tmp_path / "in", "-o", out, "--method", "long-range", "--option", "n_iter=300")
    team = {"WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    processes = [start(*command, RANK=rank, **team) for rank in (0, 1)]
    try:
        wait_for((out / "03/percussive.wav").exists, processes[1])
        processes[1].kill()
        processes[1].communicate()
        finished = (out / "01/harmonic.wav").stat().st_mtime_ns
        assert not (out / "23").exists()
        processes[1] = start(*command, RANK=1, **team)
        messages = [process.communicate(timeout=200)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], messages
    assert [entry["status"] for entry in entries(out).values()] == ["done"] * 24
    assert (out / "01/harmonic.wav").stat().st_mtime_ns == finished
    assert not list(out.glob(".torch-hpss/run-*"))
    assert_near(read(out / "23/harmonic.wav")[0], create("long-range", sample_rate=10300, n_iter=300)(clip).harmonic)
    assert jobs.separate(tmp_path / "in", out, method="long-range", options={"n_iter": 300}).skipped == 24


def test_torchrun_gives_one_merged_evaluation_despite_a_bad_song(tmp_path):
    for index in range(4):
        write_song(tmp_path / f"songs/{index}", transpose=index)
    (tmp_path / "songs/1/drums.wav").write_text("junk")
    done = torchrun("evaluate", tmp_path / "songs", "-o", tmp_path / "out")
    assert done.returncode == 1
    merged, alone = (
        json.loads((tmp_path / "out/summary.json").read_text()),
        jobs.evaluate(tmp_path / "songs", tmp_path / "one"),
    )
    assert list(merged["methods"]["neural"]["songs"]) == ["0", "2", "3"]
    assert merged["failures"] == alone.failures
    assert abs(merged["scores"]["percussive"]["SDR"] - alone.summary["scores"]["percussive"]["SDR"]) < 1e-3


def _training(tmp_path):
    for index in range(3):
        write_song(tmp_path / f"songs/{index}", transpose=index)
    (tmp_path / "c.yaml").write_text(
        "train: {steps: 40, batch_size: 1, crop_seconds: 1, channels: 4, validate_every: 10}"
    )
    return tmp_path / "songs", "--config", tmp_path / "c.yaml", "-o"


def _weights(out):
    return torch.cat(
        [p.detach().flatten() for p in jobs.load_weights(out / "weights.safetensors", sample_rate=8000).parameters()]
    )


def test_training_resumes_exactly_after_a_kill(tmp_path):
    process = start("train", *_training(tmp_path), tmp_path / "killed", "--steps", 10000)
    history = tmp_path / "killed/history.csv"
    try:
        wait_for(lambda: history.exists() and "\n20," in history.read_text(), process)
    finally:
        process.kill()
        process.communicate()
    outcomes = [
        jobs.train(tmp_path / "songs", tmp_path / name, config=tmp_path / "c.yaml") for name in ("killed", "whole")
    ]
    assert outcomes[0].skipped >= 10
    assert_near(_weights(tmp_path / "killed"), _weights(tmp_path / "whole"), 1e-3)


def test_training_under_torchrun(tmp_path):
    done = torchrun("train", *_training(tmp_path), tmp_path / "out")
    assert done.returncode == 0, done.stderr
    scores = [float(line.split(",")[1]) for line in (tmp_path / "out/history.csv").read_text().split()[1:]]
    assert len(scores) == 5
    assert max(scores) > scores[0]
