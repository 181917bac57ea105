"""Tars and Parquet files in and out, and `pack`."""

import csv
import io
import json
import tarfile
from pathlib import Path

import datasets
import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import RATE, assert_near, entries, start, torchrun, wait_for, write
from shards import clip, decoded, encoded, rows_in, samples_in, write_rows, write_samples, write_tar

from torch_hpss import FrontEnd, create, jobs
from torch_hpss.datasets.shards import tar as tar_shards
from torch_hpss.runs import packs

KEYS = ["z/last", "a", "m é", "0007", "deep/er/b"]
NAMES = ["harmonic.rms", "mixture.mfcc", "percussive.share"]
MEDIAN = create("median", sample_rate=RATE)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def separate(inputs, out="out", **options):
    return jobs.separate(inputs, out, **{"method": "median"} | options)


def features(inputs, out="out", **options):
    return jobs.features(inputs, out, NAMES, sample_rate=RATE, **options)


def heard(index):
    return decoded(encoded(clip(index)))


def table(out="out"):
    with open(f"{out}/table.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def files_in(folder):
    return sorted(str(x.relative_to(folder)) for x in Path(folder).rglob("*") if ".torch-hpss" not in x.parts)


@pytest.mark.parametrize("name", ["x.tar", "x.tar.gz", "x.tgz"])
def test_a_tar_keeps_its_keys_order_and_other_members(name):
    outcome = separate(write_samples(name, KEYS))
    assert (outcome.done, outcome.failures, files_in("out")) == (5, [], ["manifest.json", name])
    assert Path("out", name).read_bytes().startswith(b"\x1f\x8b") == name.endswith("gz")
    samples = samples_in(f"out/{name}")
    assert [sample["__key__"] for sample in samples] == KEYS
    for index, sample in enumerate(samples):
        assert {key for key in sample if key[0] != "_"} == {"harmonic.wav", "percussive.wav", "json", "cls"}
        assert json.loads(sample["json"]) == {"label": int(sample["cls"])} == {"label": index}
        assert_near(decoded(sample["percussive.wav"]), MEDIAN(heard(index)).percussive)
    again = separate(name)
    assert (again.done, again.skipped) == (0, 5)


def test_features_of_a_tar_are_arrays_in_it_and_rows_in_the_table():
    assert features(write_samples("x.tar", KEYS)).failures == []
    front = FrontEnd(MEDIAN, NAMES, sample_rate=RATE)
    for index, (sample, row) in enumerate(zip(samples_in("out/x.tar"), table(), strict=True)):
        for name, expected in front(heard(index)).items():
            found = np.load(io.BytesIO(sample[f"{name}.npy"]))
            assert found.shape == expected.shape
            assert_near(found, expected)
        assert (row["name"], row["shard"], sample["cls"]) == (KEYS[index], "x.tar", str(index).encode())
        assert float(row["percussive.share"]) == pytest.approx(float(expected), rel=1e-4)


def test_parquet_keeps_its_columns_and_their_types():
    assert separate(write_rows("x.parquet", 5, text=list("abcde")), format="flac").done == 5
    kinds, rows = rows_in("out/x.parquet")
    assert list(kinds) == ["id", "genre", "text", "harmonic", "percussive"]
    assert (kinds["genre"].names, kinds["id"].dtype) == (["rock", "jazz"], "int32")
    assert isinstance(kinds["harmonic"], datasets.Audio)
    for index, row in enumerate(rows):
        assert (row["id"], row["genre"], row["text"]) == (index, index % 2, "abcde"[index])
        assert_near(decoded(row["harmonic"]["bytes"]), MEDIAN(heard(index)).harmonic)


def test_features_of_parquet_are_columns():
    assert features(write_rows("x.parquet", 5)).done == 5
    front = FrontEnd(MEDIAN, NAMES, sample_rate=RATE)
    for index, row in enumerate(rows_in("out/x.parquet")[1]):
        assert list(row) == ["id", "genre", *NAMES]
        for name, expected in front(heard(index)).items():
            assert np.shape(row[name]) == expected.shape
            assert_near(row[name], expected)
    assert [row["name"] for row in table()] == [f"clips/{index}.flac" for index in range(5)]


def test_the_secrets_in_a_rows_url_reach_no_output_or_message(cli):
    paths = ["https://me:secret@host/a.flac?sig=secret", "zip://b.flac::s3://host/x.zip?token=secret", "why?.flac"]
    sounds = [{"bytes": encoded(clip(0)), "path": path} for path in paths]
    write_rows("x.parquet", 4, audio=[*sounds, {"bytes": b"junk", "path": "https://host/c.flac?sig=se/cret"}])
    messages = cli("features", "x.parquet", "-o", "out", "--feature", "mixture.rms")[2]
    assert [row["name"] for row in table()] == ["https://host/a.flac", "zip://b.flac::s3://host/x.zip", "why?.flac"]
    assert "row 3 (c.flac)" in messages
    messages += cli("separate", "x.parquet", "-o", "stems", "--method", "median")[2]
    assert "cret" not in messages
    assert not [path for path in Path().glob("*/**/*.*") if path.is_file() and b"cret" in path.read_bytes()]


def test_brace_patterns_and_folders_of_shards(cli):
    for number in (8, 9, 10):
        write_samples(f"in/train-{number:03}.tar", [f"{number}a", f"{number}b"])
    status, _, message = cli("separate", "in/train-{008..011}.tar", "-o", "out", "--method", "median")
    assert (status, files_in("out")[1:]) == (1, ["train-008.tar", "train-009.tar", "train-010.tar"])
    assert "train-011.tar: no such file" in message
    assert separate("in").skipped == 6


def test_a_bad_clip_is_named_and_the_rest_of_its_shard_goes_on():
    sounds = [encoded(clip(0)), b"junk", encoded(clip(2))[:900], encoded(clip(3))]
    write_tar("x.tar", [x for n, data in enumerate(sounds) for x in ((f"{n}.flac", data), (f"{n}.txt", b"label"))])
    write_rows("y.parquet", 4, audio=[{"bytes": data, "path": None} for data in sounds])
    for run in (features(["x.tar", "y.parquet"]), features(["x.tar", "y.parquet"])):  # a later run says so again
        assert run.done + run.skipped == 4
        named = sorted(failure.partition(": ")[0] for failure in run.failures)
        assert named == ["x.tar/1.flac", "x.tar/2.flac", "y.parquet, row 1", "y.parquet, row 2"]
    samples = samples_in("out/x.tar")
    assert [("mixture.mfcc.npy" in x, x["txt"]) for x in samples] == [(n in (0, 3), b"label") for n in range(4)]
    assert [row["mixture.mfcc"] is None for row in rows_in("out/y.parquet")[1]] == [False, True, True, False]
    assert [row["name"] for row in table()] == ["0", "3", "0", "3"]


@pytest.mark.parametrize("name", ["x.tar", "x.tar.gz", "x.parquet"])
def test_a_shard_that_is_cut_off_anywhere_gives_no_output(name):
    whole = Path(write_rows(name, 3) if name.endswith("parquet") else write_samples(name, KEYS[:3])).read_bytes()
    ends = [0, 100, len(whole) // 2, len(whole) - 5]
    if name == "x.tar":  # also exactly between two members, and not in the padding after its end
        with tarfile.open(name) as tar:
            ends[-1:] = [member.offset for member in tar][3::3]
    for end in ends:
        Path(name).write_bytes(whole[:end])
        (failure,) = separate(name).failures
        assert failure.startswith(f"{name}: cut off"), end
        assert files_in("out") == ["manifest.json"]
    Path(name).write_bytes(whole)
    assert separate(name).done == 3


def test_members_that_are_unsafe_repeated_linked_or_too_large_are_left_out(tmp_path, monkeypatch):
    sound, link = encoded(clip(0)), tarfile.TarInfo("link.flac")
    link.type, link.linkname = tarfile.SYMTYPE, str(write(tmp_path / "secret.flac", clip(1)))
    monkeypatch.setattr(tar_shards, "MEMBER_LIMIT", len(sound))
    names = ["a", "../up", f"{tmp_path}/absolute", "b", "a", "c", "c"]
    write_tar("x.tar", [*((f"{name}.flac", sound) for name in names), link, ("big.flac", sound + b"\0")])
    outcome = separate("x.tar", "deep/out")
    causes = ["leads out", "leads out", "repeats the key", "unpacks to", "repeats the key", "is a link"]
    for cause, failure in zip(causes, sorted(outcome.failures), strict=True):
        assert (failure[:7], cause in failure) == ("x.tar: ", True), failure
    assert [sample["__key__"] for sample in samples_in("deep/out/x.tar")] == ["a", "b", "c"]
    assert files_in(".") == ["deep", "deep/out", "deep/out/manifest.json", "deep/out/x.tar", "secret.flac", "x.tar"]


def test_two_sounds_for_a_clip_need_a_choice():
    first, second = encoded(clip(0)), encoded(clip(1))
    write_tar("x.tar", [("a.mix.flac", first), ("a.vocals.flac", second)])
    write_rows("y.parquet", 1, audio_2=[{"bytes": second, "path": None}])
    failures = separate(["x.tar", "y.parquet"]).failures
    assert sum("choose one with --audio" in failure for failure in failures) == 2
    assert separate("x.tar", audio="vocals.flac").done == separate("y.parquet", audio="audio_2").done == 1
    (sample,), (row,) = samples_in("out/x.tar"), rows_in("out/y.parquet")[1]
    assert sample["mix.flac"] == row["audio"]["bytes"] == first
    for stem in (sample["harmonic.wav"], row["harmonic"]["bytes"]):
        assert_near(decoded(stem), MEDIAN(heard(1)).harmonic)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"text": ["a"]}, "has no audio column"),
        ({"audio": ["a.flac"]}, "has no audio column"),
        ({"audio": [{"array": [0.0, 0.1], "sampling_rate": 8000}]}, "has no audio column"),
        ({"audio": pa.array([{"path": "a.flac"}], pa.struct({"bytes": "binary", "path": "string"}))}, "held by path"),
        ({"audio": [encoded(clip(0))], "harmonic": [1]}, "has a column harmonic already"),
    ],
)
def test_a_table_that_cannot_be_done_is_refused_with_its_cause(columns, cause):
    write(Path("a.flac"), clip(0))
    pq.write_table(pa.table(columns), "x.parquet")
    outcome = separate("x.parquet")
    assert cause in outcome.failures[0]
    assert outcome.failures[0].startswith("x.parquet")
    assert (outcome.done, files_in("out")) == (0, ["manifest.json"])


