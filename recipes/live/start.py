"""The live network's starting values: the first network of `neural`, wherever the two are alike."""

import torch
from torch import Tensor

from torch_hpss.hpss.streaming.neural.network import LiveNetwork
from torch_hpss.networks.shipped import shipped_tensors

_FALL = 6
"""The one feature of the offline network that the live one lacks."""


def starting_network() -> LiveNetwork:
    """What the offline network has no counterpart for starts small and random."""
    network, offline = LiveNetwork(), {name: x.float() for name, x in shipped_tensors("neural", 1).items()}
    width = len(offline["entry.bias"])
    values = {name: 0.1 * x for name, x in network.state_dict().items()}
    for name, target in values.items():
        if (source := offline.get(name)) is None:
            continue
        if name == "entry.weight":
            source = torch.cat([source[:, :_FALL], source[:, _FALL + 1 :]], 1)
        elif name == "to_coarse.weight":  # from a matrix on (frame, band, channel) to a convolution
            source = source.unflatten(1, (2, -1, width)).movedim(-1, 1)
        elif name.startswith("from_coarse."):  # for the first of its two frames
            source, target = (
                source.unflatten(0, (2, -1, width))[0],
                target.unflatten(0, (len(source) // 2 // width, -1)),
            )
        elif name.startswith("taps."):  # its last output is the live network's last
            target[-1:, ...][tuple(map(slice, source[-1:].shape))] = source[-1:]
            source = source[:-1]
        elif name.endswith("places"):
            source = source.expand(len(target), -1, -1)
        elif name.endswith("convolution.weight"):
            source = _causal(source)
        if name.startswith("fine") and ".convolution." in name:  # values, and then their gates
            source, target = source.unflatten(0, (2, -1)), target.unflatten(0, (2, -1))
        target[tuple(map(slice, source.shape))] = source
    network.load_state_dict(values)
    return network


def _causal(weight: Tensor) -> Tensor:
    """A kernel over the past, the present and the future, with the present standing in for the future."""
    if weight.ndim == 4:
        past, present, future = weight.unbind(2)
        return torch.stack([past, present + future], 2)
    past, present, future = weight.chunk(3, 1)
    return torch.cat([torch.zeros_like(past), past, present + future], 1)
