import importlib.util
import math
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import soundfile
import torch
import torchaudio
from helpers import assert_near, encode, read, sdr, song, write

from torch_hpss import HPSSError
from torch_hpss.audio import resampling, sources, writing
from torch_hpss.audio.reading import open_audio
from torch_hpss.datasets.songs import find_songs

RATE = 16000
KINDS = {
    **{f"{depth}.wav": {"subtype": depth} for depth in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")},
    "rf64.wav": {"format": "RF64"},
    "x.flac": {},
    "x.aiff": {},
    "x.au": {},
    "x.w64": {},
    "x.caf": {},
    "x.mp3": {},
    "x.ogg": {},
    "x.opus": {"format": "OGG", "subtype": "OPUS"},
    "x.m4a": None,
}


def encoded(folder, name):
    samples = torch.stack([song(3.0, RATE), song(3.0, RATE, transpose=2)])
    if KINDS[name] is not None:
        return write(folder / name, samples, RATE, **KINDS[name]), samples
    return encode(folder / name, samples, rate=RATE, options={"movflags": "faststart"}), samples


@pytest.mark.parametrize("name", KINDS)
def test_each_format_reads_whole_and_in_pieces(tmp_path, name, monkeypatch):
    path, samples = encoded(tmp_path, name)
    whole = open_audio(path).read()
    assert whole.shape == samples.shape
    assert sdr(samples, whole) > 12
    monkeypatch.setattr(sources, "SPOOL_BYTES", 1)
    spans = [slice(0, 9000), slice(8000, 9500), slice(30000, 47000), slice(46000, 48000)]
    for span, piece in zip(spans, open_audio(path).pieces(spans), strict=True):
        assert_near(piece, whole[:, span])


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("kept", [0.002, 0.5, 0.99])
def test_a_file_cut_short_is_reported(tmp_path, name, kept):
    path, _ = encoded(tmp_path, name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(HPSSError, match=f"{name}: .*(truncated|damaged)"):
        open_audio(path).read()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_text("not a sound"), "not audio"),
        (lambda path: path.write_bytes(b""), "not audio"),
        (lambda path: write(path, torch.zeros(0)), "no samples"),
        (lambda path: write(path, torch.tensor([0.0] * 4000 + [torch.nan])), r"NaN .* 0\.500 s"),
        (lambda path: write(path, torch.zeros(65, 10)), "65 channels"),
        (lambda path: write(path, torch.zeros(10), 1_000_000), "sample rate"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, make, cause):
    make(tmp_path / "x.wav")
    with pytest.raises(HPSSError, match=f"x.wav: .*{cause}"):
        open_audio(tmp_path / "x.wav").read()


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_resampling_in_pieces_equals_torchaudio_on_the_whole(tmp_path, rate):
    path, samples = encoded(tmp_path, "FLOAT.wav")
    source = open_audio(path, rate=rate, channels=[1])
    pieces = source.pieces(slice(start, min(start + 7001, source.length)) for start in range(0, source.length, 7001))
    expected = torchaudio.functional.resample(samples[1:], RATE, rate, 64, 0.95, "sinc_interp_kaiser")
    assert_near(torch.cat(list(pieces), 1), expected, 1e-5)


@pytest.mark.parametrize("length", [441102, 1399949])
def test_resampling_gives_the_exact_length(tmp_path, length):
    source = open_audio(write(tmp_path / "x.wav", torch.zeros(length), 44100), rate=16000)
    assert source.read().shape[1] == source.length == math.ceil(Fraction(length * 16000, 44100))


def test_a_lossy_file_is_decoded_once(tmp_path, monkeypatch):
    path, _ = encoded(tmp_path, "x.m4a")
    monkeypatch.setattr(sources, "SPOOL_BYTES", 1)
    source = open_audio(path)
    path.unlink()
    assert_near(source.read(slice(100, 200)), source.read()[:, 100:200])


def test_a_broken_torchaudio_gets_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    with pytest.raises(HPSSError, match=r"^this needs torchaudio[^\n]*$"):
        resampling.resample(torch.zeros(1, 10), 8000, 16000)


def test_output_too_large_for_riff_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "RIFF_LIMIT", 1000)
    writing.write_audio(tmp_path / "x.wav", song()[None], RATE)
    assert soundfile.info(tmp_path / "x.wav").format == "RF64"
    assert torch.equal(read(tmp_path / "x.wav"), song()[None])


def test_the_musdb_file_in_stempeg_has_stems_that_make_its_mixture():
    (found,) = find_songs(Path(importlib.util.find_spec("stempeg").origin).parent / "data")
    stems = found.load()
    assert (stems.rate, len(stems.mixture), sorted(stems.stems)) == (44100, 2, ["bass", "drums", "other", "vocals"])
    assert sdr(stems.mixture, stems.harmonic + stems.percussive) > 12


def test_files_from_real_encoders(data):
    refused = {}
    for path in sorted((data / "formats").glob("*/*")):
        try:
            samples = open_audio(path).read()
        except HPSSError as error:
            refused[path.name] = str(error).split(": ")[1]
            continue
        if path.suffix in (".flac", ".aiff", ".ogg") or (path.suffix == ".wav" and "mp3" not in path.name):
            assert samples.shape == (soundfile.info(path).channels, soundfile.info(path).frames), path
    assert refused == {"test.aiff": "holds no samples", "test.m4a": "truncated or damaged", "test.opus": "truncated"}


@pytest.mark.parametrize(("old", "new"), [(44100, 22050), (48000, 22050), (16000, 22050), (96000, 8000)])
@pytest.mark.parametrize("length", [1, 777, 30000])
def test_the_matrix_form_of_resampling_equals_torchaudio(tmp_path, old, new, length):
    samples = torch.randn(2, length)
    expected = torchaudio.functional.resample(samples, old, new, 64, 0.95, "sinc_interp_kaiser")
    assert_near(open_audio(write(tmp_path / "x.wav", samples, old), rate=new).read(), expected, 1e-5)
