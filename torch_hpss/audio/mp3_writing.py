"""Encoding MP3 with PyAV's LAME. Its header records the encoder's delay, so a decoder gives back the same samples."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..ops.checks import HPSSError
from . import id3

_FULL_RATES, _HALF_RATES, _QUARTER_RATES = (32000, 44100, 48000), (16000, 22050, 24000), (8000, 11025, 12000)
_BITRATES = {
    **dict.fromkeys(_FULL_RATES, (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)),
    **dict.fromkeys(_HALF_RATES, (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)),
    **dict.fromkeys(_QUARTER_RATES, (8, 16, 24, 32, 40, 48, 56, 64)),
}
"""In kbit/s, by sample rate. LAME would change any other without a word."""
_HEADER_BYTES = 192
BITRATES = sorted({bitrate for bitrates in _BITRATES.values() for bitrate in bitrates})


def bitrate_for(rate: int, channels: int, wanted: int | None) -> int:
    """`wanted`, or else the highest. What MP3 cannot hold is refused."""
    if channels > 2:
        raise HPSSError(f"MP3 holds one or two channels, not {channels}; pick a pair with --channels, or write FLAC")
    if rate not in _BITRATES:
        raise HPSSError(f"MP3 has no sample rate of {rate} Hz; resample, as with --sample-rate 44100, or write FLAC")
    if wanted is not None and wanted not in _BITRATES[rate]:
        listed = ", ".join(map(str, _BITRATES[rate]))
        raise HPSSError(f"MP3 at {rate} Hz has no bit rate of {wanted} kbit/s; choose from {listed}")
    return wanted or _BITRATES[rate][-1]


class _After:
    """A file to write to, less its first `start` bytes."""

    def __init__(self, file: BinaryIO, start: int) -> None:
        self._file, self._start, self.write = file, start, file.write
        file.seek(start)

    def tell(self) -> int:
        return self._file.tell() - self._start

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start


def encode(
    path: Path, blocks: Iterable[np.ndarray], rate: int, channels: int, bitrate: int, tags: Mapping[str, str]
) -> None:
    """`blocks` are float32 (time, channel)."""
    import av

    layout, done = "stereo" if channels == 2 else "mono", 0
    path.write_bytes(tag := id3.tag_of(tags))
    with path.open("rb+") as file, av.open(_After(file, len(tag)), "w", "mp3", {"id3v2_version": "0"}) as container:
        stream = container.add_stream("libmp3lame", rate=rate, layout=layout, format="fltp", bit_rate=1000 * bitrate)
        assert isinstance(stream, av.AudioStream)
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block.T), "fltp", layout)
            frame.sample_rate, frame.pts = rate, done
            container.mux(stream.encode(frame))
            done += len(block)
        container.mux(stream.encode(None))
    _record_length(path, len(tag), done, 1152 if rate in _FULL_RATES else 576)


def _record_length(path: Path, start: int, length: int, frame_size: int) -> None:
    """FFmpeg records only the last frame's padding, though it may reach into the one before."""
    with path.open("rb+") as file:
        file.seek(start)
        header = bytearray(file.read(_HEADER_BYTES))
        info = header.index(b"Info")
        frames, place = int.from_bytes(header[info + 8 : info + 12]), slice(info + 141, info + 144)
        delay = int.from_bytes(header[place]) >> 12
        header[place] = (delay << 12 | frames * frame_size - delay - length).to_bytes(3)
        header[info + 154 : info + 156] = _crc16(header[: info + 154]).to_bytes(2)
        file.seek(start)
        file.write(header)


def _crc16(data: bytearray) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


def decoded_peak(path: Path) -> float:
    """Encoding moves peaks, often upwards, and a player clips what comes out above 1."""
    import av

    with path.open("rb") as file, av.open(file, "r", "mp3") as container:
        return max((float(np.abs(frame.to_ndarray()).max()) for frame in container.decode(audio=0)), default=0.0)
