import errno
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import soundfile
import torch
from helpers import RATE, assert_near, encode, entries, read, song, two_microphones, write
from layers import SPATIAL

from torch_hpss import NeuralHPSS, create, jobs
from torch_hpss.audio.reading import open_audio
from torch_hpss.jobs import separation
from torch_hpss.registry import METHODS
from torch_hpss.runs import batching
from torch_hpss.runs.separators import excerpt, reach_of


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def stems_in(out):
    return sorted(str(path.parent.relative_to(out)) for path in out.rglob("harmonic.*"))


def test_a_folder_as_people_keep_it(cli, source, out):
    names = ["a b/Tëst 曲.v1.2.WAV", "...and so.flac", "[bold]x.wav", os.fsdecode(b"caf\xe9.wav")]
    for index, name in enumerate(names):
        write(source / name, song(0.5 + 0.03 * index).repeat(1 + index % 2, 1), RATE * (1 + index // 3))
    for litter in ("._x.wav", ".DS_Store", "cover.jpg", "__MACOSX/y.wav", "notes.txt"):
        (source / litter).parent.mkdir(exist_ok=True)
        (source / litter).write_text("litter")
    (source / "loop").symlink_to(source)
    assert cli("separate", source, "-o", out)[:2] == (0, "")
    assert stems_in(out) == sorted(name.rsplit(".", 1)[0] for name in names)
    for name in names:
        path = out / name.rsplit(".", 1)[0] / "percussive.wav"
        info = soundfile.info(os.fsencode(path))
        assert (info.subtype, info.samplerate) == ("FLOAT", soundfile.info(os.fsencode(source / name)).samplerate)
        assert_near(read(path), NeuralHPSS(sample_rate=info.samplerate)(read(source / name)).percussive)


def test_bad_files_are_named_and_the_rest_go_on(cli, source, out):
    write(source / "good.wav", song())
    write(source / "nan.wav", song() * torch.nan)
    (source / "[red]\x1b[31mjunk.mp3").write_text("junk")
    status, _, messages = cli("separate", source, source / "gone.wav", "-o", out)
    assert (status, stems_in(out)) == (1, ["good"])
    for cause in ("nan.wav: holds NaN", r"[red]\x1b[31mjunk.mp3: not audio", "gone.wav: no such file", "3 failed"):
        assert cause in messages
    assert entries(out)["nan"]["status"] == "failed"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--method", "mediam"], "Did you mean 'median'"),
        (["--method", "median", "--option", "margin=0.5"], "margin must be at least 1"),
        (["--option", "power"], "KEY=VALUE"),
        (["--method", "learned"], "needs weights"),
        (["--device", "cuda:99"], "device 'cuda:99'"),
        (["--channels", "left"], "--channels takes numbers"),
        (["--option", "sample_rate=8000"], "use --sample-rate"),
        (["--format", "aac"], "format"),
        (["--readers", "0"], "readers must be a whole number from 1"),
        (["--sample-rate", "5"], "sample_rate"),
        (["--remix-db", "nan"], "remix_db"),
        (["--config", "absent.yaml"], "absent.yaml: cannot be read"),
    ],
)
def test_wrong_usage_exits_with_2_before_any_work(cli, source, out, flags, cause):
    status, _, messages = cli("separate", write(source / "x.wav", song()), "-o", out, *flags)
    assert (status, messages.count("\n"), out.exists()) == (2, 1, False)
    assert cause in messages


def test_only_what_is_missing_or_changed_is_done_again(source, out):
    def done(**options):
        outcome = jobs.separate(source, out, method="median", **options)
        assert (outcome.done + outcome.skipped, outcome.failures) == (3, [])
        return outcome.done

    for name in "abc":
        write(source / f"{name}.wav", song(0.3))
    assert [done(), done()] == [3, 0]
    (out / "a/harmonic.wav").unlink()
    write(source / "b.wav", song(0.4))
    assert [done(), read(out / "b/harmonic.wav").shape[1]] == [2, 3200]
    source = source.rename(source.with_name("moved"))
    assert done() == 0
    assert [done(options={"power": float("inf")}), done(options={"power": float("inf")})] == [3, 0]
    assert stems_in(out) == ["a", "b", "c"]


