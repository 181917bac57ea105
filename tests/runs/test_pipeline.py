"""What `separate`, `evaluate` and `drums` share: overlap, bounded memory, the fallback to chunks, and names."""

import ntpath
import os
import sys
import threading
from pathlib import Path, PurePosixPath
from types import SimpleNamespace

import pytest
import torch
from helpers import assert_near, read, song, two_microphones, write, write_song

from torch_hpss import AuxIVA, DrumDetector, FilterHPSS, StreamingHPSS, jobs
from torch_hpss.audio import writing
from torch_hpss.datasets.annotations import read_annotations
from torch_hpss.evaluation.onsets import tally
from torch_hpss.formats import manifest
from torch_hpss.host import resources
from torch_hpss.runs import names, pipeline
from torch_hpss.runs.pipeline import Pipeline, thread_count


def test_reading_computing_and_writing_overlap():
    """All three wait at one barrier, which they can pass only together."""
    together, written = threading.Barrier(3, timeout=60), []

    def read(item):
        if item == 2:
            together.wait()
        yield item

    def compute(values):
        for value in values:
            if value == 1:
                together.wait()
            yield value

    def write(values):
        if (found := list(values)) == [0]:
            together.wait()
        written.extend(found)

    with Pipeline(1, 1) as flow:
        for _, values in flow.read(range(4), read):
            flow.write(write, compute(values))
    assert written == [0, 1, 2, 3]


@pytest.mark.parametrize(("files", "pieces"), [(1, 200), (200, 1), (20, 10)])
def test_little_is_held_however_much_goes_through(monkeypatch, files, pieces):
    monkeypatch.setattr(pipeline, "SONG_SAMPLES", 20)
    made, written, held = [], [], []

    def read(_):
        for _ in range(pieces):
            made.append(1)
            held.append(len(made) - len(written))
            yield torch.zeros(10)

    def write(values):
        for _ in values:
            threading.Event().wait(0.001)
            written.append(1)

    with Pipeline(2, 2) as flow:
        for _, values in flow.read(range(files), read):
            flow.write(write, values)
    assert (len(written), max(held) <= 30) == (200, True)


def test_an_error_travels_to_its_own_writer_and_a_writers_own_ends_the_run():
    seen = []

    def read(item):
        yield item
        if item == 1:
            raise ValueError("unreadable")

    def write(values):
        try:
            seen.append(list(values))
        except ValueError as error:
            seen.append(str(error))
        if len(seen) == 3:
            raise OSError("disk full")

    threads = threading.active_count()
    with pytest.raises(OSError, match="disk full"), Pipeline(2, 1) as flow:
        for _, values in flow.read(range(5000), read):
            flow.write(write, values)
    assert (seen, threading.active_count()) == ([[0], "unreadable", [2]], threads)


