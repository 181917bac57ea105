"""The layers that our networks are built of. Tensors here are (item, frames, bands, channels)."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..kernels.backends import can_fuse, suit_kernels
from ..kernels.band_block import fused_band_block
from ..kernels.formulas import fused, stacked
from ..kernels.graph import Real
from ..ops.blocks import has_values
from ..ops.constants import positions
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


def convolve(layer: Any, x: Tensor, time: int, *, with_bias: bool = True) -> Tensor:
    """`layer(x)` for (item, channels, height, width), in `x`'s precision. The axis `time` is -2 or -1."""
    size = x.shape[time]
    if spare := spare_frames(x, time):
        x = functional.pad(x, (0, spare) if time == -1 else (0, 0, 0, spare))
    weight, bias = layer.weight.to(x), layer.bias.to(x) if with_bias else None
    result = functional.conv2d(x, weight, bias, padding=layer.padding, dilation=layer.dilation)
    return result.narrow(time, 0, size) if spare else result


def spare_frames(x: Tensor, time: int) -> int:
    """How much to pad the axis `time` before a convolution.

    On a CPU, torch keeps about 100 kB of code for each shape that it has convolved, up to a thousand of them. So
    that clips of every length share a few, they are padded to one of 16 sizes an octave.
    """
    size = x.shape[time]
    return -size % max(16, (1 << size.bit_length()) // 32) if x.is_cpu and has_values(x) else 0


@fused
def normalised(x: Tensor) -> Tensor:
    """A layer norm over the channels of each position alone, which keeps the context finite."""
    if not isinstance(x, Real):
        return functional.layer_norm(x, x.shape[-1:], eps=EPS)
    centred = x - x.mean(-1, keepdim=True)
    return centred * ((centred * centred).mean(-1, keepdim=True) + EPS).rsqrt()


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
        if not _is_plain(self.output):
            return self._tensor_form(x, frames)
        layers: list[Any] = [self.convolution, self.output]
        weights = (w.to(x) for layer in layers for w in (layer.weight, layer.bias))
        return fused_band_block(x, weights, frames, self.convolution.dilation[0], EPS, self._in_steps)

    def _tensor_form(self, x: Tensor, frames: Tensor | None) -> Tensor:
        mixed = convolve(self.convolution, within(normalised(x), frames).permute(0, 3, 1, 2), time=-2)
        return x + self.output(functional.glu(mixed.permute(0, 2, 3, 1)))

    def _in_steps(self, x: Tensor, frames: Tensor | None) -> Tensor:
        """With each bias in a formula, so that the convolution and the product need no kernel to add theirs."""
        if not suit_kernels(x):
            return self._tensor_form(x, frames)
        bias: Any = self.convolution.bias
        limits = [limit[..., None] for limit in _limits(x, frames)]
        entered, residual = _band_entry(x, self.output.bias.to(x), *limits)
        mixed = convolve(self.convolution, entered.permute(0, 3, 1, 2), time=-2, with_bias=False).permute(0, 2, 3, 1)
        return _plus_product(residual, _gated(*mixed.chunk(2, -1), *bias.to(x).chunk(2)), self.output)


class FullBlock(nn.Module):
    """A gated residual convolution over three frames of the whole spectrum."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.convolution, self.output = Linear(3 * width, 2 * width), Linear(width, width)

    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        if not (
            _is_plain(self.output) and can_fuse(x, self.output.bias)
        ):  # or each dilation would need a gradient kernel
            three = torch.cat(shifts(within(normalised(x), frames), -3, -self.dilation, 0, self.dilation), -1)
            return x + self.output(functional.glu(self.convolution(three)))
        arguments = x[:, :, 0], self.output.bias.to(x), *_limits(x, frames)
        four = stacked(_full_entry, *arguments, dim=-2, dilation=self.dilation)[:, :, None]
        three, residual = four.flatten(-2).split(3 * x.shape[-1], -1)
        return _plus_product(residual, functional.glu(self.convolution(three)), self.output)


def _is_plain(layer: nn.Module) -> bool:
    """If a host has adapted, pruned or tapped a layer, it must be called."""
    hooks = layer._forward_hooks, layer._forward_pre_hooks, layer._backward_hooks, layer._backward_pre_hooks
    return type(layer) is Linear and not any(len(kind) for kind in hooks)


def _limits(x: Tensor, frames: Tensor | None) -> tuple[Tensor, ...]:
    """For a padded batch: each frame's position, (frames, 1), and each item's count, (item, 1, 1)."""
    return () if frames is None else (positions(x, x.shape[1])[:, None], frames.to(x.dtype))


def _inside(x: Tensor, step: int, limits: tuple[Tensor, ...]) -> Tensor:
    """`within`, in a formula, for values from `step` frames later."""
    return torch.where(limits[1] > limits[0] + step, x, 0.0) if limits else x


@fused
def _band_entry(x: Tensor, bias: Tensor, *limits: Tensor) -> tuple[Tensor, Tensor]:
    """What the convolution takes, and the residual with the output's bias."""
    return _inside(normalised(x), 0, limits), x + bias


@fused
def _full_entry(x: Tensor, bias: Tensor, *limits: Tensor, dilation: int) -> tuple[Tensor, ...]:
    """The three frames that the convolution takes, and the residual with the output's bias."""
    steps = (-dilation, 0, dilation)
    return *(_inside(normalised(frame), step, limits) for step, frame in zip(steps, shifts(x, -2, *steps))), x + bias


@fused
def _gated(value: Tensor, gate: Tensor, value_bias: Tensor, gate_bias: Tensor) -> Tensor:
    return (value + value_bias) * torch.sigmoid(gate + gate_bias)


def _plus_product(residual: Tensor, x: Tensor, layer: Linear) -> Tensor:
    """`residual + x @ layer.weight.T`. Without a gradient, it is added in place."""
    rows, terms = residual.flatten(0, -2), (x.flatten(0, -2), layer.weight.to(x).T)
    return (rows.addmm_(*terms) if can_fuse(rows, *terms) else rows.addmm(*terms)).view(residual.shape)


class Stack(nn.ModuleList):
    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        for block in self:
            x = block(x, frames)
        return x
