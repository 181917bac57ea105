"""Inputs and outputs at URLs: in fsspec's memory, and on a real S3 server."""

import io
import json
import re
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
from helpers import RATE, assert_near, read, song, start, torchrun, wait_for, write, write_song
from seaweed import KEY, SECRET, Server
from shards import clip, decoded, encoded, samples_in, write_rows, write_samples, zipped

from torch_hpss import HPSSError, StemDataset, create, jobs, load

SLOW = ("--method", "long-range", "--option", "n_iter=2000")
KEYS = list("abcd")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("s3"))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in server.environment().items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": server.endpoint, "key": KEY, "secret": SECRET})
        server.start()
        yield server
        server.stop()


@pytest.fixture(params=["memory", "s3"])
def store(request):
    """A file system, and the URL of an empty folder in it."""
    if request.param == "memory":
        return fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    return request.getfixturevalue("server").client(), f"s3://bucket/{uuid.uuid4().hex}"


@pytest.fixture
def shards(server):
    """Eight shards on the server, and where their stems go."""
    files, root = server.client(), f"s3://bucket/{uuid.uuid4().hex}"
    content = Path(write_samples("x.tar", KEYS)).read_bytes()
    files.pipe({f"{root}/in/{number}.tar": content for number in range(8)})
    return files, f"{root}/in/{{0..7}}.tar", f"{root}/out"


def counts(message):
    return tuple(map(int, re.search(r"(\d+) done, (\d+) already there, 0 failed", message).groups()))


def assert_whole(files, out, count=None):
    landed = files.glob(f"{out}/*.tar")
    assert [[x["__key__"] for x in samples_in(files.cat(path))] for path in landed] == [KEYS] * (count or len(landed))


def test_every_kind_of_input_goes_from_a_store_to_a_store_and_resumes(store):
    files, root = store
    write(Path("in/a/b.flac"), clip(0))
    write_samples("in/x.tar", KEYS)
    write_rows("in/y.parquet", 2)
    zipped("in/a", "in/z.zip")
    files.put("in/", f"{root}/in/", recursive=True)
    outcome = jobs.separate(f"{root}/in", f"{root}/out", method="median")
    assert (outcome.done, outcome.failures) == (8, [])
    expected = create("median", sample_rate=RATE)(decoded(encoded(clip(0)))).harmonic
    stems = [files.cat(f"{root}/out/{name}/harmonic.wav") for name in ("a/b", "z/b")]
    for stem in (*stems, samples_in(files.cat(f"{root}/out/x.tar"))[0]["harmonic.wav"]):
        assert_near(decoded(stem), expected)
    manifest = json.loads(files.cat(f"{root}/out/manifest.json"))
    assert sorted(entry["name"] for entry in manifest["entries"]) == ["a/b", "x.tar", "y.parquet", "z/b"]
    files.rm(f"{root}/out/y.parquet")
    files.pipe(f"{root}/in/a/b.flac", encoded(-clip(0)))
    again = jobs.separate(f"{root}/in", f"{root}/out", method="median")
    assert (again.done, again.skipped) == (3, 5)
    assert_near(load(f"{root}/out/a/b/harmonic.wav")[0][0], -expected, 1e-3)
    assert sorted(path.name for path in Path().iterdir()) == ["in"]


def test_features_drums_and_datasets_at_urls(store):
    files, root = store
    files.put(zipped(write_song(Path("songs/a")).parent, "songs.zip"), f"{root}/songs.zip")
    files.put(write_samples("x.tar", KEYS), f"{root}/x.tar")
    inputs = [f"{root}/*.tar", f"{root}/songs.zip/a/mixture.wav"]
    assert jobs.features(inputs, f"{root}/out", "percussive.share").done == 5
    header, *rows = (line.split(",") for line in files.cat(f"{root}/out/table.csv").decode().splitlines())
    assert (header, [row[0] for row in rows]) == (["name", "shard", "percussive.share"], ["mixture", *KEYS])
    share = np.load(io.BytesIO(files.cat(f"{root}/out/mixture/features.npz")))["percussive.share"]
    assert float(rows[0][2]) == pytest.approx(share)
    assert jobs.drums(inputs[1], f"{root}/hits").hits == jobs.drums("songs/a/mixture.wav", "hits").hits
    assert files.cat(f"{root}/hits/mixture/onsets.csv") == Path("hits/mixture/onsets.csv").read_bytes()
    assert_near(StemDataset(f"{root}/songs.zip")[0].mixture, read("songs/a/mixture.wav"))
    assert jobs.evaluate(f"{root}/songs.zip", "scores", methods="filter").failures == []


