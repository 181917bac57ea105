"""The score by which training picks its best weights."""

from statistics import fmean

import torch

from ..evaluation.aggregate import out_of
from ..evaluation.scores import median_sdrs
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from .batches import Material


def validate(model: Separator, material: Material, device: torch.device) -> tuple[float, str]:
    """The mean over validation songs and parts of museval SDR, and how many songs have one: "2 of 3 songs"."""
    songs = []
    for parts in material.validation():
        with torch.no_grad():
            estimates = torch.stack(model(parts.sum(0, keepdim=True).to(device))).cpu()
        songs.append([sdr for sdr in median_sdrs(parts[:, None], estimates, material.rate) if sdr is not None])
    if not any(songs):
        raise HPSSError("no validation song can be scored: each has a silent part; name others under train.validation")
    return fmean(sdr for song in songs for sdr in song), out_of(sum(map(bool, songs)), len(songs))
