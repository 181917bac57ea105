"""`doctor` as a program: on a bare installation, through crashes and hangs, and its report."""

import json
import os
import subprocess
import sys

import pytest
import torch
from helpers import ROOT

from torch_hpss.doctor.results import Result
from torch_hpss.doctor.stages import FULL
from torch_hpss.doctor.subjects import NAMES

_ABSENT = (
    "soundfile av pydantic mido museval scipy torchaudio typer rich yaml matplotlib jinja2 librosa ssspy hypothesis"
)


def in_every_process(code, folder, monkeypatch):
    """Have each Python that starts from now on run `code` first."""
    (folder / "site").mkdir()
    (folder / "site/sitecustomize.py").write_text(code)
    monkeypatch.syspath_prepend(folder / "site")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder / "site"), str(ROOT)]))


def without(packages):
    return f"import sys; sys.modules.update(dict.fromkeys({packages.split()}))"


def in_workers(code):
    return f"import sys\nif 'torch_hpss.doctor.worker' in sys.orig_argv:\n    import os, time, torch_hpss\n    {code}"


def statuses(path):
    return {f"{x['stage']}: {x['check']}": x["status"] for x in json.loads(path.read_text())["checks"]}


def test_the_quick_check_passes_for_every_layer_and_says_what_is_in_use(cli):
    status, printed, _ = cli("doctor", "--device", "cpu")
    rows = {words[0]: " ".join(words[1:]) for words in map(str.split, printed.splitlines()) if words}
    assert status == 0
    assert rows["torch"] == torch.__version__
    assert rows["cpu"].endswith("kernels: llvm")
    assert all(rows[name].startswith("ok output dB") and "training ms" in rows[name] for name in NAMES)


def test_every_stage_passes_with_only_what_the_layers_need(tmp_path, monkeypatch):
    in_every_process(without(f"{_ABSENT} numpy"), tmp_path, monkeypatch)
    flags = ["--device", "cpu", "--full", "--method", "neural,median", "--method", "live", "--json", "new/report.json"]
    subprocess.run([sys.executable, "-m", "torch_hpss.doctor", *flags], cwd=tmp_path, check=True)
    report = json.loads((tmp_path / "new/report.json").read_text())
    checks = {(x["stage"], x["check"]): x for x in report["checks"]}
    assert (report["doctor_version"], report["passed"]) == (1, True)
    assert {stage for (stage, _), x in checks.items() if x["status"] == "ok"} == set(FULL)
    assert {x["reason"] for x in checks.values() if x["status"] != "ok"} == {"it needs CUDA"}
    assert sum(x["figures"].get("new kernels", 0) for x in checks.values()) > 100
    assert checks["accuracy", "neural, padding"]["figures"]["kernels, TF32 off"]["weights' gradient dB"] > 80
    assert {"kernels", "tensor forms", "unfold().median()"} < set(checks["speed", "median, song"]["figures"])


def test_the_gpu_tests_and_the_layers_benchmarks_need_no_more(tmp_path, monkeypatch):
    in_every_process(without(_ABSENT), tmp_path, monkeypatch)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    collected = subprocess.check_output(
        [sys.executable, "-m", "pytest", "-q", "--co", "tests/gpu"], cwd=ROOT, text=True
    )
    assert collected.count("test_cuda.py::") > 30
    command = [sys.executable, "-m", "benchmarks", "hardware", "--docs", tmp_path / "docs"]
    assert "torch 2." in subprocess.check_output(command, cwd=ROOT, text=True)
    listed = subprocess.check_output([*command, "--help"], cwd=ROOT, text=True)
    assert all(name in listed for name in ("growth", "launches", "training"))


def test_a_crash_fails_one_check_and_a_hang_one_stage(cli, tmp_path, monkeypatch):
    faults = "torch_hpss.MusicHPSS.separate = lambda *_: os.abort(); torch_hpss.FilterHPSS.separate = lambda *_: 1 / 0"
    in_every_process(in_workers(faults), tmp_path, monkeypatch)
    flags = ["--device", "cpu", "--json", path := tmp_path / "report.json"]
    status, _, errors = cli("doctor", "--method", "music,filter,median", *flags)
    assert (status, statuses(path)) == (1, {"quick: music": "FAILED", "quick: median": "ok", "quick: filter": "FAILED"})
    assert "quick, music: its process was killed by signal 6" in errors
    assert "quick, filter: ZeroDivisionError" in errors
    assert all(
        "in separate" in x["details"] or "<lambda>" in x["details"] for x in json.loads(path.read_text())["checks"][::2]
    )

    (tmp_path / "site/sitecustomize.py").write_text(f"{in_workers('time.sleep(600)')}\n")
    status, _, errors = cli("doctor", "--stage", "large,speed", "--method", "filter", "--time-limit", "0.3", *flags)
    assert (status, errors.count("still running at the stage's limit"), errors.count("not started")) == (1, 2, 4)
    assert len(statuses(path)) == 3 + 6  # the earlier run's are still there


def test_a_run_that_is_cut_short_leaves_what_it_found_and_does_not_pass(cli, tmp_path, monkeypatch):
    def stop(stage, checks, device, workers, seconds, report):
        report(Result(stage, checks[0], "ok"))
        raise KeyboardInterrupt

    monkeypatch.setattr("torch_hpss.doctor.examination.run_checks", stop)
    assert cli("doctor", "--method", "music,median", "--json", path := tmp_path / "report.json")[0] == 130
    assert statuses(path) == {"quick: music": "ok", "quick: median": "not run"}
    assert json.loads(path.read_text())["passed"] is False


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--device", "cuda:99"], "cannot be used"),
        (["--stage", "acuracy"], "Did you mean 'accuracy'"),
        (["--method", "demucs"], "unknown method"),
        (["--time-limit", "0"], "positive number"),
        (["--json", "."], "no report of doctor"),
        (["--json", "notes.json"], "no report of doctor"),
        (["--json", "other.json"], "another device"),
        (["--json", "notes.json/report.json"], "cannot be written"),
    ],
)
def test_a_mistake_is_named_and_overwrites_nothing(cli, tmp_path, monkeypatch, flags, cause):
    other = {"doctor_version": 1, "versions": {}, "device": "a GPU", "checks": []}
    files = {"notes.json": "[1, 2]", "other.json": json.dumps(other)}
    monkeypatch.chdir(tmp_path)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, _, errors = cli("doctor", *flags)
    assert (status, cause in errors) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files
