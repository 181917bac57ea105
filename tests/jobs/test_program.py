"""The command line itself: how soon it answers, lists of inputs, and what it says while it works."""

import io
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import RATE, entries, song, write

from torch_hpss import HPSSError, jobs
from torch_hpss.drums import detector
from torch_hpss.formats.file_lists import read_file_list
from torch_hpss.host import slow_steps
from torch_hpss.jobs import separation

SCRIPT = "from torch_hpss.cli.main import main\nmain()\n"


@pytest.mark.parametrize(
    ("arguments", "status"), [("--help", 0), ("--version", 0), ("drums -h", 0), ("separate a -o b --metod x", 2)]
)
@pytest.mark.parametrize("program", ["-m torch_hpss", "torch-hpss"])
def test_help_and_mistyped_flags_do_not_import_torch(tmp_path, program, arguments, status):
    (tmp_path / "torch-hpss").write_text(SCRIPT)
    command = [sys.executable, "-X", "importtime", *program.split(), *arguments.split()]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = set(re.findall(r"\| +(\w+)", run.stderr))
    assert run.returncode == status
    assert imported & {"typer", "torch", "numpy"} == {"typer"}


def test_any_other_program_gets_our_operators_on_import(tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/__init__.py").write_text("import torch_hpss")
    (tmp_path / "theirs/__main__.py").write_text("import torch; print(torch.ops.torch_hpss.sliding_median)")
    printed = subprocess.check_output([sys.executable, "-m", "theirs", "torch_hpss"], cwd=tmp_path, text=True)
    assert "sliding_median" in printed


@pytest.fixture
def songs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [write(Path(name), song(0.3)) for name in ("a b.wav", "sub/é.wav", "#1.wav")]


@pytest.mark.parametrize(
    "data",
    [
        "a b.wav\nsub/é.wav\n#1.wav".encode(),
        "a b.wav\r\n\r\nsub/é.wav \r\n#1.wav\r\n".encode("utf-8-sig"),
        '"a b.wav"\r\n"sub/é.wav"\r\n"#1.wav"\r\n'.encode("utf-16"),
        "a b.wav\nsub/é.wav\n#1.wav\n".encode("utf-16-le"),
        "a b.wav\r\nsub/é.wav\r\n#1.wav\r\n".encode("cp1252"),
        "#EXTM3U\n#EXTINF:1,A\n./a b.wav\nsub/é.wav\n#1.wav\n".encode(),
        "./a b.wav\0./sub/é.wav\0./#1.wav\0".encode(),
    ],
)
def test_lists_read_the_same(songs, data):
    assert read_file_list(io.BytesIO(data)) == songs


def test_a_list_may_hold_names_that_are_not_text(songs):
    odd = write(Path(os.fsdecode(b"\xff.wav")), song(0.3))
    assert read_file_list(io.BytesIO(b"\xff.wav\n" + "sub/é.wav\n".encode())) == [odd, songs[1]]


def test_what_is_no_list_is_refused(songs):
    Path("empty.txt").write_text("\n# nothing\n")
    for path, cause in (("empty.txt", "names no files"), ("a b.wav", "binary data"), ("none.txt", "cannot be read")):
        with pytest.raises(HPSSError, match=f"{path}: .*{cause}"):
            read_file_list(Path(path))


@pytest.mark.parametrize("command", [["separate", "--method", "filter"], ["drums", "--method", "seed"]])
@pytest.mark.parametrize("how", [["--files-from", "list.txt"], ["--files-from", "-"], ["-"]])
def test_commands_take_a_list_and_go_on_past_a_missing_file(cli, songs, monkeypatch, command, how):
    Path("list.txt").write_text("a b.wav\nmissing.wav\nsub\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("list.txt").read_bytes())))
    status, _, said = cli(*command, "#1.wav", *how, "-o", "out")
    assert (status, "missing.wav: no such file" in said) == (1, True)
    assert {name for name, entry in entries(Path("out")).items() if entry["status"] == "done"} == {"#1", "a b", "é"}


def test_no_input_a_shared_pipe_and_a_list_given_as_a_song_are_explained(cli, songs, monkeypatch):
    Path("list.txt").write_text("a b.wav\n")
    assert "--files-from" in cli("separate", "list.txt", "-o", "other")[2]
    assert cli("separate", "-o", "out")[::2] == (
        2,
        "error: no input: give audio files or folders, or a list of them with --files-from\n",
    )
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "cannot share a pipe" in cli("drums", "-", "-o", "out")[2]


@pytest.mark.parametrize(("job", "method"), [(jobs.separate, "filter"), (jobs.drums, "seed")])
def test_progress_moves_within_one_long_song(cli, tmp_path, monkeypatch, job, method):
    monkeypatch.setattr(separation, "LONG_SAMPLES", RATE)
    monkeypatch.setitem(separation._CHUNK_SAMPLES, "cpu", 4 * RATE)
    monkeypatch.setattr(detector, "SECTION_SECONDS", 4)
    path, events = write(tmp_path / "a.wav", song(16.0)), []
    job(path, tmp_path / "out", method=method, progress=events.append)
    assert [event.done + event.under_way for event in events] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert [done for done, _total, _message in events] == [0, 0, 0, 0, 1]
    said = cli(job.__name__, path, "-o", tmp_path / "again", "--method", method)[2]
    assert re.findall(r"\d/1 \(\d+%\)", said) == ["0/1 (25%)", "0/1 (50%)", "0/1 (75%)", "1/1 (100%)"]


def test_only_a_slow_step_says_what_it_is_doing(monkeypatch):
    said, heard = [], threading.Event()
    with slow_steps.listening(lambda doing: (said.append(doing), heard.set())):
        with slow_steps.slow_step("quick"):
            pass
        monkeypatch.setattr(slow_steps, "PATIENCE_SECONDS", 0.01)
        with slow_steps.slow_step("slow"):
            assert heard.wait(60)
    slow_steps.announce("to nobody")
    assert said == ["slow ..."]
