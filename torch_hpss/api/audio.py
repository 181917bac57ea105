"""Audio files in and out."""

import io
import os
import tempfile
from pathlib import Path
from typing import IO

from torch import Tensor

from ..audio.origins import FileObject
from ..audio.reading import open_audio
from ..audio.sources import Source
from ..audio.writing import write_stems
from ..formats.places import as_place
from ..host.process import on_cpu_by_default
from ..host.warnings import warn
from ..ops import checks
from ..ops.checks import HPSSError
from ..runs.files import replace_whole

_FORMATS = ("wav", "flac", "mp3")


@on_cpu_by_default
def load(
    path: str | os.PathLike[str] | IO[bytes],
    sample_rate: int | None = None,
    *,
    offset: float = 0.0,
    duration: float | None = None,
) -> tuple[Tensor, int]:
    """Read an audio file, or a video's sound, as the commands do.

    A damaged or truncated file raises `HPSSError`. One that may have lost audio gives a warning.

    Args:
        path: WAV, FLAC, MP3, AAC, Ogg and most other formats. No FFmpeg need be installed. It may be a binary file
            object, which is read from where it stands, and left open and in the same place.
        sample_rate: Resample to this many Hz. By default the file's own rate is kept.
        offset: Start this many seconds in, to the nearest sample.
        duration: Read this many seconds, or up to the end if that comes first. The excerpt equals that slice of the
            whole. Of WAV and FLAC only the excerpt is read, and lossy formats are decoded whole.

    Returns:
        The waveform, float32 of shape (channel, time), and its sample rate.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.save("tone.wav", torch.sin(torch.arange(44100) / 10), 44100)
        >>> waveform, sample_rate = torch_hpss.load("tone.wav")
        >>> waveform.shape, sample_rate
        (torch.Size([1, 44100]), 44100)
        >>> torch_hpss.load("tone.wav", offset=0.25, duration=0.5)[0].shape
        torch.Size([1, 22050])
    """
    rate = None if sample_rate is None else checks.rate(sample_rate)
    offset = float(checks.number("offset", offset, closed=True))
    duration = None if duration is None else float(checks.number("duration", duration))
    if not (isinstance(path, str | os.PathLike) or hasattr(path, "read")):
        hint = "; put bytes in an io.BytesIO" if isinstance(path, bytes | bytearray) else ""
        raise HPSSError(f"path must be a path or a binary file object, got {type(path).__name__}{hint}")
    origin = as_place(path) if isinstance(path, str | os.PathLike) else FileObject(path)
    try:
        source = open_audio(origin, rate=rate)
        for warning in source.warnings:
            warn(warning)
        return source.read(_excerpt(source, offset, duration)).contiguous(), source.rate
    finally:
        if isinstance(origin, FileObject):
            origin.rewind()


def _excerpt(source: Source, offset: float, duration: float | None) -> slice:
    seconds = source.length / source.rate
    if (start := round(min(offset, seconds) * source.rate)) >= source.length:
        raise source.fail(f"ends at {seconds:.3f} s, so it has nothing from the offset of {offset:g} s on")
    count = source.length if duration is None else round(min(duration, seconds) * source.rate)
    if not count:
        raise source.fail(f"a duration of {duration:g} s is less than one sample at {source.rate} Hz")
    return slice(start, min(source.length, start + count))


def save(
    path: str | os.PathLike[str] | IO[bytes], waveform: Tensor, sample_rate: int, *, format: str | None = None
) -> None:
    """Write a waveform as 32-bit float WAV, 24-bit FLAC, or MP3 at the highest bit rate.

    A file that is there is replaced only once the new one is whole. FLAC and MP3 cannot hold samples beyond 1, so a
    louder waveform is scaled down to fit, with a warning.

    Args:
        path: Ends in `.wav`, `.flac` or `.mp3`. Missing folders are made. It may be a binary file object, which is
            written from where it stands, and left open.
        waveform: (channel, time) or (time,), on any device.
        sample_rate: In Hz.
        format: "wav", "flac" or "mp3". By default the name's ending decides, and a file object with none gets WAV.

    Returns:
        Nothing.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.save("stems/silence.flac", torch.zeros(2, 8000), 8000)
    """
    sample_rate, file = checks.rate(sample_rate), None if isinstance(path, str | os.PathLike) else path
    if file is not None and (not hasattr(file, "write") or isinstance(file, io.TextIOBase)):
        raise HPSSError(f"path must be a path or a binary file object, got {type(path).__name__}")
    given = path if file is None else getattr(file, "name", None)
    name = Path(given if isinstance(given, str | os.PathLike) else "the file object")
    ending = name.suffix.lower().removeprefix(".") or ("" if file is None else "wav")
    if (form := ending if format is None else checks.one_of("format", format, _FORMATS)) not in _FORMATS:
        raise HPSSError(f"{name}: can only be written as {', '.join(f'.{x}' for x in _FORMATS)}")
    samples = checks.as_channels("waveform", waveform).cpu().float()
    if not samples.isfinite().all():
        raise HPSSError(f"{name}: the waveform holds NaN or infinite samples")

    def write(scratch: Path) -> None:
        if (gain := write_stems([scratch], [[samples]], sample_rate, (len(samples), samples.shape[1]), form)) < 0.999:
            warn(f"{name}: scaled by {gain:.3f} so as not to clip")

    try:
        if file is None:
            name.parent.mkdir(parents=True, exist_ok=True)
            replace_whole(name, write)
        else:  # headers are written last, and the file may not be able to seek
            with tempfile.TemporaryDirectory() as folder:
                write(scratch := Path(folder, "audio"))
                file.write(scratch.read_bytes())
    except HPSSError as error:
        raise HPSSError(f"{name}: {error}") from error
    except (OSError, ValueError) as error:  # a closed file raises the second
        raise HPSSError(f"{name}: cannot be written: {getattr(error, 'strerror', None) or error}") from error
