"""Ordinary files that are not as tidy as a library writes them: all is decoded, loss fails, and doubt warns."""

import os
import struct
import subprocess
import sys

import pytest
import soundfile
import torch
from helpers import ROOT, assert_near, encode, sdr, song, write

from torch_hpss import HPSSError
from torch_hpss.audio.reading import open_audio

RATE = 16000
SOUND = torch.stack([song(2.0, RATE), song(2.0, RATE, transpose=2)]) / 2


def stored(tmp_path, name, samples=SOUND, **options):
    return bytearray(write(tmp_path / name, samples, RATE, **options).read_bytes())


def opened(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    return open_audio(tmp_path / "file")


def ogg_pages(data):
    return [b"OggS" + page for page in bytes(data).split(b"OggS")[1:]]


def with_checksum(page):
    page, value = bytearray(page[:22] + bytes(4) + page[26:]), 0
    for byte in page:
        value ^= byte << 24
        for _ in range(8):
            value = (value << 1 ^ (0x04C11DB7 if value >> 31 else 0)) & 0xFFFFFFFF
    return bytes(page[:22] + struct.pack("<I", value) + page[26:])


@pytest.mark.parametrize("name", ["x.ogg", "x.mp3", "x.flac", "x.wav", "x.aiff"])
def test_files_joined_end_to_end_are_read_to_the_end(tmp_path, name):
    first, second = stored(tmp_path, name), stored(tmp_path, name, SOUND.flip(0))
    source = opened(tmp_path, first + second + first)  # in Ogg, the first and the last share a serial number
    assert (source.length, source.warnings) == (6 * RATE, [])
    assert sdr(torch.cat([SOUND, SOUND.flip(0), SOUND], 1), source.read()) > 12


@pytest.mark.parametrize("size", [0, 32000, 0xFFFFFFFF, 0xFFFFFFDB, 0x7FFFFFFF, 0x7FFFEFFC, 0x7FFF0000, 0x80000000])
@pytest.mark.parametrize(("name", "chunk", "order"), [("x.wav", b"data", "<"), ("x.aiff", b"SSND", ">")])
def test_a_size_that_was_never_filled_in_is_read_past_with_a_warning(tmp_path, size, name, chunk, order):
    data = stored(tmp_path, name, subtype="PCM_24")
    struct.pack_into(f"{order}I", data, data.index(chunk) + 4, size)
    source = opened(tmp_path, data)
    assert_near(source.read(), SOUND)
    assert "may have been cut short" in source.warnings[0]
    with pytest.raises(HPSSError, match="middle of a sample"):
        opened(tmp_path, data[:-2])


def test_wave64_from_a_pipe_is_read_quietly(tmp_path, capfd):
    data = stored(tmp_path, "x.w64")
    struct.pack_into("<q", data, 16, -1)
    struct.pack_into("<q", data, data.index(b"data") + 16, 2**63 - 1)
    assert_near(opened(tmp_path, data).read(), SOUND, 1e-3)
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
@pytest.mark.parametrize("size", [0xFFFFFFFF, 128000])
def test_a_wav_over_4_gb_is_read_to_its_end(tmp_path, size):
    """Its size is a placeholder, or has wrapped round."""
    data, path = stored(tmp_path, "x.wav", subtype="PCM_16"), tmp_path / "x.wav"
    with path.open("wb") as file:
        file.write(data[:40] + struct.pack("<I", size))
        file.seek(2**32, os.SEEK_CUR)
        file.write(data[44:])
    source = open_audio(path)
    assert source.length == 2**30 + 2 * RATE
    assert_near(source.read(slice(2**30, source.length)), SOUND, 1e-3)


@pytest.mark.parametrize(
    "tail", [bytes(3000), b"TAG" + b"x" * 2000, b"LIST\xd0\x07\0\0" + b"\x81" * 2000], ids=["zeros", "tag", "chunk"]
)
def test_what_follows_a_wavs_audio_is_not_played(tmp_path, tail):
    source = opened(tmp_path, stored(tmp_path, "x.wav") + tail)
    assert (source.length, source.warnings) == (2 * RATE, [])


@pytest.mark.parametrize(
    "tail",
    [bytes(2000), b"LYRICSBEGININD0000200000021LYRICS200TAG" + bytes(125), b"APETAGEX" + b"\xff\xfb\x90\0" * 99],
    ids=["padding", "lyrics", "ape"],
)
def test_an_mp3_may_end_in_padding_or_any_tag(tmp_path, tail):
    source = opened(tmp_path, b"ID3\3\0\0\0\0\0\x08" + bytes(108) + stored(tmp_path, "x.mp3") + tail)
    assert (source.length, source.warnings) == (2 * RATE, [])


@pytest.mark.parametrize("counted", [1, 0])
def test_a_hole_in_an_mp3_is_damage(tmp_path, counted):
    data = encode(tmp_path / "x.mp3", SOUND, codec="mp3", rate=RATE, options={"write_xing": str(counted)}).read_bytes()
    assert open_audio(tmp_path / "x.mp3").length >= 2 * RATE
    with pytest.raises(HPSSError, match="damaged"):
        opened(tmp_path, data[:6000] + bytes(2000) + data[8000:])


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_ogg_without_its_closing_flag_warns_and_without_a_page_fails(tmp_path, subtype):
    *pages, last = ogg_pages(stored(tmp_path, "x.ogg", SOUND.repeat(1, 3), subtype=subtype))
    source = opened(tmp_path, b"".join([*pages, with_checksum(last[:5] + b"\0" + last[6:])]))
    assert source.length / source.rate == pytest.approx(6, abs=0.05)
    assert "no closing page" in source.warnings[0]
    with pytest.raises(HPSSError, match="pages are missing"):
        opened(tmp_path, b"".join([*pages[:3], *pages[4:], last]))


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_surround_sound_comes_in_wav_order(tmp_path, subtype):
    wav_order = [300, 500, 700, 60, 1100, 1300]  # left, right, centre, LFE, and the rear pair
    vorbis_order = torch.tensor([300, 700, 500, 1100, 1300, 60])
    tones = 0.3 * torch.sin(2 * torch.pi * vorbis_order[:, None] * torch.arange(48000) / 48000)
    samples = open_audio(write(tmp_path / "x.ogg", tones, 48000, subtype)).read()
    assert torch.fft.rfft(samples).abs().argmax(1).tolist() == wav_order


@pytest.mark.parametrize("name", ["x.m4a", "x.mka", "x.ts"])
def test_a_gap_in_the_timestamps_is_silent_and_what_follows_stays_in_step(tmp_path, name):
    whole = open_audio(encode(tmp_path / name, SOUND, rate=RATE)).read()
    source = open_audio(encode(tmp_path / name, SOUND, rate=RATE, skip=(0.5, 1.0)))
    samples = source.read()
    assert samples.shape == whole.shape
    assert not samples[:, 10000:15000].any()
    assert sdr(whole[:, 22000:], samples[:, 22000:]) > 15
    assert "gap" in source.warnings[0]


VIDEOS = {
    "x.mkv": ("aac", "mpeg4"),
    "x.mov": ("aac", "mpeg4"),
    "x.webm": ("libopus", None),
    "x.avi": ("mp3", "mpeg4"),
    "x.flv": ("aac", "flv"),
    "x.mpg": ("mp2", "mpeg1video"),
    "x.ts": ("aac", "mpeg2video"),
    "x.wma": ("wmav2", None),
    "x.ac3": ("ac3", None),
    "x.mp2": ("mp2", None),
    "x.aac": ("aac", None),
}


@pytest.mark.parametrize("name", VIDEOS)
def test_other_containers_read_by_content_and_fail_when_cut(tmp_path, name):
    codec, video = VIDEOS[name]
    data = encode(tmp_path / name, song(2.0, 48000)[None], codec=codec, video=video, rate=48000).read_bytes()
    source = opened(tmp_path, data)
    assert (source.length / source.rate, source.warnings) == (pytest.approx(2, abs=0.07), [])
    with pytest.raises(HPSSError, match=r"truncated|damaged"):
        opened(tmp_path, data[: len(data) * 2 // 3 + 77])


@pytest.mark.parametrize(
    "text", ["ffconcat version 1.0\nfile x.wav\n", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nx.wav\n"]
)
def test_a_playlist_is_refused(tmp_path, text, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(tmp_path, "x.wav")
    with pytest.raises(HPSSError, match="not audio"):
        opened(tmp_path, text.encode())


def test_the_awkward_files(data):
    seconds = {"chain-aba.ogg": 6, "joined.mp3": 4, "surround.ogg": 1}
    for path in sorted((data / "awkward").iterdir()):
        if path.name == "cut.au":
            with pytest.raises(HPSSError, match="truncated"):
                open_audio(path)
        else:
            source = open_audio(path)
            assert source.read().shape[1] / source.rate == pytest.approx(seconds.get(path.name, 2), abs=0.12), path


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_mutated_files_end_in_audio_or_one_clear_error(tmp_path):
    short = SOUND[:, :4000]
    for suffix in ("wav", "rf64", "w64", "aiff", "caf", "au", "flac", "ogg", "mp3"):
        soundfile.write(tmp_path / f"x.{suffix}", short.T.numpy(), RATE)
    for name, (codec, video) in (VIDEOS | {"x.m4a": ("aac", None)}).items():
        encode(tmp_path / name, short[:1], codec=codec, video=video, rate=48000)
    done = subprocess.run([sys.executable, ROOT / "tests/fuzz.py", tmp_path, "60"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    read, refused = map(int, done.stdout.split())
    assert (read + refused, min(read, refused) > 200) == (21 * 60, True)