def test_a_shard_is_not_written_over_itself_or_over_a_strangers_file():
    before = Path(write_samples("in/x.tar", KEYS)).read_bytes()
    assert "is one of the inputs" in separate("in/x.tar", "in", overwrite=True).failures[0]
    write_samples("out/x.tar", ["mine"])
    assert "--overwrite" in separate("in/x.tar").failures[0]
    assert (Path("in/x.tar").read_bytes(), len(samples_in("out/x.tar"))) == (before, 1)


def test_a_table_of_labels_beside_loose_audio_is_passed_over():
    write(Path("in/a.wav"), clip(0))
    pq.write_table(pa.table({"file_name": ["a.wav"]}), "in/metadata.parquet")
    outcome = separate("in")
    assert (outcome.done, outcome.failures, outcome.passed_over) == (1, [], {".parquet": 1})


def test_packs_are_filled_in_order_and_grow_without_moving_a_clip(monkeypatch):
    monkeypatch.setattr(packs, "MOST_CLIPS", 2)
    names = ["b.flac", "c.1.flac", "c_1.flac", "d/e.flac", "d/f.flac"]
    for index, name in enumerate(names):
        write(Path("in", name), clip(index))

    def keys():
        return [[x["__key__"] for x in samples_in(path)] for path in sorted(Path("out").glob("*.tar"))]

    assert separate("in", pack="tar").done == 5
    assert keys() == (before := [["b", "c_1"], ["c_1_2", "d/e"], ["d/f"]])
    assert_near(decoded(samples_in("out/shard-00001.tar")[1]["harmonic.wav"]), MEDIAN(heard(3)).harmonic)
    write(Path("in/a.flac"), clip(5))
    write(Path("in/d/f.flac"), clip(6))
    outcome = separate("in", pack="tar")
    assert (outcome.done, outcome.skipped, keys()) == (2, 4, [*before, ["a"]])
    assert_near(decoded(samples_in("out/shard-00002.tar")[0]["harmonic.wav"]), MEDIAN(heard(6)).harmonic)
    write(Path("in/b.flac"), clip(7))
    assert "not among the inputs" in separate("in/b.flac", pack="tar").failures[0]
    assert keys()[0] == ["b", "c_1"]


