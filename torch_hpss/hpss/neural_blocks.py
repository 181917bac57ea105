"""The layers that our networks are built of. Tensors here are (item, frames, bands, channels)."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from .neural_features import shifts


class Linear(nn.Linear):
    """Computes in its input's precision and on its device, whatever those of its weights."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self.weight.to(input), self.bias.to(input))


def normalised(x: Tensor) -> Tensor:
    """Over the channels of each position alone, which keeps the context finite."""
    return functional.layer_norm(x, x.shape[-1:], eps=1e-2)


def within(x: Tensor, frames: Tensor | None) -> Tensor:
    """Zero each item from its count of `frames` on, so that a convolution sees padding as it sees an edge."""
    if frames is None:
        return x
    return torch.where((torch.arange(x.shape[1], device=x.device)[:, None] < frames)[..., None], x, 0)


class BandBlock(nn.Module):
    """A gated residual convolution over three frames and three bands."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(width, width, 3, padding=(dilation, 1), dilation=(dilation, 1))
        self.output = Linear(width // 2, width)

    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        layer, channels_first = self.convolution, within(normalised(x), frames).permute(0, 3, 1, 2)
        weight, bias = layer.weight.to(x), cast(Tensor, layer.bias).to(x)
        mixed = functional.conv2d(channels_first, weight, bias, padding=layer.padding, dilation=layer.dilation)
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