def test_threads_follow_the_cores_and_the_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**26, "SC_PAGE_SIZE": 4096}.get)
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    assert (thread_count("readers", None), thread_count("readers", 20)) == (48, 20)
    (tmp_path / "job/step").mkdir(parents=True)
    files = {"membership": "0::/job/step\n", "job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for name, text, count in [("cpu.max", "1950000 100000", 20), ("job/memory.max", str(12 * 2**30), 12)]:
        (tmp_path / name).write_text(text)
        assert thread_count("readers", None) == count
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert thread_count("readers", None) == 3


def limit_memory(monkeypatch, owner, name, samples, error=None):
    """Make a method run out of memory on more than `samples`. Gives the list of sizes that it refuses."""
    real, refused = getattr(owner, name), []

    def limited(self, x, *arguments, **options):
        if x.numel() > samples:
            refused.append(x.numel())
            raise error or torch.OutOfMemoryError("CUDA out of memory")
        return real(self, x, *arguments, **options)

    monkeypatch.setattr(owner, name, limited)
    return refused


@pytest.mark.parametrize(
    ("method", "owner", "call"), [("filter", FilterHPSS, "forward"), ("streaming", StreamingHPSS, "process")]
)
def test_evaluate_falls_back_to_chunks_with_the_same_scores(tmp_path, monkeypatch, method, owner, call):
    songs = write_song(tmp_path / "song", 4.0)
    expected = jobs.evaluate(songs, tmp_path / "roomy", methods=method).summary["scores"]
    refused = limit_memory(monkeypatch, owner, call, 14000)
    outcome = jobs.evaluate(songs, tmp_path / "tight", methods=method)
    assert (outcome.failures, outcome.warnings, len(refused)) == ([], [], 2)
    for part, scores in expected.items():
        assert outcome.summary["scores"][part] == pytest.approx(scores, abs=1e-3)


def test_drums_falls_back_to_shorter_sections_and_says_so(tmp_path, monkeypatch):
    path = write(tmp_path / "x.wav", song(16.0, 16000), 16000)
    jobs.drums(path, tmp_path / "roomy")
    limit_memory(monkeypatch, DrumDetector, "in_section", 12 * 16000)
    assert "for lack of memory" in jobs.drums(path, tmp_path / "tight").warnings[0]
    roomy, tight = (read_annotations(tmp_path / name / "x/onsets.csv") for name in ("roomy", "tight"))
    assert min(tally(roomy[drum], tight[drum]).f for drum in roomy) > 0.9


def test_a_demixing_is_estimated_on_less_when_memory_is_short(tmp_path, monkeypatch):
    x = two_microphones(8.0).sum(0)
    for call in ("demixing", "demix"):
        limit_memory(monkeypatch, AuxIVA, call, 70000)
    outcome = jobs.separate(write(tmp_path / "x.wav", x), tmp_path / "out", method="auxiva", options={"n_iter": 3})
    assert "estimated on 32,000 samples only" in outcome.warnings[0]
    assert_near(sum(map(read, (tmp_path / "out/x").iterdir())), x)


def test_a_batch_is_halved_when_cufft_lacks_the_memory_for_a_plan(tmp_path, monkeypatch):
    for index in range(4):
        write(tmp_path / f"in/{index}.wav", song(0.5))
    refused = limit_memory(monkeypatch, FilterHPSS, "forward", 4000, RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"))
    outcome = jobs.separate(tmp_path / "in", tmp_path / "out", method="filter")
    assert (outcome.done, outcome.failures, refused[:2]) == (4, [], [16000, 8000])


def test_a_file_fails_alone_if_no_chunk_fits(tmp_path, monkeypatch):
    for name, seconds in {"long": 2.0, "short": 0.05}.items():
        write(tmp_path / f"in/{name}.wav", song(seconds))
    limit_memory(monkeypatch, FilterHPSS, "forward", 500)
    outcome = jobs.separate(tmp_path / "in", tmp_path / "out", method="filter")
    assert (outcome.done, ["long.wav: OutOfMemoryError" in failure for failure in outcome.failures]) == (1, [True])


def test_naming_many_inputs_of_one_name_takes_a_few_tries_each(monkeypatch):
    tries, free = [], names._FreeNames(["Take.wav (3)"])
    monkeypatch.setattr(names, "folded", lambda name: (tries.append(name), name.casefold())[1])
    given = [free.take(PurePosixPath("take.wav")) for _ in range(1000)]
    assert given[:4] == ["take", "take.wav", "take.wav (2)", "take.wav (4)"]
    assert (len(set(given)), len(tries) < 10_000) == (1000, True)


def test_windows_paths(monkeypatch):
    for module in (names, manifest):
        monkeypatch.setattr(module, "os", SimpleNamespace(path=ntpath))
    assert names.input_key(r"C:\music\a\x.wav", r"C:\music\out") == "../a/x.wav"
    assert names.input_key(r"D:\music\x.wav", r"C:\out") == "D:/music/x.wav"
    assert manifest.comparable(r"C:\Out", "x/harmonic.wav") == manifest.comparable(r"c:\out\X\harmonic.wav")
    monkeypatch.setattr(sys, "platform", "win32")
    assert writing.native_name(Path("曲.wav")) == "曲.wav"
