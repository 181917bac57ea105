"""A zip is a folder."""

import json
import stat
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import assert_near, read, song, write, write_song
from shards import clip, encoded, samples_in, write_samples, zipped
from torch.utils.data import DataLoader

from torch_hpss import HPSSError, StemDataset, jobs, load
from torch_hpss.formats.places import zips

KINDS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def separate(inputs, out="out", **options):
    return jobs.separate(inputs, out, method="filter", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_zip_gives_its_folders_stems(kind):
    for index, name in enumerate(["a/b.mp3", "a/c.flac", "é.wav", "__MACOSX/._d.wav"]):
        write(Path("x", name), clip(index))
    write_samples("x/s.tar", ["k"])
    assert separate(zipped("x", "x.zip", kind)).done == separate("x", "loose").done == 4
    for name in ("a/b", "a/c", "é"):
        assert_near(read(f"out/x/{name}/harmonic.wav"), read(f"loose/{name}/harmonic.wav"))
    assert [sample["__key__"] for sample in samples_in("out/x/s.tar")] == ["k"]
    assert separate("x.zip").skipped == 4
    assert torch.equal(load("x.zip/a/c.flac", offset=0.1)[0], load("x/a/c.flac", offset=0.1)[0])


def test_only_a_changed_member_is_done_again_and_a_zip_in_a_folder_is_searched():
    for index in range(2):
        write(Path(f"x/{index}.wav"), clip(index))
    Path("in").mkdir()
    zipped("x", "in/x.zip")
    assert separate("in", pack=None).done == 2
    write(Path("x/1.wav"), -clip(1))
    zipped("x", "in/x.zip")
    outcome = separate("in")
    assert (outcome.done, outcome.skipped) == (1, 1)
    assert_near(read("out/x/1/harmonic.wav") + read("out/x/1/percussive.wav"), -clip(1)[None])
    assert separate("in/x.zip", "packed", pack="tar").done == 2
    assert [sample["__key__"] for sample in samples_in("packed/shard-00000.tar")] == ["x/0", "x/1"]


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_zipped_dataset_scores_loads_and_trains_as_its_folder_does(kind):
    for index, name in enumerate(["train/A - a", "train/B - b", "test/C - c"]):
        write_song(Path("musdb", name), transpose=index)
    zipped("musdb", "musdb18hq.zip", kind)
    ours, theirs = (jobs.evaluate(x, f"{x}-scores", methods="filter") for x in ("musdb18hq.zip", "musdb"))
    assert (ours.failures, ours.summary["methods"]) == ([], theirs.summary["methods"])
    loader = DataLoader(StemDataset("musdb18hq.zip", subset="train"), None, num_workers=1)
    for one, other in zip(loader, StemDataset("musdb", subset="train"), strict=True):
        assert torch.equal(one.percussive, other.percussive)
    config = {"train": {"steps": 1, "batch_size": 1, "crop_seconds": 1, "channels": 2}}
    histories = [jobs.train(x, f"{x}-run", config=config).summary["history"] for x in ("musdb18hq.zip", "musdb")]
    assert histories[0] == histories[1]


def test_estimates_drums_and_annotations_come_from_zips():
    write_song(Path("songs/a"))
    jobs.separate("songs", "stems", method="filter", include="mixture.*")
    scores = [
        jobs.evaluate("songs", f"{x}-scores", estimates=x).summary["scores"]
        for x in ("stems", zipped("stems", "stems.zip"))
    ]
    assert scores[0] == scores[1]
    write(Path("kit/a.wav"), song(1.0))
    jobs.drums("kit", "hits")
    Path("kit/a.csv").write_bytes(Path("hits/a/onsets.csv").read_bytes())
    zipped("kit", "kit.zip")
    ours, theirs = (jobs.drums(x, f"{x}-hits", annotations=x) for x in ("kit.zip", "kit"))
    assert (ours.failures, ours.hits) == ([], theirs.hits)
    assert json.dumps(ours.summary).replace("kit/a", "a") == json.dumps(theirs.summary)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_bad_members_fail_alone(monkeypatch):
    sound, link = encoded(clip(0), "WAV"), zipfile.ZipInfo("link.wav")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    monkeypatch.setattr(zips, "MEMBER_LIMIT", len(sound))
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("good.wav", "../up.wav", "twice.wav", "twice.wav", "liar.wav"):
            archive.writestr(name, sound)
        archive.getinfo("liar.wav").file_size = 1000
        archive.writestr("big.wav", sound + bytes(2))
        archive.writestr(link, "good.wav")
        archive.writestr("flipped.wav", flipped := encoded(clip(1)[:999], "WAV"), zipfile.ZIP_STORED)
    Path("x.zip").write_bytes(Path("x.zip").read_bytes().replace(flipped, flipped[:-1] + b"\x7f"))
    outcome = separate("x.zip", "deep/out")
    causes = {"../up.wav": "outside", "twice": "several", "liar": "1,000 bytes", "big": "limit", "link": "a link"}
    for name, cause in (causes | {"flipped": "damaged"}).items():
        assert sum(name in failure and cause in failure for failure in outcome.failures) == 1, name
    assert [str(path.parent) for path in Path().rglob("harmonic.wav")] == ["deep/out/x/good"]


def test_a_zip_that_is_cut_off_is_named():
    whole = Path(zipped(write_song(Path("songs/a")).parent, "x.zip")).read_bytes()
    Path("x.zip").write_bytes(whole[:-200])
    assert separate("x.zip").failures == ["x.zip: cut off or damaged, or not a zip; copy or download it again"]
    for call in (lambda: jobs.evaluate("x.zip", "scores"), lambda: StemDataset("x.zip")):
        with pytest.raises(HPSSError, match=r"x\.zip.*cut off"):
            call()
