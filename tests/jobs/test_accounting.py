"""Every input is done, skipped with a reason, or failed; and a figure says how many songs it stands for."""

import json
import os
import shutil

import pytest
import torch
import yaml
from helpers import RATE, assert_near, entries, read, song, write, write_song

from torch_hpss import HPSSError, StemDataset, create, jobs
from torch_hpss.datasets.demo import demo_song
from torch_hpss.datasets.songs import find_songs

QUICK = {"methods": "filter", "config": {"evaluate": {"ideal_mask": False}}}
ONE_STEP = {"train": {"steps": 1, "batch_size": 1, "crop_seconds": 0.5, "channels": 2}}
STEMS = demo_song(RATE, 1.0).stems


def write_moisesdb(folder, stems):
    for name, samples in stems.items():
        write(folder / name / f"{name}-take.wav", samples)
    listed = [{"stemName": name, "tracks": [{"id": f"{name}-take", "trackType": name}]} for name in stems]
    (folder / "data.json").write_text(json.dumps({"stems": listed}))


def exchange(first, second):
    """As an archive leaves them: of one size and one time."""
    assert first.stat().st_size == second.stat().st_size
    contents = first.read_bytes(), second.read_bytes()
    for path, content in zip((second, first), contents):
        status = path.stat()
        path.write_bytes(content)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_titles_that_start_with_a_dot_are_taken_hidden_folders_are_named_and_litter_is_silent(tmp_path):
    songs = tmp_path / "songs"
    for name in (".38 Special", ".Intro", "...And More", ".backup/old", ".git/x", ".Trash-1000/x"):
        write_song(songs / name, 1.0)
    write(songs / ".Intro/._drums.wav", song(1.0))
    (songs / ".empty").mkdir()
    scored = jobs.evaluate(songs, tmp_path / "scores", **QUICK)
    assert list(scored.summary["methods"]["filter"]["songs"]) == ["...And More", ".38 Special", ".Intro"]
    write(songs / ".mixture of ours.wav", song(1.0))
    separated = jobs.separate(songs, tmp_path / "stems", method="filter", include="*mixture*")
    assert (separated.done, (tmp_path / "stems/.mixture of ours/harmonic.wav").exists()) == (4, True)
    for outcome in (scored, separated):
        assert outcome.failures == []
        assert [warning.partition(",")[0] for warning in outcome.warnings] == [f"{songs / '.backup'}: skipped"]


def test_a_dead_link_fails_by_name_or_is_skipped_in_training(cli, tmp_path):
    songs = tmp_path / "songs"
    for name in "ab":
        write_song(songs / name, 1.0)
    for name in ("Mr. Gone", "Take 1.5", "cover.jpg"):
        (songs / name).symlink_to(tmp_path / "moved")
    dead = [f"{songs / name}: a link to {tmp_path / 'moved'}, which is not there" for name in ("Mr. Gone", "Take 1.5")]
    status, printed, said = cli("evaluate", songs, "-o", tmp_path / "scores", "--method", "filter")
    assert (status, "2 of 4 songs" in printed, "scored 2 of 4 songs" in said) == (1, True, True)
    assert json.loads((tmp_path / "scores/summary.json").read_text())["failures"] == dead
    with pytest.warns(UserWarning, match="which is not there, so it is skipped") as caught:
        assert (len(StemDataset(songs)), len(caught)) == (2, 2)
    said = []
    jobs.train(songs, tmp_path / "run", config=ONE_STEP, progress=said.append)
    assert f"{dead[0]}, so it is skipped" in [event.message for event in said]
    (songs / "mixture.wav").symlink_to(tmp_path / "moved")
    for job in (jobs.separate, jobs.drums):
        outcome = job(songs, tmp_path / job.__name__, include="mixture.*")
        assert (outcome.done, outcome.failures[:2]) == (2, dead)
        assert outcome.failures[2].startswith(f"{songs / 'mixture.wav'}: a link to")


def test_a_folder_of_audio_is_a_song_or_is_named(tmp_path):
    write(tmp_path / "songs/studio/01_KickIn.wav", STEMS["drums"])
    write(tmp_path / "songs/studio/02_ElecGtr1.wav", STEMS["other"])
    for name in ("Crash", "Piano Man"):
        write(tmp_path / f"songs/album/{name}.wav", song(1.0))
    outcome = jobs.evaluate(tmp_path / "songs", tmp_path / "out", **QUICK)
    assert list(outcome.summary["methods"]["filter"]["songs"]) == ["studio"]
    assert outcome.warnings == outcome.summary["notes"]
    assert [note.partition(", such")[0] for note in outcome.warnings] == [
        f"{tmp_path / 'songs/album'}: skipped, as none of its 2 audio file(s)"
    ]


