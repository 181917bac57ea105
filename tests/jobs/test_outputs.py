"""What `separate` writes on request: MP3, one part alone, and the song's tags."""

import av
import pytest
import soundfile
import torch
from helpers import RATE, entries, read, sdr, song, write

import torch_hpss
from torch_hpss import HPSSError, jobs

TAGS = {"title": "Señor 日本 <b>", "artist": "=A & B", "album": "Live", "date": "1999", "genre": "Rock", "track": "7"}


def tags_of(path):
    with av.open(str(path)) as container:
        return dict(container.metadata)


def tagged(path, codec, tags):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=48000, layout="mono")
        (stream if path.suffix == ".opus" else container).metadata.update(tags)
        frame = av.AudioFrame.from_ndarray(0.5 * song(0.5, 48000)[None].numpy(), "fltp", "mono")
        frame.sample_rate, frame.pts = 48000, 0
        container.mux([*stream.encode(frame), *stream.encode()])
    return path


@pytest.mark.parametrize(
    ("rate", "flags", "kbps"), [(44100, [], 320), (48000, ["--bitrate", "128k"], 128), (16000, [], 160)]
)
def test_mp3_stems_have_the_bit_rate_and_line_up_with_the_input(cli, tmp_path, rate, flags, kbps):
    mixture = 0.5 * torch.stack([song(1.3, rate), song(1.3, rate, transpose=3)])
    path = write(tmp_path / "a.wav", mixture, rate)
    assert cli("separate", path, "-o", tmp_path / "out", "--method", "filter", "--format", "MP3", *flags)[0] == 0
    stems = [tmp_path / f"out/a/{part}.mp3" for part in ("harmonic", "percussive")]
    with av.open(str(stems[0])) as container:
        assert container.streams.audio[0].bit_rate == 1000 * kbps
    for decode in (read, lambda path: torch_hpss.load(path)[0]):  # mpg123, and FFmpeg
        total = sum(map(decode, stems))
        assert sdr(mixture, total) > max(18, sdr(mixture, total.roll(1, 1)), sdr(mixture, total.roll(-1, 1)))


def test_an_mp3_that_would_clip_only_when_decoded_is_scaled_and_says_so(tmp_path):
    square = 0.99 * torch.sin(torch.arange(44100) / 30).sign()
    with pytest.warns(UserWarning, match="scaled by 0.[6-9]"):
        torch_hpss.save(tmp_path / "a.mp3", square, 44100)
    assert 0.8 < read(tmp_path / "a.mp3").abs().max() <= 1
    outcome = jobs.separate(write(tmp_path / "b.wav", 3 * song()), tmp_path / "out", method="filter", format="mp3")
    gain, stems = entries(tmp_path / "out")["b"]["result"]["gain"], list(map(read, (tmp_path / "out/b").iterdir()))
    assert f"scaled by {gain:.3f}" in outcome.warnings[0]
    assert max(stem.abs().max() for stem in stems) <= 1
    assert sdr(3 * gain * song(), sum(stems)) > 18


