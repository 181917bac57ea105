"""Audio files out, a piece at a time."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from ..host.slow_steps import slow_step
from ..ops.checks import HPSSError
from . import mp3_writing, speakers
from .tags import IN_LIBSNDFILE

RIFF_LIMIT = 2**32 - 2**16
_BLOCK_SAMPLES = 2**18
_FULL_SCALE, _MP3_HEADROOM = 1 - 2**-15, 0.97

Tags = Mapping[str, str]


class Format(NamedTuple):
    suffix: str
    subtype: str
    width: int


FORMATS = {
    "wav": Format(".wav", "FLOAT", 4),
    "wav16": Format(".wav", "PCM_16", 2),
    "wav24": Format(".wav", "PCM_24", 3),
    "flac": Format(".flac", "PCM_24", 3),
    "mp3": Format(".mp3", "MPEG_LAYER_III", 2),
}


def native_name(path: Path) -> str | bytes:
    """On Windows, libsndfile takes bytes for the ANSI code page. Elsewhere, only bytes can hold any name."""
    return os.fspath(path) if sys.platform == "win32" else os.fsencode(path)


@contextmanager
def _system_errors(paths: Sequence[Path]) -> Iterator[None]:
    """libsndfile hides why a write failed, and does not report one that fails on closing. So one more is tried."""
    try:
        yield
    except (soundfile.LibsndfileError, AssertionError) as error:
        _try_to_grow(paths)
        raise OSError(errno.EIO, os.strerror(errno.EIO)) from error
    _try_to_grow(paths)


def _try_to_grow(paths: Sequence[Path]) -> None:
    for path in paths:
        with path.open("ab", buffering=0) as file:
            size = file.tell()
            file.write(b"\0")
            file.truncate(size)


def _write(
    paths: Sequence[Path | None],
    pieces: Iterable[Sequence[Tensor]],
    rate: int,
    shape: tuple[int, int],
    form: Format,
    tags: Tags,
    mask: int = 0,
) -> tuple[float, float]:
    """Write the files side by side, and return the lowest and highest samples, also of the stems with no path."""
    is_large, written = shape[0] * shape[1] * form.width > RIFF_LIMIT, list(filter(None, paths))
    container = "FLAC" if form.suffix == ".flac" else "RF64" if is_large else "WAVEX" if mask else "WAV"
    texts = {IN_LIBSNDFILE[name]: text for name, text in tags.items() if name in IN_LIBSNDFILE}
    texts |= {"license": speakers.STAND_IN} if mask and container == "FLAC" else {}
    lowest = highest = 0.0
    with _system_errors(written), ExitStack() as stack:
        files = {
            path: stack.enter_context(
                soundfile.SoundFile(native_name(path), "w", rate, shape[0], form.subtype, None, container)
            )
            for path in written
        }
        for file, name in product(files.values(), texts):
            setattr(file, name, texts[name])
        for piece in pieces:
            for path, samples in zip(paths, piece, strict=True):
                for frames in _interleaved(samples.numpy()):
                    low, high = float(frames.min()), float(frames.max())
                    if not high - low < float("inf"):
                        raise HPSSError("the result is too loud for 32-bit float")
                    lowest, highest = min(lowest, low), max(highest, high)
                    if path:
                        files[path].write(frames)
    for path in written if mask else ():
        speakers.write_mask(path, mask)
    return lowest, highest


def _interleaved(samples: np.ndarray) -> Iterator[np.ndarray]:
    """(channel, time) as (time, channel) blocks that fit the cache. A copy by channels is four times as quick."""
    size = max(1, _BLOCK_SAMPLES // len(samples))
    for start in range(0, samples.shape[1], size):
        block = samples[:, start : start + size]
        yield block.T if block.T.flags.c_contiguous else np.stack(list(block), 1)


def write_stems(
    paths: Sequence[Path | None],
    pieces: Iterable[Sequence[Tensor]],
    rate: int,
    shape: tuple[int, int],
    name: str = "wav",
    *,
    tags: Tags | None = None,
    mask: int = 0,
    bitrate: int | None = None,
) -> float:
    """Write (channel, time) stems of `shape` that arrive in `pieces`. Returns the one gain that kept all unclipped.

    A stem with no path is not written, but counts for the gain. `mask` is the channel mask, which names the speakers.
    """
    form, tags = FORMATS[name], tags or {}
    if form.suffix == ".flac" and (shape[0] > 8 or rate > 655350):
        raise HPSSError(f"FLAC holds at most 8 channels at 655350 Hz, not {shape[0]} at {rate} Hz; write WAV")
    if form.subtype == "FLOAT":
        _write(paths, pieces, rate, shape, form, tags, mask)
        return 1.0
    written, unwanted = list(filter(None, paths)), []
    if form.suffix == ".mp3":  # encoding moves each stem's peak, so all must be encoded
        bitrate = mp3_writing.bitrate_for(rate, shape[0], bitrate)
        every = [path or _beside(written[0], str(index)) for index, path in enumerate(paths)]
        paths, written, unwanted = every, every, [path for path in every if path not in written]
    # The gain is known only after the last piece, so the stems wait on disk as floats.
    floats = [_beside(path, "float") for path in written]
    try:
        lowest, highest = _write([x and _beside(x, "float") for x in paths], pieces, rate, shape, FORMATS["wav"], {})
        fits = lowest >= -1 and highest <= 1 - 2.0 ** (1 - 8 * form.width)  # integers reach a step further down than up
        gain = 1.0 if fits else _FULL_SCALE / max(highest, -lowest)
        if form.suffix == ".mp3" and bitrate:
            with slow_step("encoding MP3"):
                return _as_mp3(written, floats, gain, rate, shape[0], bitrate, tags)
        blocks = zip(*(_blocks(path, gain) for path in floats))
        scaled = ([torch.from_numpy(block.T) for block in group] for group in blocks)
        _write(written, scaled, rate, shape, form, tags, mask)
        return gain
    finally:
        for path in (*floats, *unwanted):
            path.unlink(missing_ok=True)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def _blocks(path: Path, gain: float) -> Iterator[np.ndarray]:
    return (block * gain for block in soundfile.blocks(native_name(path), 2**18, dtype="float32", always_2d=True))


def _as_mp3(
    paths: Sequence[Path], floats: Sequence[Path], gain: float, rate: int, channels: int, bitrate: int, tags: Tags
) -> float:
    """Encode them all, and again at a lower gain for as long as one would clip when decoded. Returns that gain."""
    while True:
        for path, source in zip(paths, floats):
            mp3_writing.encode(path, _blocks(source, gain), rate, channels, bitrate, tags)
        if (peak := max(map(mp3_writing.decoded_peak, paths))) <= _FULL_SCALE:
            return gain
        gain *= _MP3_HEADROOM / peak


def write_audio(path: Path, samples: Tensor, rate: int) -> None:
    """One (channel, time) tensor as float WAV."""
    write_stems([path], [[samples]], rate, (samples.shape[0], samples.shape[1]))