def test_colliding_names_each_keep_their_own_output(tmp_path, out):
    paths = [tmp_path / name for name in ("one/take.wav", "one/Take.flac", "two/take.wav", "three/take.wav")]
    for count, path in enumerate(paths, 1):
        write(path, song(0.1 * count))
        assert jobs.separate(sorted({p.parent for p in paths[:count]}, reverse=True), out).done == 1
    lengths = {name: read(out / name / "harmonic.wav").shape[1] for name in stems_in(out)}
    assert lengths == {"take": 800, "Take.flac": 1600, "two/take": 2400, "three/take": 3200}


@pytest.mark.parametrize("inside", [".", "stems"])
def test_outputs_are_not_read_back_in(source, inside):
    write(source / "x.wav", song(0.3))
    assert [jobs.separate(source, source / inside).done for _ in range(2)] == [1, 0]
    assert len(stems_in(source)) == 1


def test_inputs_and_other_peoples_files_are_never_overwritten(source, out):
    write(source / "x.wav", song(0.3))
    theirs = [write(folder / "x/percussive.wav", song(0.2)) for folder in (source, out)]
    assert "is one of the inputs" in jobs.separate(source, source, overwrite=True).failures[0]
    assert "--overwrite" in jobs.separate(source / "x.wav", out).failures[0]
    assert not (out / "x/harmonic.wav").exists()
    assert all(torch.equal(read(path)[0], song(0.2)) for path in theirs)
    assert jobs.separate(source / "x.wav", out, overwrite=True).done == 1


@pytest.mark.parametrize(
    "text", ["my notes", json.dumps({"format": "torch_hpss.manifest", "version": 9, "entries": []})]
)
def test_a_foreign_or_newer_manifest_is_left_alone(cli, source, out, text):
    out.mkdir()
    (out / "manifest.json").write_text(text)
    status, _, messages = cli("separate", write(source / "x.wav", song(0.2)), "-o", out)
    assert (status, (out / "manifest.json").read_text()) == (2, text)
    assert "manifest.json: " in messages


@pytest.mark.parametrize(("stop", "status"), [(OSError(errno.ENOSPC, "No space"), 1), (KeyboardInterrupt(), 130)])
def test_a_full_disk_or_ctrl_c_leaves_a_folder_that_resumes(cli, source, out, monkeypatch, stop, status):
    for name in "abcd":
        write(source / f"{name}.wav", song(0.3))
    real, calls = soundfile.SoundFile.write, []

    def failing(file, data):
        calls.append(file)
        if len(calls) > 3:
            raise stop
        real(file, data)

    with monkeypatch.context() as patch:
        patch.setattr(soundfile.SoundFile, "write", failing)
        assert cli("separate", source, "-o", out, "--writers", 1)[0] == status
    assert sorted(path.name for path in out.rglob("*.wav")) == ["harmonic.wav", "percussive.wav"]
    outcome = jobs.separate(source, out)
    assert (outcome.done, outcome.skipped) == (3, 1)


