"""What the multichannel methods ask of their input."""

import torch
from torch import Tensor

from ..ops.checks import HPSSError, check_tensor


def check_channels(name: str, channels: int, most: int) -> None:
    if channels < 2:
        raise HPSSError(f"{name} needs two channels, got 1; for one channel use the method 'neural'")
    if most == 2 and channels > 2:
        raise HPSSError(f"{name} needs exactly two channels, got {channels}; pick a pair, or use 'array'")
    if channels > most:
        raise HPSSError(f"{name} takes (..., channel, time) with at most {most} channels, got {channels}; pick some")


def check_spectrogram(spectrogram: Tensor) -> None:
    check_tensor("spectrogram", spectrogram, ("channel", "freq", "frames"), allow_complex=True)
    if not spectrogram.is_complex():
        raise HPSSError(f"spectrogram must be complex, since direction lies in the phase; got {spectrogram.dtype}")


def lacks_direction(waveform: Tensor) -> bool:
    """Whether (channel, time) is one signal at different gains, to within 60 dB. It reads the answer on the host."""
    strengths = torch.linalg.eigvalsh(waveform.double() @ waveform.double().T)
    return bool(strengths[-2] <= 1e-6 * strengths[-1])
