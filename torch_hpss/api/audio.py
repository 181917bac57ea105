"""Audio files in and out."""

import os
from pathlib import Path

from torch import Tensor

from ..audio.reading import open_audio
from ..audio.writing import write_stems
from ..host.process import on_cpu_by_default
from ..host.warnings import warn
from ..ops import checks
from ..ops.checks import HPSSError
from ..runs.files import replace_whole

_FORMATS = {".wav": "wav", ".flac": "flac"}


@on_cpu_by_default
def load(path: str | os.PathLike[str], sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Read an audio file, or a video's sound, as the commands do.

    A damaged or truncated file raises `HPSSError`. One that may have lost audio gives a warning.

    Args:
        path: WAV, FLAC, MP3, AAC, Ogg and most other formats. No FFmpeg need be installed.
        sample_rate: Resample to this many Hz. By default the file's own rate is kept.

    Returns:
        The waveform, float32 of shape (channel, time), and its sample rate.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.save("tone.wav", torch.sin(torch.arange(44100) / 10), 44100)
        >>> waveform, sample_rate = torch_hpss.load("tone.wav")
        >>> waveform.shape, sample_rate
        (torch.Size([1, 44100]), 44100)
    """
    source = open_audio(Path(path), rate=None if sample_rate is None else checks.rate(sample_rate))
    for warning in source.warnings:
        warn(warning)
    return source.read().contiguous(), source.rate


def save(path: str | os.PathLike[str], waveform: Tensor, sample_rate: int) -> None:
    """Write a waveform as 32-bit float WAV or 24-bit FLAC.

    A file that is there is replaced only once the new one is whole. FLAC cannot hold samples beyond 1, so a louder
    waveform is scaled down to fit, with a warning.

    Args:
        path: Ends in `.wav` or `.flac`. Missing folders are made.
        waveform: (channel, time) or (time,), on any device.
        sample_rate: In Hz.

    Returns:
        Nothing.

    Examples:
        >>> import torch, torch_hpss
        >>> torch_hpss.save("stems/silence.flac", torch.zeros(2, 8000), 8000)
    """
    path, sample_rate = Path(path), checks.rate(sample_rate)
    if path.suffix.lower() not in _FORMATS:
        raise HPSSError(f"{path}: can only be written as {' or '.join(_FORMATS)}")
    samples = checks.as_channels("waveform", waveform).cpu().float()
    if not samples.isfinite().all():
        raise HPSSError(f"{path}: the waveform holds NaN or infinite samples")

    def write(scratch: Path) -> None:
        gain = write_stems(
            [scratch], [[samples]], sample_rate, (len(samples), samples.shape[1]), _FORMATS[path.suffix.lower()]
        )
        if gain < 0.999:
            warn(f"{path}: scaled by {gain:.3f} so as not to clip")

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_whole(path, write)
    except OSError as error:
        raise HPSSError(f"{path}: cannot be written: {error.strerror}") from error
