"""What the drum network is trained on: labelled songs, mixed, and heard through `neural`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hpss.drums.features import LEVEL_FEATURES, NEPERS, extract_features, transform
from torch_hpss.drums.seeds import DRUMS
from torch_hpss.training.synthesis.mixing import balance, mastered
from torch_hpss.training.synthesis.rng import Rng
from torch_hpss.training.synthesis.signals import RATE, rms

from .labelled import KINDS, LabelledSong, Stroke

_KINDS_OF_MIX = {"both": 0.85, "no drums": 0.11, "only drums": 0.04}
FAINTEST = 0.04
"""A stroke this far under the loudest of its drum is neither asked for nor counted as an error."""


class Mix(NamedTuple):
    waveform: Tensor
    strokes: list[Stroke]
    """With the levels that they have in `waveform`."""


class Clips(NamedTuple):
    """In half precision, so that thousands fit in memory. The first axes of each are (item, frames)."""

    features: Tensor
    onsets: Tensor
    """For each of `KINDS`: 1 at a stroke, falling to 0 within two frames."""
    counted: Tensor
    """For each of `KINDS`: 0 where any answer will do."""
    levels: Tensor
    """For each of `DRUMS`: the target for `Prediction.levels`, where `onsets` is not 0."""


def mix(labelled: LabelledSong, rng: Rng, kind: str | None = None) -> Mix:
    """`kind` is as for `mastered`, and drawn at random if not given."""
    kind = kind or rng.weighted(_KINDS_OF_MIX)
    parts = mastered(balance(labelled.song, rng, drop=0.4 if kind == "no drums" else 0.15), rng, kind)
    gain = rms(parts[1])
    strokes = [stroke._replace(level=stroke.level * gain) for stroke in labelled.strokes if stroke.level * gain > 0]
    return Mix(torch.from_numpy(parts.sum(0).astype(np.float32)), strokes)


def is_faint(stroke: Stroke, strokes: Sequence[Stroke]) -> bool:
    return stroke.level < FAINTEST * max(other.level for other in strokes if other.kind == stroke.kind)


@torch.no_grad()
def as_clip(mixed: Mix) -> Clips:
    heard, stft = extract_features(mixed.waveform[None], RATE), transform(RATE)
    frames = torch.arange(heard.features.shape[1])
    onsets, counted = torch.zeros(len(frames), len(KINDS)), torch.ones(len(frames), len(KINDS))
    levels = torch.zeros(len(frames), len(DRUMS))
    # White noise with a mean square of 1 has the window's own energy in every bin.
    surrounding = (heard.reference[0] - np.log(3 / 8 * stft.n_fft)) / 2
    for stroke in sorted(mixed.strokes, key=lambda stroke: stroke.level):  # where two overlap, the louder wins
        distance, column = (frames - stroke.time * RATE / stft.hop_length).abs(), KINDS.index(stroke.kind)
        near = distance < 2
        if stroke.kind == "clap":  # some people count it as a snare
            counted[near, KINDS.index("snare")] = 0
        if is_faint(stroke, mixed.strokes):
            counted[near, column] = 0
            continue
        onsets[:, column] = onsets[:, column].maximum((1.33 - distance / 1.5).clamp(0, 1))
        if stroke.kind in DRUMS:
            levels[near, column] = np.log(stroke.level) - surrounding[near]
    counted[onsets > 0] = 1
    return Clips(heard.features.half(), *(x[None].half() for x in (onsets, counted, levels)))


def recoloured(features: Tensor) -> Tensor:
    """As if each clip had been through another equaliser, of up to about 8 dB."""
    items, _, bands, _ = features.shape
    corners = torch.randn(items, 1, 9) * (0.9 / NEPERS)
    curve = torch.nn.functional.interpolate(corners, bands, mode="linear", align_corners=True)
    return torch.cat([features[..., :LEVEL_FEATURES] + curve[..., None], features[..., LEVEL_FEATURES:]], -1)
