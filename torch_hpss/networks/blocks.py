"""The layers that our networks are built of. Tensors here are (item, frames, bands, channels)."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..kernels.band_block import fused_band_block
from ..ops.blocks import has_values
from ..ops.neighbours import shifts
from ..ops.parameters import NetworkPart

EPS = 1e-2


class Linear(NetworkPart, nn.Linear):
    """Computes in its input's precision and on its device, whatever those of its weights. It starts with no values."""

    def forward(self, input: Tensor) -> Tensor:
        rows = input.flatten(0, -2) if input.ndim > 2 else input  # as one matrix, it is read in any layout with no copy
        return functional.linear(rows, self.weight.to(input), self.bias.to(input)).view(
            *input.shape[:-1], self.out_features
        )


class Conv2d(NetworkPart, nn.Conv2d):
    """It starts with no values, and is applied by `convolve`."""


def adopt_convolutions(module: nn.Module) -> None:
    """For a module that an earlier release pickled, with torch's own class in place of ours."""
    for layer in module.modules():
        if type(layer) is nn.Conv2d:
            layer.__class__ = Conv2d


def random_values(network: nn.Module, seed: int) -> dict[str, Tensor]:
    """A state dict to start training from: torch's usual values, from a generator of their own."""
    generator, values = torch.Generator().manual_seed(seed), dict[str, Tensor]()
    for name, parameter in network.named_parameters():
        x = torch.empty(parameter.shape, dtype=torch.float32, device="cpu")
        if name.endswith(("weight", "bias")):
            weight = values.get(name.removesuffix("bias") + "weight", x)
            bound = 1 / math.sqrt(weight[0].numel())
            values[name] = x.uniform_(-bound, bound, generator=generator)
        else:  # what a network learns of each band's place
            values[name] = x.normal_(0, 0.1, generator=generator)
    return values


def convolve(layer: Any, x: Tensor, time: int) -> Tensor:
    """`layer(x)` for (item, channels, height, width), in `x`'s precision. The axis `time` is -2 or -1."""
    size = x.shape[time]
    if spare := spare_frames(x, time):
        x = functional.pad(x, (0, spare) if time == -1 else (0, 0, 0, spare))
    weight, bias = layer.weight.to(x), layer.bias.to(x)
    result = functional.conv2d(x, weight, bias, padding=layer.padding, dilation=layer.dilation)
    return result.narrow(time, 0, size) if spare else result


def spare_frames(x: Tensor, time: int) -> int:
    """How much to pad the axis `time` before a convolution.

    On a CPU, torch keeps about 100 kB of code for each shape that it has convolved, up to a thousand of them. So
    that clips of every length share a few, they are padded to one of 16 sizes an octave.
    """
    size = x.shape[time]
    return -size % max(16, (1 << size.bit_length()) // 32) if x.is_cpu and has_values(x) else 0


def normalised(x: Tensor) -> Tensor:
    """Over the channels of each position alone, which keeps the context finite."""
    return functional.layer_norm(x, x.shape[-1:], eps=EPS)


def within(x: Tensor, frames: Tensor | None) -> Tensor:
    """Zero each item from its count of `frames` on, so that a convolution sees padding as it sees an edge."""
    if frames is None:
        return x
    return torch.where((torch.arange(x.shape[1], device=x.device)[:, None] < frames)[..., None], x, 0)


class BandBlock(nn.Module):
    """A gated residual convolution over three frames and three bands."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.convolution = Conv2d(width, width, 3, padding=(dilation, 1), dilation=(dilation, 1))
        self.output = Linear(width // 2, width)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        adopt_convolutions(self)

    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        if type(self.output) is not Linear or self.output._forward_hooks or self.output._forward_pre_hooks:
            return self._tensor_form(x, frames)  # a host has adapted, pruned or tapped that layer, so it must be called
        layers: list[Any] = [self.convolution, self.output]
        weights = [w.to(x) for layer in layers for w in (layer.weight, layer.bias)]
        dilation = self.convolution.dilation[0]
        return fused_band_block(x, weights, frames, dilation, EPS, partial(self._tensor_form, x, frames))

    def _tensor_form(self, x: Tensor, frames: Tensor | None) -> Tensor:
        mixed = convolve(self.convolution, within(normalised(x), frames).permute(0, 3, 1, 2), time=-2)
        return x + self.output(functional.glu(mixed.permute(0, 2, 3, 1)))


class FullBlock(nn.Module):
    """A gated residual convolution over three frames of the whole spectrum."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.convolution, self.output = Linear(3 * width, 2 * width), Linear(width, width)

    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        three = torch.cat(shifts(within(normalised(x), frames), -3, -self.dilation, 0, self.dilation), -1)
        return x + self.output(functional.glu(self.convolution(three)))


class Stack(nn.ModuleList):
    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        for block in self:
            x = block(x, frames)
        return x
