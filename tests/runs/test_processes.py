"""Several processes on loopback, and processes that are killed."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import assert_near, entries, free_port, read, song, start, torchrun, wait_for, write, write_song

from torch_hpss import create, jobs
from torch_hpss.runs.team import Place, place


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


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")
def test_two_torchrun_nodes_finish_after_a_worker_is_killed(tmp_path):
    for index in range(16):
        write(tmp_path / f"in/{index:02}.wav", song(0.5), 8000 + 100 * index)
    out, address = tmp_path / "out", f"127.0.0.1:{free_port()}"
    launcher = f"--nnodes=2 --max-restarts=2 --rdzv-backend=c10d --rdzv-endpoint={address} --local-addr=127.0.0.1"
    command = [sys.executable, "-m", "torch.distributed.run", *launcher.split(), "-m", "torch_hpss", "separate"]
    command += [tmp_path / "in", "-o", out, "--method", "long-range", "--option", "n_iter=300"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    agents = [subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    try:
        wait_for(lambda: (out / "00").exists() and (out / "01").exists(), agents[1])
        (worker,) = "".join(p.read_text() for p in Path(f"/proc/{agents[1].pid}/task").glob("*/children")).split()
        os.kill(int(worker), signal.SIGKILL)
        messages = [agent.communicate(timeout=240)[1] for agent in agents]
    finally:
        for agent in agents:
            agent.terminate()
    assert [agent.returncode for agent in agents] == [0, 0], messages
    assert [entry["status"] for entry in entries(out).values()] == ["done"] * 16


def as_slurm_task(monkeypatch, rank, step="0"):
    for name, value in {"STEP_ID": step, "PROCID": rank, "NTASKS": 2, "LOCALID": rank}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_srun_tasks_share_the_work_and_the_last_sums_up(tmp_path, monkeypatch):
    for index in range(3):
        write_song(tmp_path / f"songs/{index}", transpose=index)
    results = []
    for rank in (0, 1):
        as_slurm_task(monkeypatch, rank)
        separated = jobs.separate(tmp_path / "songs", tmp_path / "stems", method="filter", include="mixture.*")
        scored = jobs.evaluate(tmp_path / "songs", tmp_path / "scores", methods="filter")
        results.append(
            (separated.done, scored.done, list(scored.summary.get("methods", {}).get("filter", {}).get("songs", ())))
        )
    assert results == [(2, 6, []), (1, 3, ["0", "1", "2"])]


def test_only_a_job_step_shares_by_slurms_numbers(monkeypatch):
    as_slurm_task(monkeypatch, 1)
    assert place() == Place(1, 2, 1, by_srun=True)
    for batch_script_or_shell in ("", "4294967290", "-5"):
        as_slurm_task(monkeypatch, 0, batch_script_or_shell)
        assert place() == Place()
    as_slurm_task(monkeypatch, 1)
    monkeypatch.setenv("WORLD_SIZE", "1")
    assert place() == Place()


@pytest.mark.parametrize(
    ("job", "options", "tasks"),
    [
        ("separate", {"method": "filter"}, 20),
        ("evaluate", {"methods": "filter"}, 12),
        ("drums", {"include": "mix*"}, 4),
    ],
)
def test_two_runs_at_once_on_one_folder_both_finish(tmp_path, job, options, tasks):
    for index in range(4):
        write_song(tmp_path / f"songs/{index}", transpose=index)
    with ThreadPoolExecutor(2) as threads:  # each holds the folder's locks as a process of its own would
        outcomes = list(
            threads.map(lambda _: getattr(jobs, job)(tmp_path / "songs", tmp_path / "out", **options), "ab")
        )
    assert [(outcome.done + outcome.skipped, outcome.failures) for outcome in outcomes] == [(tasks, [])] * 2
    assert sum(outcome.done for outcome in outcomes) == tasks


def test_two_runs_at_once_give_inputs_of_one_name_a_folder_each(tmp_path):
    for index, folder in enumerate("ab"):
        write(tmp_path / folder / "x.wav", song(0.3, transpose=index))
    others = []

    def start_the_other(_):
        if not others:
            others.append(jobs.separate(tmp_path / "b", tmp_path / "out", method="filter"))

    first = jobs.separate(tmp_path / "a", tmp_path / "out", method="filter", progress=start_the_other)
    assert (first.done, others[0].done) == (1, 1)
    assert {name: entry["input"] for name, entry in entries(tmp_path / "out").items()} == {
        "x": "../a/x.wav",
        "x.wav": "../b/x.wav",
    }


def _training(tmp_path, method="channels: 4"):
    for index in range(3):
        write_song(tmp_path / f"songs/{index}", transpose=index)
    (tmp_path / "c.yaml").write_text(
        f"train: {{steps: 40, batch_size: 1, crop_seconds: 1, validate_every: 10, {method}}}"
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


@pytest.mark.parametrize("launcher", ["torchrun", "srun"])
def test_training_in_two_processes(tmp_path, launcher):
    method = "method: neural, from_scratch: true" if launcher == "torchrun" else "channels: 4"
    command = ("train", *_training(tmp_path, method), tmp_path / "out", "--steps", 20)
    if launcher == "torchrun":
        done = torchrun(*command)
        assert done.returncode == 0, done.stderr
    else:
        slurm = {"SLURM_STEP_ID": 0, "SLURM_NTASKS": 2, "GLOO_SOCKET_IFNAME": "lo"}
        tasks = [start(*command, SLURM_PROCID=rank, **slurm) for rank in (0, 1)]
        messages = [task.communicate(timeout=200)[1] for task in tasks]
        assert [task.returncode for task in tasks] == [0, 0], messages
    scores = [float(line.split(",")[1]) for line in (tmp_path / "out/history.csv").read_text().split()[1:]]
    assert len(scores) == 3
    assert max(scores) > scores[0]
