"""Our tars, against those of `tarfile`."""

import io
import tarfile

import pytest

from torch_hpss.formats.tar_writing import TarWriter, compression_of

NAMES = ["a.npy", "~" * 100, "b/" + "x" * 99, "größe.npy", "bad\udcff.npy"]


@pytest.mark.parametrize("size", [0, 1, 512, 9000])
def test_a_tar_is_that_of_tarfile_byte_for_byte(tmp_path, monkeypatch, size):
    monkeypatch.setattr("time.time", lambda: 1234567890)
    (source := tmp_path / "content").write_bytes(content := bytes(n % 251 for n in range(size)))
    ours = TarWriter(tmp_path / "ours", "")
    with tarfile.open(tmp_path / "theirs", "w") as theirs:
        for name in NAMES:
            header = tarfile.TarInfo(name)
            header.size, header.mtime = size, 1234567890
            ours.add_bytes(name, content)
            ours.add_file(name, source)
            ours.add_member(header, io.BytesIO(content))
            for _ in range(3):
                theirs.addfile(header, io.BytesIO(content))
    ours.close()
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()


@pytest.mark.parametrize(("name", "kind"), [("x.tar", ""), ("x.TGZ", "gz"), ("x.tar.bz2", "bz2"), ("x.tar.xz", "xz")])
def test_the_name_decides_the_compression(tmp_path, name, kind):
    ours = TarWriter(tmp_path / name, compression_of(name))
    ours.add_bytes("a", b"content")
    ours.close()
    with tarfile.open(tmp_path / name, f"r:{kind}") as tar:
        assert tar.extractfile("a").read() == b"content"
