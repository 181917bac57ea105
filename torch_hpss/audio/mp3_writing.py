"""Encoding MP3 with PyAV's LAME. Its header records the encoder's delay, so a decoder gives back the same samples."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..ops.checks import HPSSError

_FULL_RATES, _HALF_RATES, _QUARTER_RATES = (32000, 44100, 48000), (16000, 22050, 24000), (8000, 11025, 12000)
_BITRATES = {
    **dict.fromkeys(_FULL_RATES, (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)),
    **dict.fromkeys(_HALF_RATES, (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)),
    **dict.fromkeys(_QUARTER_RATES, (8, 16, 24, 32, 40, 48, 56, 64)),
}
"""In kbit/s, by sample rate. LAME would change any other without a word."""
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


def encode(
    path: Path, blocks: Iterable[np.ndarray], rate: int, channels: int, bitrate: int, tags: Mapping[str, str]
) -> None:
    """`blocks` are float32 (time, channel)."""
    import av

    layout, done = "stereo" if channels == 2 else "mono", 0
    with path.open("wb") as file, av.open(file, "w", "mp3") as container:
        container.metadata.update(tags)
        stream = container.add_stream("libmp3lame", rate=rate, layout=layout, format="fltp", bit_rate=1000 * bitrate)
        assert isinstance(stream, av.AudioStream)
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block.T), "fltp", layout)
            frame.sample_rate, frame.pts = rate, done
            container.mux(stream.encode(frame))
            done += len(block)
        container.mux(stream.encode(None))


def decoded_peak(path: Path) -> float:
    """Encoding moves peaks, often upwards, and a player clips what comes out above 1."""
    import av

    with path.open("rb") as file, av.open(file, "r", "mp3") as container:
        return max((float(np.abs(frame.to_ndarray()).max()) for frame in container.decode(audio=0)), default=0.0)