def test_a_catalogued_song_with_one_part_is_skipped_with_a_note_in_every_job(tmp_path):
    songs = tmp_path / "songs"
    pitched = {"bass": STEMS["bass"]}, {"piano": STEMS["other"], "guitar": STEMS["bass"]}
    for name, stems in zip("abcde", (STEMS, STEMS, *pitched, {"percussion": STEMS["drums"]})):
        write_moisesdb(songs / name, stems)
    reasons = {"c": "no drums", "d": "no drums", "e": "nothing but drums"}
    notes, said = [f"{songs / name}: skipped, as it has {reason}" for name, reason in reasons.items()], []
    outcome = jobs.evaluate(songs, tmp_path / "out", **QUICK)
    assert (outcome.warnings, outcome.failures, outcome.summary["song_count"]) == (notes, [], 5)
    assert jobs.train(songs, tmp_path / "run", config=ONE_STEP, progress=said.append).done == 1
    assert [event.message for event in said[:3]] == notes
    with pytest.warns(UserWarning) as caught:
        assert [example.name for example in StemDataset(songs)] == ["a", "b"]
    assert [str(warning.message) for warning in caught] == notes
    with pytest.raises(HPSSError, match=r"no song has both parts.*no drums"):
        StemDataset(songs / "d")


def test_slakhs_submixes_are_not_songs(tmp_path):
    for name, samples in {"S00": STEMS["drums"], "S01": STEMS["bass"], "band/drums": STEMS["drums"]}.items():
        write(tmp_path / f"Track1/stems/{name}.wav", samples)
    listed = {"S00": {"is_drum": True}, "S01": {"is_drum": False}}
    (tmp_path / "Track1/metadata.yaml").write_text(yaml.safe_dump({"stems": listed}))
    assert [found.name for found in find_songs(tmp_path)] == ["Track1"]


def test_validation_songs_go_by_their_folder_or_by_musdbs_list(tmp_path):
    for name in ("own/Training/a", "own/Training/b", "own/val/c", "musdb/train/a", "musdb/train/Leaf - Summerghost"):
        write_song(tmp_path / name, 1.0)
    summary = jobs.train(tmp_path / "own", tmp_path / "run", config=ONE_STEP).summary
    assert (summary["training songs"], summary["validation songs"]) == (["a", "b"], ["c"])
    assert [found.name for found in find_songs(tmp_path / "musdb", "valid")] == ["Leaf - Summerghost"]


def test_pooled_subsets_get_a_note_and_no_leftover_score_is_counted(tmp_path):
    for name in ("train/a", "train/b", "test/c"):
        write_song(tmp_path / "songs" / name, 1.0)
    out = tmp_path / "out"

    def run(**options):
        outcome = jobs.evaluate(tmp_path / "songs", out, **QUICK | options)
        counted = [sorted(path.stem for path in row.glob("test/**/*.json")) for row in (out / "filter", out / "median")]
        return outcome.done, outcome.warnings, counted

    pooled = ["the scores pool 2 train and 1 test songs; for the usual figure, give --subset test"]
    assert run(methods=["filter", "median"]) == (9, pooled, [["a", "b", "c"]] * 2)
    assert "--subset test" in (out / "report.html").read_text(encoding="utf-8")
    assert run(subset="test") == (0, [], [["c"], ["c"]])
    assert run(methods=["filter", "median"]) == (0, pooled, [["a", "b", "c"]] * 2)
    (tmp_path / "songs/train/a/drums.wav").write_bytes(b"damaged")
    assert run()[2][0] == ["b", "c"]
    assert (out / "filter/left-out/a.json").exists()


def test_a_row_says_how_many_songs_it_stands_for(cli, tmp_path):
    for name in "abc":
        write_song(tmp_path / "songs" / name, 1.0)
    for part, samples in {"drums": 0.9 * STEMS["drums"], "harmonic": demo_song(RATE, 1.0).harmonic * 1.01}.items():
        write(tmp_path / f"theirs/a/{part}.wav", samples)
    flags = ["--method", "filter", "--estimates", tmp_path / "theirs"]
    rows = cli("evaluate", tmp_path / "songs", "-o", tmp_path / "out", *flags)[1].strip().splitlines()[-4:]
    assert [row.split("  ")[1].strip() for row in rows[:2]] == ["filter", "theirs"]
    assert ["1 of 3 songs" in row for row in rows] == [False, True, False, False]
    assert "<small>1 of 3 songs</small>" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    (tmp_path / "songs/a/onsets.txt").write_text("0.1 KD\n")
    flags = ["--include", "mixture.*", "--annotations", tmp_path / "songs"]
    assert "pooled, 1 of 3 songs" in cli("drums", tmp_path / "songs", "-o", tmp_path / "hits", *flags)[1]


