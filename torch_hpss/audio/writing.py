"""Audio files out, a piece at a time."""

import errno
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

from ..ops.checks import HPSSError

RIFF_LIMIT = 2**32 - 2**16


class Format(NamedTuple):
    suffix: str
    subtype: str
    width: int


FORMATS = {
    "wav": Format(".wav", "FLOAT", 4),
    "wav16": Format(".wav", "PCM_16", 2),
    "wav24": Format(".wav", "PCM_24", 3),
    "flac": Format(".flac", "PCM_24", 3),
}


def native_name(path: Path) -> str | bytes:
    """On Windows, libsndfile takes bytes for the ANSI code page. Elsewhere, only bytes can hold any name."""
    return os.fspath(path) if sys.platform == "win32" else os.fsencode(path)


@contextmanager
def _system_errors(folder: Path) -> Iterator[None]:
    """libsndfile hides why a write failed, and does not report one that fails on closing."""
    try:
        yield
    except (soundfile.LibsndfileError, AssertionError) as error:
        code = errno.ENOSPC if shutil.disk_usage(folder).free < 2**20 else errno.EIO
        raise OSError(code, os.strerror(code)) from error
    if shutil.disk_usage(folder).free == 0:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _write(
    paths: Sequence[Path], pieces: Iterable[Sequence[Tensor]], rate: int, shape: tuple[int, int], form: Format
) -> tuple[float, float]:
    """Write the files side by side, and return their lowest and highest samples."""
    container = "FLAC" if form.suffix == ".flac" else "RF64" if shape[0] * shape[1] * form.width > RIFF_LIMIT else "WAV"
    lowest = highest = 0.0
    with _system_errors(paths[0].parent), ExitStack() as stack:
        files = [
            stack.enter_context(
                soundfile.SoundFile(native_name(path), "w", rate, shape[0], form.subtype, None, container)
            )
            for path in paths
        ]
        for piece in pieces:
            for file, samples in zip(files, piece, strict=True):
                frames = samples.numpy().T
                low, high = float(frames.min()), float(frames.max())
                if not high - low < float("inf"):
                    raise HPSSError("the result is too loud for 32-bit float")
                lowest, highest = min(lowest, low), max(highest, high)
                file.write(frames)
    return lowest, highest


def write_stems(
    paths: Sequence[Path], pieces: Iterable[Sequence[Tensor]], rate: int, shape: tuple[int, int], name: str = "wav"
) -> float:
    """Write (channel, time) stems of `shape` that arrive in `pieces`. Returns the one gain that kept all unclipped."""
    form = FORMATS[name]
    if form.suffix == ".flac" and (shape[0] > 8 or rate > 655350):
        raise HPSSError(f"FLAC holds at most 8 channels at 655350 Hz, not {shape[0]} at {rate} Hz; write WAV")
    if form.subtype == "FLOAT":
        _write(paths, pieces, rate, shape, form)
        return 1.0
    # The gain is known only after the last piece, so the stems wait on disk as floats.
    floats = [path.with_name(path.name + ".float") for path in paths]
    lowest, highest = _write(floats, pieces, rate, shape, FORMATS["wav"])
    fits = lowest >= -1 and highest <= 1 - 2.0 ** (1 - 8 * form.width)  # integers reach one step further down than up
    gain = 1.0 if fits else (1 - 2**-15) / max(highest, -lowest)
    blocks = zip(*(soundfile.blocks(native_name(path), 2**18, dtype="float32", always_2d=True) for path in floats))
    _write(paths, ([torch.from_numpy(block.T) * gain for block in group] for group in blocks), rate, shape, form)
    for path in floats:
        path.unlink()
    return gain


def write_audio(path: Path, samples: Tensor, rate: int) -> None:
    """One (channel, time) tensor as float WAV."""
    write_stems([path], [[samples]], rate, (samples.shape[0], samples.shape[1]))