def test_features_pack_into_parquet(cli):
    for index in range(3):
        write(Path(f"in/{index}.flac"), clip(index))
    assert cli("features", "in", "-o", "out", "--feature", *NAMES, "--pack", "parquet", "--sample-rate", RATE)[0] == 0
    assert files_in("out") == ["manifest.json", "shard-00000.parquet", "table.csv"]
    rows = rows_in("out/shard-00000.parquet")[1]
    assert [row["name"] for row in rows] == [row["name"] for row in table()] == ["0", "1", "2"]
    assert_near(rows[2]["mixture.mfcc"], FrontEnd(MEDIAN, NAMES, sample_rate=RATE)(heard(2))["mixture.mfcc"])


def test_a_killed_run_leaves_whole_shards_and_goes_on():
    for number in range(6):
        write_samples(f"in/{number}.tar", KEYS)
    options = ("--method", "long-range", "--option", "n_iter=3000")
    with start("separate", "in", "-o", "out", *options) as process:
        wait_for(Path("out/1.tar").exists, process)
        process.kill()
    landed = sorted(Path("out").glob("*.tar"))
    assert [len(samples_in(path)) for path in landed] == [5] * len(landed)
    outcome = separate("in", method="long-range", options={"n_iter": 3000})
    assert (outcome.done + outcome.skipped, outcome.failures) == (30, [])
    assert 5 <= outcome.skipped < 30
    assert [entry["status"] for entry in entries(Path("out")).values()] == ["done"] * 6


