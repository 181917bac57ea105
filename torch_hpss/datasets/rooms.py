"""Two sources in a room, as a microphone array hears them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops.checks import HPSSError
from ..ops.resampling import import_torchaudio

MAX_REFLECTIONS = 300
"""The image method's memory grows with the cube of this, and is about 10 GB here."""


def simulate_responses(
    rate: int,
    *,
    size: Sequence[float],
    reverberation: float,
    spacing: float,
    angles: Sequence[float],
    distance: float,
    microphones: int = 2,
) -> list[Tensor]:
    """One (microphone, taps) response for each source, from the image method in a shoebox room.

    The microphones stand in a line, `spacing` apart. Units are metres, seconds and degrees.
    """
    try:
        import pyroomacoustics
    except ImportError as error:
        raise HPSSError("simulating a room needs pyroomacoustics: install torch-hpss with its 'rooms' extra") from error
    x, y, z = size[0] / 2 + 0.2, size[1] / 2 - 0.4, min(1.3, size[2] / 2)  # off centre, to avoid a symmetric room
    try:
        absorption, order = pyroomacoustics.inverse_sabine(reverberation, list(size))
        if order > MAX_REFLECTIONS:
            raise ValueError(
                f"a reverberation of {reverberation:g} s needs {order} reflections in a row here, and the limit is "
                f"{MAX_REFLECTIONS}; shorten it, enlarge the room, or give measured responses"
            )
        room = pyroomacoustics.ShoeBox(
            list(size), rate, materials=pyroomacoustics.Material(absorption), max_order=order
        )
        places = [[x + spacing * (n - (microphones - 1) / 2), y, z] for n in range(microphones)]
        room.add_microphone_array(torch.tensor(places).T.double().numpy())
        for angle in map(math.radians, angles):
            room.add_source([x + distance * math.cos(angle), y + distance * math.sin(angle), z])
        room.compute_rir()
    except MemoryError as error:
        raise HPSSError("this room needs more memory to simulate than there is; shorten its reverberation") from error
    except ValueError as error:
        raise HPSSError(f"this room cannot be simulated: {error}") from error
    taps = min(len(response) for microphone in room.rir for response in microphone)
    return [torch.stack([torch.as_tensor(mic[i][:taps]) for mic in room.rir]).float() for i in range(len(angles))]


def source_images(sources: Sequence[Tensor], responses: Sequence[Tensor]) -> list[Tensor]:
    """Each (channel, time) source, as mono, through its (microphone, taps) response; equally loud at the first."""
    convolve, images = import_torchaudio().functional.fftconvolve, []
    for source, response in zip(sources, responses, strict=True):
        image = convolve(source.mean(0, keepdim=True), response)[:, : source.shape[1]]
        images.append(image * (0.05 / image[0].square().mean().sqrt().clamp_min(1e-12)))
    return images
