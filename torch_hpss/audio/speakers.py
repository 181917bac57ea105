"""Which speaker each channel is for, as the bits of a WAV file's channel mask. libsndfile cannot be told of it."""

from collections.abc import Sequence
from pathlib import Path

_IN_ORDER = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"
_BITS = {name: 1 << place for place, name in enumerate(_IN_ORDER.split())}
_FLAC_TAG = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x{:08X}"
_STAND_IN_NAME = "license="
STAND_IN = "-" * (len(_FLAC_TAG.format(0)) - len(_STAND_IN_NAME))
"""A FLAC file is written with this as its licence, which keeps room for the mask's tag."""


def mask_of(names: Sequence[str]) -> int:
    """For FFmpeg's names of channels. It is 0 if they are unknown, or in an order that a mask cannot tell."""
    bits = [_BITS.get(name, 0) for name in names]
    return sum(bits) if all(bits) and bits == sorted(set(bits)) else 0


def write_mask(path: Path, mask: int) -> None:
    """Into a finished file: a WAV with the extensible header, or a FLAC with the `STAND_IN`."""
    with path.open("rb+") as file:
        if (head := file.read(2**16)).startswith(b"fLaC"):
            file.seek(head.lower().index(f"{_STAND_IN_NAME}{STAND_IN}".encode()))
            file.write(_FLAC_TAG.format(mask).encode())
        else:
            file.seek(head.index(b"fmt ", 12) + 28)
            file.write(mask.to_bytes(4, "little"))
