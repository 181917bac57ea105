"""The layers that our networks are built of. Tensors here are (item, frames, bands, channels)."""

import math
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..host.torch_state import has_values, needs_gradient
from ..kernels import Symbol, backends, checked, fast_form, fused, plain_form, stacked
from ..ops.constants import positions
from ..ops.neighbours import shifts
from ..ops.parameters import NetworkPart

EPS = 1e-2
_MAX_FRAME_SIZE = 2048
"""Bands times channels, for a block as one kernel. That keeps about fifty such frames on the stack."""
_PROBE_FRAMES = 27
_FEW_FRAMES = 32
"""A step of a stream has no more, and is not padded."""


class Linear(NetworkPart, nn.Linear):
    """Computes in its input's precision and on its device, whatever those of its weights. It starts with no values."""

    def forward(self, input: Tensor) -> Tensor:
        rows = input.flatten(0, -2) if input.ndim > 2 else input  # as one matrix, it is read in any layout with no copy
        return functional.linear(rows, self.weight.to(input), self.bias.to(input)).view(
            *input.shape[:-1], self.out_features
        )


class Conv2d(NetworkPart, nn.Conv2d):
    """As `Linear`, for (item, channels, height, width)."""

    _time = -2
    """The axis of frames."""

    def forward(self, input: Tensor, taps: int | None = None, *, with_bias: bool = True) -> Tensor:
        """With the first `taps` of the kernel along time, or all."""
        weight = self.weight if taps is None else self.weight.narrow(self._time, 0, taps)
        bias = self.bias.to(input) if with_bias and self.bias is not None else None
        if spare := _spare_frames(input, self._time):
            input = functional.pad(input, (0, spare) if self._time == -1 else (0, 0, 0, spare))
        result = functional.conv2d(input, weight.to(input), bias, self.stride, self.padding, self.dilation)
        return result.narrow(self._time, 0, result.shape[self._time] - spare) if spare else result


def _spare_frames(x: Tensor, time: int) -> int:
    """How much to pad the axis `time` before a convolution.

    On a CPU, torch keeps about 100 kB of code for each shape that it has convolved, up to a thousand of them. So
    that clips of every length share a few, they are padded to one of 16 sizes an octave.
    """
    if not (x.is_cpu and has_values(x)) or (size := x.shape[time]) <= _FEW_FRAMES:
        return 0
    return -size % max(16, (1 << size.bit_length()) // 32)


def adopt_convolutions(module: nn.Module, time: int = -2) -> None:
    """Tell its convolutions their axis of frames. An earlier release pickled them as torch's own class."""
    for layer in module.modules():
        if type(layer) is nn.Conv2d:
            layer.__class__ = Conv2d
        if isinstance(layer, Conv2d):
            layer._time = time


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


@fused
def normalised(x: Tensor) -> Tensor:
    """A layer norm over the channels of each position alone, which keeps the context finite."""
    if not isinstance(x, Symbol):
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
        return band_block(x, frames, self.convolution, self.output)


class FullBlock(nn.Module):
    """A gated residual convolution over three frames of the whole spectrum."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.convolution, self.output = Linear(3 * width, 2 * width), Linear(width, width)

    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        return full_block(x, frames, self.convolution, self.output, self.dilation)


class Stack(nn.ModuleList):
    def forward(self, x: Tensor, frames: Tensor | None) -> Tensor:
        for block in self:
            x = block(x, frames)
        return x


@plain_form
def band_block(x: Tensor, frames: Tensor | None, convolution: Conv2d, output: Linear) -> Tensor:
    mixed = convolution(within(normalised(x), frames).permute(0, 3, 1, 2))
    return x + output(functional.glu(mixed.permute(0, 2, 3, 1)))


@plain_form
def full_block(x: Tensor, frames: Tensor | None, convolution: Linear, output: Linear, dilation: int) -> Tensor:
    three = torch.cat(shifts(within(normalised(x), frames), -3, -dilation, 0, dilation), -1)
    return x + output(functional.glu(convolution(three)))


def _suits_one_kernel(x: Tensor, _: object, convolution: Conv2d, __: object) -> bool:
    bands, width = x.shape[-2:]
    fits = bands % 4 == 0 and width % 8 == 0 and width >= 16 and bands * width <= _MAX_FRAME_SIZE
    return fits and convolution.dilation[0] <= 4


@fast_form(of=band_block, when=_suits_one_kernel, watched=False, gpu=False)  # on a GPU, cuDNN does the convolution
def _band_block_as_one_kernel(x: Tensor, frames: Tensor | None, convolution: Any, output: Linear) -> Tensor | None:
    dilation = convolution.dilation[0]

    def kernel(x: Tensor, frames: Tensor | None, *layers: Any) -> Tensor:
        counts = x.new_full((1,), x.shape[1], dtype=torch.long) if frames is None else frames.flatten()
        weights = [weight.to(x) for layer in layers for weight in (layer.weight, layer.bias)]
        return backends.backend_module("cpu", "band_block").band_block(x, weights, counts.expand(len(x)), dilation, EPS)

    def probe() -> tuple[Any, ...]:
        return x.new_empty(2, _PROBE_FRAMES, *x.shape[2:], device="meta"), None, convolution, output

    arguments = x, frames, convolution, output
    return checked("band block", kernel, unwrap(band_block), arguments, (x.shape[2:], dilation), probe=probe)


@fast_form(of=band_block, gradient=True)
def _band_block_in_formulas(x: Tensor, frames: Tensor | None, convolution: Any, output: Linear) -> Tensor:
    """With each bias in a formula, so that the convolution and the product need no kernel to add theirs."""
    entered, residual = _band_entry(x, output.bias.to(x), *(limit[..., None] for limit in _limits(x, frames)))
    mixed = convolution(entered.permute(0, 3, 1, 2), with_bias=False).permute(0, 2, 3, 1)
    return _plus_product(residual, _gated(*mixed.chunk(2, -1), *convolution.bias.to(x).chunk(2)), output)


@fast_form(of=full_block)  # with a gradient, each dilation would need a kernel of its own
def _full_block_in_formulas(
    x: Tensor, frames: Tensor | None, convolution: Linear, output: Linear, dilation: int
) -> Tensor:
    four = stacked(_full_entry, x[:, :, 0], output.bias.to(x), *_limits(x, frames), dim=-2, dilation=dilation)
    three, residual = four[:, :, None].flatten(-2).split(3 * x.shape[-1], -1)
    return _plus_product(residual, functional.glu(convolution(three)), output)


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
    return (rows.addmm(*terms) if needs_gradient(rows, *terms) else rows.addmm_(*terms)).view(residual.shape)