def test_a_strangers_file_in_a_store_is_kept(store):
    files, root = store
    files.pipe(f"{root}/out/x.tar", b"mine")
    assert "--overwrite" in jobs.separate(write_samples("x.tar", KEYS), f"{root}/out", method="filter").failures[0]
    files.put("x.tar", f"{root}/x.tar")
    assert "one of the inputs" in jobs.separate(f"{root}/x.tar", root, method="filter", overwrite=True).failures[0]
    assert (files.cat(f"{root}/out/x.tar"), files.cat(f"{root}/x.tar")) == (b"mine", Path("x.tar").read_bytes())
    assert jobs.separate(f"{root}/no.tar", "out").failures == [f"{root}/no.tar: no such file"]


def test_a_file_url_is_a_path_and_other_commands_refuse_a_url_as_their_output(tmp_path):
    path = write(tmp_path / "x.wav", song(0.1))
    assert jobs.separate(path.as_uri(), (tmp_path / "out").as_uri(), method="filter").done == 1
    for job in (jobs.evaluate, jobs.train):
        with pytest.raises(jobs.UsageError, match="only to a local folder"):
            job(write_song(Path("songs/a")).parent, "memory://scores")
    with pytest.raises(HPSSError, match="nosuch://"):
        jobs.separate(path, "nosuch://x/y")
    assert sorted(x.name for x in Path().iterdir()) == ["out", "songs", "x.wav"]


@pytest.mark.parametrize("url", ["memory://me:hunter2@b/x", "memory://b/x?token=hunter2", "memory://me:hun/ter2@b/x"])
def test_a_url_with_a_secret_is_refused_and_not_repeated(cli, url):
    write(Path("x.wav"), song(0.1))
    for arguments in (("separate", url, "-o", "out"), ("separate", "x.wav", "-o", url), ("evaluate", url, "-o", "out")):
        status, printed, message = cli(*arguments)
        assert (status > 0, "credentials" in message, "ter2" in printed + message) == (True, True, False), message


def test_wrong_keys_are_named_and_no_key_is_shown_or_stored(shards):
    files, inputs, out = shards
    with start("separate", inputs, "-o", out, AWS_SECRET_ACCESS_KEY="not-the-secret") as process:
        message = process.communicate()[1]
    assert (process.returncode, "check the store's credentials" in message) == (1, True), message
    assert not re.search(f"not-the-secret|{KEY}|Traceback", message)
    assert jobs.separate(inputs, out, method="filter").done == 32
    assert not any(word.encode() in x for x in files.cat(files.find(out)).values() for word in (KEY, SECRET))


def test_a_killed_run_goes_on_and_does_no_shard_twice(shards):
    files, inputs, out = shards
    with start("separate", inputs, "-o", out, *SLOW, TMPDIR=Path.cwd()) as process:
        wait_for(lambda: files.exists(f"{out}/2.tar"), process)
        process.kill()
    assert_whole(files, out)
    with start("separate", inputs, "-o", out, *SLOW) as process:
        done, skipped = counts(process.communicate()[1])
    assert (done + skipped, 8 <= skipped < 32) == (32, True)
    assert_whole(files, out, 8)


def test_a_run_whose_server_stops_says_what_to_do_and_goes_on(server, shards):
    files, inputs, out = shards
    with start("separate", inputs, "-o", out, *SLOW, AWS_MAX_ATTEMPTS=1) as process:
        wait_for(lambda: files.exists(f"{out}/1.tar"), process)
        server.stop()
        message = process.communicate()[1]
    server.start()
    assert (process.returncode, "run the same command to go on" in message) == (1, True), message
    assert "Traceback" not in message
    assert_whole(files, out)
    with start("separate", inputs, "-o", out, *SLOW) as process:
        done, skipped = counts(process.communicate()[1])
    assert (done + skipped, 4 <= skipped < 32) == (32, True)
    assert_whole(files, out, 8)


def test_two_workers_share_the_shards(shards):
    files, inputs, out = shards
    assert counts(torchrun("features", inputs, "-o", out, "--feature", "percussive.share").stderr) == (32, 0)
    assert_whole(files, out, 8)
    assert len(files.cat(f"{out}/table.csv").splitlines()) == 33
    assert [x["revision"] for x in json.loads(files.cat(f"{out}/manifest.json"))["entries"]] == [2] * 9


def test_two_runs_that_do_not_know_of_each_other_count_each_shard_once(shards):
    files, inputs, out = shards
    runs = [start("separate", inputs, "-o", out, *SLOW) for _ in range(2)]
    first, second = (counts(process.communicate()[1]) for process in runs)
    assert (sum(first), sum(second)) == (32, 32)
    assert first[0] + second[0] in (32, 36)  # with no lock, both may land the shard at which they meet
    assert_whole(files, out, 8)
