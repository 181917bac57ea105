"""Files, lists and options on which a job once gave a wrong result, or no cause."""

import io
import shutil
import struct
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, assert_near, read, song, write

from torch_hpss import HPSSError, bss_eval, jobs, load, save
from torch_hpss.evaluation import bss_eval as bss_eval_passes
from torch_hpss.formats.file_lists import read_file_list
from torch_hpss.formats.text import write_csv


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def separate(inputs, out="out", **options):
    outcome = jobs.separate(inputs, out, method="filter", **options)
    assert outcome.failures == []
    return " ".join(outcome.warnings)


def encode(name, codec, tracks, layout="mono", default=0):
    with av.open(name, "w") as container:
        streams = [container.add_stream(codec, rate=RATE, layout=layout) for _ in tracks]
        streams[default].disposition = av.stream.Disposition.default.value
        for stream, samples in zip(streams, tracks):
            packed = (samples.T.reshape(1, -1).numpy() * 32767).astype(np.int16)
            frame = av.AudioFrame.from_ndarray(packed, "s16", layout)
            frame.sample_rate, frame.pts = RATE, 0
            container.mux(stream.encode(frame) + stream.encode(None))


def described(name):
    with av.open(name) as container:
        return dict(container.metadata), container.streams.audio[0].layout.name


def test_an_archive_is_not_taken_for_one_song_but_a_member_of_a_streamed_tar_loads():
    save("a.mp3", song(0.5), RATE)
    with tarfile.open("clips.tar", "w") as tar, zipfile.ZipFile("clips.zip", "w") as packed:
        for name in ("1.mp3", "2.mp3"):
            tar.add("a.mp3", name)
            packed.write("a.mp3", name)
    assert jobs.separate(["clips.tar", "clips.zip"], "out", method="filter").done == 4
    for name in ("clips.tar", "clips.zip"):
        with pytest.raises(HPSSError, match="is an archive"):
            load(shutil.copy(name, "clips.mp3"))
    with tarfile.open("clips.tar", "r|") as tar:
        assert [torch.equal(load(tar.extractfile(member))[0], load("a.mp3")[0]) for member in tar] == [True, True]


@pytest.mark.parametrize("form", ["wav", "wav16", "flac"])
@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [("x.wav", "pcm_s16le", "quad"), ("x.flac", "flac", "3.1"), ("x.wav", "pcm_s16le", "4.0")],
)
def test_stems_play_from_the_inputs_speakers(form, name, codec, layout):
    encode(name, codec, [samples := song(0.3) * torch.tensor([[0.0], [0.1], [0.5], [0.0]])], layout)
    separate(name, format=form)
    stems = sorted(map(str, Path("out/x").iterdir()))
    assert [described(stem)[1] for stem in stems] == [layout, layout]
    assert_near(sum(torch.from_numpy(soundfile.read(stem)[0].T) for stem in stems), samples, 1e-3)
    separate(name, "picked", channels=[4, 3, 2, 1])
    assert described("picked/x/harmonic.wav")[1] != layout


@pytest.mark.parametrize("default", [0, 1])
def test_the_track_that_a_player_takes_is_read(default):
    encode("x.mkv", "flac", tracks := [song(0.3)[None] / 2, song(0.3, transpose=5)[None] / 4], default=default)
    assert_near(load("x.mkv")[0], tracks[default], 1e-3)


def test_a_playlists_names_start_from_its_folder_and_a_plain_lists_do_not(tmp_path):
    for name in ("01.wav", "album/01.wav", "album/a b.wav", "album/a%20c.wav", "album/disc/2.wav"):
        write(Path(name), song(0.01))
    lines = [
        "#EXTM3U",
        "01.wav",
        "a%20b.wav",
        "a%20c.wav",
        "disc\\2.wav",
        (tmp_path / "album/a b.wav").as_uri(),
        "",
        "x",
    ]
    Path("album/list.m3u").write_text("\r\n".join(lines))
    names = ["01.wav", "a b.wav", "a%20c.wav", "disc/2.wav", tmp_path / "album/a b.wav", "x"]
    assert read_file_list(Path("album/list.m3u")) == [Path("album", name) for name in names]
    Path("album/list.txt").write_text("01.wav\na%20b.wav")
    assert read_file_list(Path("album/list.txt")) == [Path("01.wav"), Path("a%20b.wav")]


def test_a_name_that_is_gone_or_too_long_fails_alone():
    write(Path("x.wav"), song(0.1))
    names = ["gone.wav", "n" * 300 + ".wav", "n" * 300 + ".txt", "x.wav"]
    outcome = jobs.separate(read_file_list(io.BytesIO("".join(f"{x}\0" for x in names).encode())), "out")
    assert (outcome.done, sorted(failure.partition(":")[0] for failure in outcome.failures)) == (1, sorted(names[:3]))
    assert read_file_list(io.BytesIO("/a/曲.wav\n".encode("utf-16-le"))) == [Path("/a/曲.wav")]


@pytest.mark.parametrize(("rate", "channels"), [(44100, 2), (44100, 1), (22050, 2), (8000, 1)])
def test_an_mp3_has_its_inputs_length(rate, channels):
    for length in (47, *(4608 + more for more in (-1, 0, 1, 46, 47, 48, 577, 622))):
        save("x.mp3", torch.randn(channels, length) / 10, rate)
        assert load("x.mp3")[0].shape == (channels, length)
    assert soundfile.info("x.mp3").frames == length


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Señor Müller", "latin-1"), ("“Été”, he’s", "cp1252"), ("東京の夜", "shift-jis"), ("Ñ曲", "utf-8")],  # noqa: RUF001
)
def test_a_wavs_tags_keep_their_letters(text, encoding):
    data = (text.encode(encoding) + b"\0").ljust(40, b"\0")
    whole = write(Path("x.wav"), song(0.1)).read_bytes() + b"LIST" + struct.pack("<I8sI", 52, b"INFOIART", 40) + data
    Path("x.wav").write_bytes(whole[:4] + struct.pack("<I", len(whole) - 8) + whole[8:])
    assert ("is not UTF-8" in separate("x.wav", format="flac")) == (encoding != "utf-8")
    with soundfile.SoundFile("out/x/harmonic.flac") as stem:
        assert stem.artist == text