def test_torchrun_shares_the_shards_and_writes_one_table():
    for number in range(3):
        write_samples(f"in/{number}.tar", [f"{number}a", f"{number}b"])
    done = torchrun("features", "in", "-o", "out", "--feature", "percussive.share")
    assert "6 done, 0 already there, 0 failed" in done.stderr
    assert [row["name"] for row in table()] == ["0a", "0b", "1a", "1b", "2a", "2b"]


def test_datasets_opens_a_tar_of_features(monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    features(write_samples("x.tar", list("abc")))
    rows = datasets.load_dataset("webdataset", data_files="out/*.tar", split="train", cache_dir="cache")
    assert [(row["__key__"], row["cls"], np.shape(row["mixture.mfcc.npy"])[0]) for row in rows] == [
        (key, index, 20) for index, key in enumerate("abc")
    ]


def test_a_table_keeps_its_pandas_index_and_each_clip_a_name_of_its_own():
    sounds = [{"bytes": encoded(clip(n)), "path": path} for n, path in enumerate(["a.flac", "b.flac", "a.flac"])]
    pandas.DataFrame({"audio": sounds, "image": sounds}, index=[7, 3, 9]).to_parquet("x.parquet")
    assert separate("x.parquet", "stems").failures == features("x.parquet").failures == []
    stems = pandas.read_parquet("stems/x.parquet")
    assert list(stems.index) == list(pandas.read_parquet("out/x.parquet").index) == [7, 3, 9]
    assert [row["name"] for row in table()] == ["a.flac", "b.flac", "a.flac#2"]
    assert stems.loc[3, "harmonic"]["path"] == "b.flac.harmonic.wav"


def test_a_failed_run_leaves_the_table_and_a_packed_clip_is_listed_once():
    features(write_samples("x.tar", KEYS))
    assert "--audio" in features("x.tar", audio="wav").failures[0]
    assert features("typo", pool=True).failures
    assert len(table()) == 5
    for pack in (None, "tar"):
        features(write(Path("a.flac"), clip(0)), "both", pack=pack)
        assert len(table("both")) == 1


def test_shards_of_two_jobs_or_two_formats_do_not_share_a_folder():
    separate([write_samples("x.tar", KEYS), write(Path("a.flac"), clip(0))], pack="tar")
    assert "holds the results of `separate`" in features("x.tar", overwrite=True).failures[0]
    for job, pack in ((features, "tar"), (separate, "parquet")):
        with pytest.raises(jobs.UsageError, match=r"shard-00000\.tar is from `separate`"):
            job("a.flac", pack=pack)


def test_a_label_apart_from_its_audio_and_a_shard_under_another_name_get_warnings(tmp_path):
    write_tar("x.tar", [("a.flac", encoded(clip(0))), ("b.flac", encoded(clip(1))), ("a.cls", b"1")])
    (warning,) = separate("*.tar").warnings
    assert ("1 sample(s) have no audio" in warning, "--sort=name" in warning) == (True, True)
    (warning,) = separate((tmp_path / write_samples("my test/x.tar", ["c"])).as_uri()).warnings
    assert "its results are in x (2).tar" in warning