def test_train_says_what_it_trains_and_on_how_many_songs_it_validates(tmp_path):
    write_song(tmp_path / "songs/train/a", 1.0)
    write_song(tmp_path / "songs/valid/b", 1.0)
    write_song(tmp_path / "songs/valid/c", 1.0, change=lambda name, x: x * (name != "drums"))
    for method, words in {None: ("'learned'", "--method neural"), "neural": ("'neural'", "shipped weights")}.items():
        said, config = [], {"train": {"steps": 1, "batch_size": 1, "crop_seconds": 0.5}}
        jobs.train(tmp_path / "songs", tmp_path / str(method), method=method, config=config, progress=said.append)
        assert all(word in said[0].message for word in words)
        assert said[1].message == "held out for validation: b, c"
        assert said[2].message.endswith("dB on 1 of 2 songs")


def test_files_that_exchange_names_are_done_again_in_every_job(tmp_path):
    first, second = (write(tmp_path / f"in/{n}.wav", song(3.0, transpose=n)) for n in (0, 1))
    for job in (jobs.separate, jobs.drums):
        assert [job(tmp_path / "in", tmp_path / job.__name__).done for _ in range(2)] == [2, 0]
        exchange(first, second)
        assert job(tmp_path / "in", tmp_path / job.__name__).done == 2
    stems = write_song(tmp_path / "songs/a", 1.0)
    parts = create("median", sample_rate=RATE)(read(stems / "mixture.wav"))
    files = [write(tmp_path / f"theirs/a/{name}.wav", samples) for name, samples in parts._asdict().items()]

    def score():
        return jobs.evaluate(stems, tmp_path / "out", estimates=tmp_path / "theirs").summary["scores"]["harmonic"][
            "SDR"
        ]

    before = score()
    exchange(*files)
    assert score() < before - 5


def test_a_stamp_with_no_digest_resumes_and_then_gets_one(tmp_path):
    first, second = (write(tmp_path / f"in/{n}.wav", song(1.0, transpose=n)) for n in (0, 1))
    jobs.separate(tmp_path / "in", out := tmp_path / "out", method="filter")
    manifest = json.loads((out / "manifest.json").read_text())
    for entry in manifest["entries"]:
        del entry["stamp"][0][2]
    (out / "manifest.json").write_text(json.dumps(manifest))
    assert jobs.separate(tmp_path / "in", out, method="filter").skipped == 2
    exchange(first, second)
    assert jobs.separate(tmp_path / "in", out, method="filter").done == 2


def test_namesakes_from_several_folders_keep_their_folders_names_and_older_names_resume(tmp_path):
    folders = [write_song(tmp_path / "set/test" / name, 1.0, index) for index, name in enumerate("abc")]
    options = {"method": "filter", "include": "mixture.wav"}
    jobs.separate(folders, tmp_path / "out", **options)
    assert sorted(entries(tmp_path / "out")) == ["a/mixture", "b/mixture", "c/mixture"]
    assert_near(sum(map(read, (tmp_path / "out/b/mixture").iterdir())), read(folders[1] / "mixture.wav"))
    for folder in folders:  # one at a time, they get the names that earlier releases gave to all at once
        jobs.separate(folder, tmp_path / "old", **options)
    assert jobs.separate(folders, tmp_path / "old", **options).skipped == 3
    assert sorted(entries(tmp_path / "old")) == ["mixture", "mixture.wav", "mixture.wav (2)"]


def test_naming_neural_twice_compares_the_shipped_weights_with_tuned_ones(cli, tmp_path):
    layer = create("neural", sample_rate=RATE)
    with torch.no_grad():
        layer.network.odds.bias[0] += 3
    jobs.save_weights(layer, weights := tmp_path / "tuned.safetensors")
    stems, out = write_song(tmp_path / "song"), tmp_path / "out"

    def scores(*flags):
        shutil.rmtree(out, ignore_errors=True)
        assert cli("evaluate", stems, "-o", out, *flags)[0] == 0
        return {
            label: row["scores"] for label, row in json.loads((out / "summary.json").read_text())["methods"].items()
        }

    both = scores("--method", "neural", "--method", "neural", "--weights", weights)
    assert both["neural"] == scores()["neural"] != both["neural tuned"] == scores("--weights", weights)["neural"]