@pytest.mark.parametrize(("code", "encoding"), [(1, "utf-16"), (3, "utf-8")])
def test_every_artist_is_kept_and_a_comment_is_a_comment(code, encoding):
    bodies = {b"TPE1": bytes([code]) + "Ånn\0Bo".encode(encoding), b"COMM": b"\3eng\0take 2"}
    frames = b"".join(name + struct.pack(">IH", len(body), 0) + body for name, body in bodies.items())
    save("x.mp3", song(0.3), RATE)
    Path("x.mp3").write_bytes(b"ID3\4\0\0" + struct.pack(">I", len(frames)) + frames + Path("x.mp3").read_bytes())
    separate("x.mp3", format="mp3")
    assert described("out/x/harmonic.mp3")[0] == {"artist": "Ånn; Bo", "comment": "take 2"}
    assert b"COMM" in Path("out/x/harmonic.mp3").read_bytes()[:100]


@pytest.mark.parametrize("form", ["flac", "mp3"])
def test_parts_that_are_written_one_by_one_share_a_gain(form):
    write(Path("x.wav"), 5 * song(0.5))
    separate("x.wav", "both", format=form)
    for part in ("harmonic", "drums"):
        assert "earlier" not in separate("x.wav", format=form, only=part)
    assert {x.name: x.read_bytes() for x in Path("out/x").iterdir()} == {
        x.name: x.read_bytes() for x in Path("both/x").iterdir()
    }


def test_a_stale_stem_and_a_replaced_remix_are_told(cli):
    separate(write(Path("x.wav"), song(0.5)))
    assert "harmonic.wav: left by an earlier run" in separate(write(Path("x.wav"), song(0.6)), only="percussive")
    assert separate("x.wav", "mixes") == separate("x.wav", "mixes", remix_db=6) == ""
    status, _, said = cli("separate", "x.wav", "-o", "mixes", "--method", "filter", "--remix-db", "-inf")
    assert (status, "replaces an earlier remix" in said) == (0, True)
    assert torch.equal(read("mixes/x/remix.wav"), read("mixes/x/harmonic.wav"))
    assert jobs.separate("x.wav", "mixes", method="filter", remix_db=float("-inf")).skipped == 1


def test_saving_to_a_file_object():
    for form, start in ((None, b"RIFF"), ("flac", b"fLaC")):
        save(buffer := io.BytesIO(), song(0.2) / 2, RATE, format=form)
        assert buffer.getvalue().startswith(start)
        assert_near(load(io.BytesIO(buffer.getvalue()))[0][0], song(0.2) / 2)
    with open("x.flac", "wb") as file:
        save(file, song(0.2) / 2, RATE)
    assert soundfile.info("x.flac").format == "FLAC"
    for wrong, cause in ((file, "closed file"), (io.StringIO(), "binary file object"), (3, "got int")):
        with pytest.raises(HPSSError, match=cause):
            save(wrong, song(0.2) / 2, RATE)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_limit_on_a_files_size_is_named():
    write(Path("x.wav"), song(3.0))
    script = """
import resource
from torch_hpss.cli.main import main
for form, limit in (("wav", 20000), ("flac", 20000), ("mp3", 20000), ("wav", 100)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        main(["separate", "x.wav", "-o", f"{form}{limit}", "--method", "filter", "--format", form])
    except SystemExit as exit:
        print(exit.code)
"""
    ran = subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True)
    assert (ran.stdout.split(), "Traceback" in ran.stderr) == (["1"] * 4, False), ran.stderr
    assert ran.stderr.count("limit on a file's size") >= 4


@pytest.mark.parametrize("whole", [True, False])
def test_an_estimate_named_other_may_be_the_whole_backing(whole):
    for name, stem in (stems := jobs.demo_song(RATE, 2.0).stems).items():
        write(Path(f"songs/a/{name}.wav"), stem)
    write(Path("theirs/a_(vocals)_net.wav"), 0.9 * stems["vocals"])
    write(Path("theirs/a_(other)_net.wav"), 0.99 * (stems["other"] + whole * (stems["bass"] + stems["drums"])))
    outcome = jobs.evaluate("songs", "out", estimates="theirs", stems=True, config={"evaluate": {"ideal_mask": False}})
    if whole:
        scores = {name: found["SDR"] for name, found in outcome.summary["scores"].items()}
        assert scores == pytest.approx({"vocals": 20, "accompaniment": 40}, abs=0.1)
    else:
        assert "bass and drums is missing" in outcome.failures[0]


def test_too_many_channels_for_the_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(bss_eval_passes, "usable_memory", lambda: 4 * 10**9)
    with pytest.raises(HPSSError, match=r"64 channels in all need about 8.6 GB, too much of the 4.0 GB"):
        bss_eval(sources := torch.randn(32, 2, 100), sources, sample_rate=RATE)


def test_a_header_that_looks_like_a_formula_is_text():
    write_csv(Path("x.csv"), ["=1+1", "b"], [["=2", -1]])
    assert Path("x.csv").read_text() == "'=1+1,b\n'=2,-1\n"
