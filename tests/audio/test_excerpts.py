"""`load` on file objects, and with an offset and a duration."""

import io
import zipfile

import pytest
import torch
from helpers import RATE, encode, song, write
from hypothesis import given
from hypothesis import strategies as st

from torch_hpss import HPSSError, load
from torch_hpss.audio.containers import flac

SUFFIXES = ["wav", "flac", "aiff", "ogg", "mp3", "m4a"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, stereo = tmp_path_factory.mktemp("files"), 0.5 * torch.stack([song(3.0), song(3.0, transpose=2)])
    return {x: (encode if x == "m4a" else write)(folder / f"a.{x}", stereo) for x in SUFFIXES}


class Pipe:
    def __init__(self, data):
        self.read = io.BytesIO(data).read


class Counting(io.BytesIO):
    count = 0

    def read(self, size=-1):
        data = super().read(size)
        self.count += len(data)
        return data


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(start=st.integers(0, 3 * RATE - 1), count=st.integers(1, 4 * RATE))
def test_an_excerpt_is_that_slice_of_the_whole(files, suffix, start, count):
    excerpt, rate = load(files[suffix], offset=start / RATE, duration=count / RATE)
    assert rate == RATE
    assert torch.equal(excerpt, load(files[suffix])[0][:, start : start + count])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_excerpt_at_another_rate_is_that_slice_too(files, suffix):
    whole = load(files[suffix], 11025)[0]
    torch.testing.assert_close(load(files[suffix], 11025, offset=1.0, duration=0.4)[0], whole[:, 11025:15435])
    torch.testing.assert_close(load(files[suffix], 11025, offset=2.0)[0], whole[:, 22050:])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_file_objects_give_what_the_path_gives(files, suffix, tmp_path):
    data, expected = files[suffix].read_bytes(), load(files[suffix])[0]
    inside = io.BytesIO(b"a header of the caller's" + data)
    inside.seek(24)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("song", data)
    with files[suffix].open("rb") as opened, zipfile.ZipFile(tmp_path / "a.zip") as archive:
        for file in (io.BytesIO(data), inside, inside, opened, opened, archive.open("song"), Pipe(data)):
            assert torch.equal(load(file)[0], expected)
        assert (opened.closed, opened.tell(), inside.tell()) == (False, 0, 24)


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_an_excerpt_of_a_long_file_reads_little_of_it(tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", 0.1 * torch.randn(2, 400 * RATE), subtype="PCM_24")
    assert path.stat().st_size > flac.SEARCHED_BYTES
    file = Counting(path.read_bytes())
    assert torch.equal(load(file, offset=300, duration=1)[0], load(path)[0][:, 300 * RATE : 301 * RATE])
    assert file.count < path.stat().st_size / 10


@pytest.mark.parametrize("lengths", [(20, 20), (20, 5), (5, 20), (20, 3, 20), (-20, 20)], ids=str)
def test_large_joined_flac_files_are_still_read_whole(tmp_path, monkeypatch, lengths):
    """A negative length is that much silence."""
    monkeypatch.setattr(flac, "SEARCHED_BYTES", 0)
    paths = [write(tmp_path / f"{i}.flac", 0.1 * (n > 0) * torch.randn(abs(n) * RATE)) for i, n in enumerate(lengths)]
    joined = io.BytesIO(b"".join(path.read_bytes() for path in paths))
    assert torch.equal(load(joined)[0], torch.cat([load(path)[0] for path in paths], 1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"offset": 3}, "a.wav: ends at 3.000 s"),
        ({"offset": -1}, "offset must be at least 0"),
        ({"offset": float("nan")}, "offset must be"),
        ({"offset": "1:30"}, "offset must be a number"),
        ({"duration": 0}, "duration must be above 0"),
        ({"duration": 1e-6}, "less than one sample"),
    ],
)
def test_a_bad_excerpt_is_refused(files, options, cause):
    with pytest.raises(HPSSError, match=cause):
        load(files["wav"], **options)


def test_a_bad_file_object_is_refused(files, tmp_path):
    data, written, closed = files["flac"].read_bytes(), io.BytesIO(), io.BytesIO()
    written.write(data)
    closed.close()
    with files["wav"].open() as text, (tmp_path / "new.wav").open("wb") as for_writing:
        for file, cause in [
            (text, r"a\.wav: is open as text"),
            (for_writing, r"new\.wav: cannot be read"),
            (closed, "the file object: cannot be read"),
            (written, r"call seek\(0\)"),
            (io.BytesIO(data[:-900]), "the file object: truncated or damaged: it ends before the length in its header"),
            (io.BytesIO(), "the file object: not audio"),
            (data, "put bytes in an io.BytesIO"),
        ]:
            with pytest.raises(HPSSError, match=cause):
                load(file)