def test_what_mp3_cannot_hold_is_refused(tmp_path):
    write(tmp_path / "in/fast.wav", song(0.2, 96000), 96000)
    write(tmp_path / "in/slow.wav", song(0.2))
    write(tmp_path / "in/wide.wav", song(0.2, 44100).expand(3, -1), 44100)
    failures = sorted(jobs.separate(tmp_path / "in", tmp_path / "out", format="mp3", bitrate=320).failures)
    causes = ["--sample-rate 44100", "no bit rate of 320", "--channels"]
    assert [cause in failure for cause, failure in zip(causes, failures, strict=True)] == [True] * 3
    with pytest.raises(HPSSError, match=r"x\.mp3: MP3 has no sample rate of 96000"):
        torch_hpss.save(tmp_path / "x.mp3", song(0.2), 96000)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--bitrate", "192"], "has no effect on wav"),
        (["--format", "mp3", "--bitrate", "192000"], "must be one of 8, "),
        (["--format", "mp3", "--bitrate", "high"], "takes kbit/s"),
        (["--only", "percusive"], "Did you mean 'percussive'"),
        (["--only", "vocal"], "Choose from: harmonic, percussive"),
        (["--only", "harmonic", "--remix-db", "3"], "give one of them"),
        (["--method", "median", "--option", "kernel_size=17,31"], "'kernel_size=[17,31]'"),
    ],
)
def test_wrong_flags_are_refused_before_anything_is_written(cli, tmp_path, flags, cause):
    status, _, said = cli("separate", write(tmp_path / "a.wav", song(0.2)), "-o", tmp_path / "out", *flags)
    assert (status, cause in said, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.parametrize("part", ["harmonic", "percussive", "vocal"])
def test_only_writes_that_part_and_removes_no_other(tmp_path, part):
    path, options = write(tmp_path / "a.wav", song()), {"method": "two-stage"}
    jobs.separate(path, tmp_path / "all", **options)
    jobs.separate(path, tmp_path / "one", only=part, **options)
    assert [file.name for file in (tmp_path / "one/a").iterdir()] == [f"{part}.wav"]
    assert torch.equal(read(tmp_path / f"one/a/{part}.wav"), read(tmp_path / f"all/a/{part}.wav"))
    assert jobs.separate(path, tmp_path / "one", only=part, **options).skipped == 1
    jobs.separate(path, tmp_path / "all", only=part, **options)
    assert jobs.separate(path, tmp_path / "one", **options).done == 1
    assert len(list((tmp_path / "all/a").iterdir())) == len(list((tmp_path / "one/a").iterdir())) == 3


@pytest.mark.parametrize("form", ["wav", "wav16", "flac", "mp3"])
def test_stems_keep_the_songs_tags_but_not_its_loudness(tmp_path, form):
    codecs = {"mp3": "libmp3lame", "flac": "flac", "m4a": "aac", "opus": "libopus", "wav": "pcm_s16le"}
    paths = [
        tagged(tmp_path / f"{x}.{x}", codec, TAGS | {"REPLAYGAIN_TRACK_GAIN": "-9 dB"}) for x, codec in codecs.items()
    ]
    assert jobs.separate(paths, tmp_path / "out", method="filter", format=form).done == 5
    stems = list((tmp_path / "out").glob("*/*ic.*"))
    assert len(stems) == 5
    for stem in stems:
        found = tags_of(stem)
        assert {name: found.get(name) for name in TAGS} == TAGS, stem
        assert not any("replaygain" in name.lower() for name in found)


def test_odd_tags_do_no_harm(tmp_path):
    path = tagged(tmp_path / "a.flac", "flac", {"title": "é" * 90_000, "comment": "one\ntwo", "artist": " "})
    assert jobs.separate(path, tmp_path / "out", method="filter").done == 1
    with soundfile.SoundFile(tmp_path / "out/a/harmonic.wav") as stem:
        assert (stem.title, stem.comment, stem.artist, stem.frames) == ("é" * 1000, "one\ntwo", "", 24000)


def test_tags_of_real_taggers_are_kept(data, tmp_path):
    names = ["test-tagged.wav", "test-riff-tags.wav", "test-tagged.aiff", "classical.m4a", "silence-44-s-v1.mp3"]
    for name in names:
        path = data / "formats/tinytag" / name
        jobs.separate(path, tmp_path / name, method="filter", format="flac", sample_rate=RATE)
        assert tags_of(tmp_path / name / path.stem / "harmonic.flac")["title"] == tags_of(path)["title"].strip()


def test_namesakes_with_the_longest_names_get_folders(tmp_path):
    name = "é" * 125 + "x.wav"
    for index in range(3):
        path = write(tmp_path / str(index) / name, song(0.2, transpose=index))
        assert jobs.separate(path, tmp_path / "out", method="filter").failures == []
    assert len(list((tmp_path / "out").glob("*/harmonic.wav"))) == 3