@pytest.mark.parametrize("fits", [20000, 3000])
def test_running_out_of_memory_halves_the_batch_and_changes_no_result(source, out, monkeypatch, fits):
    clips = {f"{index}": song(1.0 + 0.02 * index, transpose=index) for index in range(6)}
    for name, clip in clips.items():
        write(source / f"{name}.wav", clip)
    layer, real, sizes = create("filter", sample_rate=RATE, kernel_size=3, n_fft=256), torch.nn.Module.__call__, []

    def limited(module, *arguments):
        if arguments:
            sizes.append(arguments[0].numel())
            if sizes[-1] > fits:
                raise torch.OutOfMemoryError("CUDA out of memory")
        return real(module, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(type(layer), "__call__", limited)
        assert jobs.separate(source, out, method="filter", options={"kernel_size": 3, "n_fft": 256}).done == 6
    assert sizes[0] == 6 * 8800
    for name, clip in clips.items():
        assert_near(read(out / name / "harmonic.wav")[0], layer(clip).harmonic)


@pytest.mark.parametrize("name", [name for name in METHODS if name not in (*SPATIAL, "learned")])
def test_a_long_file_in_chunks_equals_the_whole(source, out, name, monkeypatch):
    monkeypatch.setattr(separation, "LONG_SAMPLES", 9000)
    monkeypatch.setitem(separation._CHUNK_SAMPLES, "cpu", 9000)
    layer = create(name, sample_rate=2000, **{"stereo": True} if name == "neural" else {})
    size = max(20000, 9 * sum(reach_of(layer)))  # three chunks or more
    x = torch.stack([song(size / 2000 + 1, 2000, transpose=n)[:size] for n in (0, 1)]) * torch.logspace(0, -2, size)
    assert jobs.separate(write(source / "x.wav", x, 2000), out, method=name).done == 1
    parts = layer(x)
    assert_near(torch.stack([read(out / f"x/{part}.wav") for part in parts._fields]), torch.stack(parts))


def test_a_long_recording_gets_one_demixing_from_an_excerpt(source, out, monkeypatch):
    monkeypatch.setattr(separation, "LONG_SAMPLES", 96000)
    monkeypatch.setitem(separation._CHUNK_SAMPLES, "cpu", 30000)
    x, layer = two_microphones(20.0).sum(0), create("auxiva", sample_rate=RATE, n_iter=10)
    sample = excerpt(open_audio(write(source / "x.wav", x)), 96000)
    assert sample.numel() == 96000
    jobs.separate(source, out, method="auxiva", options={"n_iter": 10})
    assert_near(read(out / "x/harmonic.wav"), layer.demix(x, layer.demixing(sample)).harmonic)


@pytest.mark.parametrize(
    ("name", "file", "subtype"), [("wav16", "wav", "PCM_16"), ("wav24", "wav", "PCM_24"), ("flac", "flac", "PCM_24")]
)
def test_stems_that_would_clip_share_one_recorded_gain(source, out, name, file, subtype):
    x = 8 * song()[None]
    jobs.separate(write(source / "x.wav", x), out, format=name)
    paths, gain = [out / f"x/{part}.{file}" for part in ("harmonic", "percussive")], entries(out)["x"]["result"]["gain"]
    assert soundfile.info(paths[0]).subtype == subtype
    assert gain < 0.5
    assert_near(sum(map(read, paths)), gain * x)


def test_remixing_resampling_and_the_vocal_part(cli, source, out):
    write(source / "x.wav", song())
    cli("separate", source, "-o", out, "--method", "two-stage", "--sample-rate", 16000)
    cli("separate", source, "-o", out, "--method", "two-stage", "--sample-rate", 16000, "--remix-db", -20)
    h, p, v, remix = (read(out / f"x/{name}.wav") for name in ("harmonic", "percussive", "vocal", "remix"))
    assert remix.shape == (1, 32000)
    assert_near(remix, h + v + 0.1 * p)


def test_spatial_methods_say_what_a_file_lacks(cli, source, out):
    pair = two_microphones(1.0).sum(0)
    for name, samples in {"mono": pair[:1], "dual": pair[[0, 0]], "three": pair[[0, 0, 1]], "fine": pair}.items():
        write(source / f"{name}.wav", samples)
    write(source / "nine.wav", pair[[0] * 8 + [1]])
    status, _, messages = cli("separate", source, "-o", out, "--method", "array")
    assert (status, stems_in(out)) == (1, ["dual", "fine", "three"])
    assert "fine.wav" not in messages
    for cause in (
        "mono.wav: 'array' needs two channels",
        "dual.wav: no usable spatial",
        "--method music",
        "at most 8 channels, got 9; pick some with --channels",
    ):
        assert cause in messages
    assert cli("separate", source / "nine.wav", "-o", out, "--method", "array", "--channels", "1,9")[0] == 0
    assert_near(read(out / "nine/harmonic.wav"), read(out / "fine/harmonic.wav"))


def test_videos_are_separated_and_other_files_counted(cli, source, out):
    encode(source / "clip.mkv", song(1.0)[None], video="mpeg4")
    encode(source / "book.m4b", song(1.0)[None], format="mp4")
    encode(source / "mute.mp4", video="mpeg4")
    for name in ("a.txt", "b.txt", "code.ts"):
        (source / name).write_text("export {}")
    status, _, messages = cli("separate", source, "-o", out, "--method", "filter")
    assert (status, stems_in(out)) == (0, ["book", "clip"])
    assert "passed over 4 file(s) that are not audio: 2 .txt, 1 .ts, 1 .mp4" in messages


def test_a_doubt_about_a_file_reaches_the_caller_and_the_manifest(source, out):
    data = bytearray(write(source / "x.wav", song(), subtype="PCM_16").read_bytes())
    data[40:44] = bytes(4)
    (source / "x.wav").write_bytes(data)
    outcome = jobs.separate(source, out, method="filter")
    assert (outcome.done, outcome.warnings) == (1, entries(out)["x"]["result"]["warnings"])
    assert "x.wav: its header does not give its true length" in outcome.warnings[0]


def test_another_file_of_the_same_name_size_and_time_is_not_taken_for_moved(tmp_path, out):
    for index, folder in enumerate("ab"):
        os.utime(path := write(tmp_path / folder / "0001.wav", song(0.3, transpose=index)), (1e9, 1e9))
        assert jobs.separate(path.parent, out, method="filter").done == 1
        path.unlink()
    for index, name in enumerate(["0001", "0001.wav"]):
        assert_near(sum(map(read, (out / name).iterdir()))[0], song(0.3, transpose=index))


def test_commands_that_name_no_method_keep_their_options(cli, source, out):
    write(source / "x.wav", song())
    assert cli("separate", source, "-o", out, "--option", "weight=3", "--option", "power=2")[0] == 0
    assert_near(read(out / "x/harmonic.wav")[0], NeuralHPSS(sample_rate=RATE, weight=3, power=2)(song()).harmonic)
    assert entries(out)["x"]["settings"]["options"] == {"weight": 3, "power": 2, "version": 3}


def test_batches_side_by_side_give_the_same_stems_and_leave_the_thread_counts(tmp_path, monkeypatch):
    monkeypatch.setitem(batching._BATCH_SAMPLES, "cpu", 9000)
    clips = [song(1.0, transpose=index)[: 4400 - 300 * index] for index in range(7)]
    for index, clip in enumerate(clips):
        write(tmp_path / f"in/{index}.wav", clip)
    seen, compute, before = set(), separation._Separating.compute_batch, torch.get_num_threads()

    def noting(*arguments):
        seen.add((threading.current_thread().name, torch.get_num_threads(), torch.is_grad_enabled()))
        return compute(*arguments)

    monkeypatch.setattr(separation._Separating, "compute_batch", noting)
    torch.set_num_threads(2)
    try:
        assert jobs.separate(tmp_path / "in", tmp_path / "out", method="median").done == 7
        assert seen == {("compute", 1, False)}
        with ThreadPoolExecutor() as later:
            assert (torch.get_num_threads(), later.submit(torch.get_num_threads).result()) == (2, 2)
        seen.clear()
        jobs.separate(tmp_path / "in", tmp_path / "own", method=(layer := create("median", sample_rate=RATE)))
        assert seen == {(threading.current_thread().name, 2, False)}  # a user's layer may not be safe in threads
    finally:
        torch.set_num_threads(before)
    for index, clip in enumerate(clips):
        assert_near(read(tmp_path / f"out/{index}/harmonic.wav")[0], layer(clip).harmonic)
