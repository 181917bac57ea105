"""Formulas that use all that a kernel can do, and the comparisons that every backend must pass."""

import torch

from torch_hpss import functional, kernels_in_use, use_kernels
from torch_hpss.kernels.formulas import fused
from torch_hpss.ops.neighbours import neighbour_sum, shifted


@fused
def elementary(x, y):
    return x.log(), y.exp()


@fused
def stencil(x, z, column, number):
    near = neighbour_sum(x, -1, 2) + shifted(x, -2, 1) * number + shifted(column, -2, -1)
    return (near + 9).sqrt().clamp_max(4) / (2 - number), z.conj() * z * z - z * torch.sigmoid(x) * column


@fused
def row_sums(x, z):
    return (x * x + 1).sum(-1, keepdim=True), (z * x).sum(-1, keepdim=True)


@fused
def kinks(x, z, row, single):
    """With a gradient, its broadcast inputs need sums along each axis."""
    clamped = (x * row).clamp_min(0.2).minimum(single) + torch.where(x > 0.5, x**single, x.detach() * x)
    return clamped * (z.abs() + 1).rsqrt(), (z * shifted(row, -1, 1) / (x + 1).sqrt()).sum(-2, keepdim=True)


@fused
def sums_in_use(x, z):
    """Three rounds, and a sum that is both used and returned."""
    centred = x - x.mean(-1, keepdim=True)
    spread = (centred * centred + shifted(x, -1, 1)).sum(-1, keepdim=True)
    return z * (centred / (spread + 1).sqrt()).tanh(), spread, x.sum(-1, keepdim=True) * shifted(x, -1, -1)


def layouts(x):
    """The same values: as they are, transposed in memory, and with gaps."""
    return [x, x.mT.contiguous().mT, x.repeat_interleave(2, -1)[..., ::2]]


def unaligned(x):
    """The same values, from an address that no vector can start at."""
    return torch.cat([x.new_zeros(1), x.flatten()])[1:].view(x.shape)


def assert_formulas_agree(shapes, device="cpu"):
    for shape in shapes:
        x, z = torch.rand(shape, device=device), torch.randn(shape, dtype=torch.complex64, device=device)
        calls = [(elementary, (x + 0.1, x)), (row_sums, (x, z)), (sums_in_use, (x, z))]
        calls += [(elementary, (unaligned(x + 0.1), x)), (row_sums, (x, unaligned(z)))]
        if len(shape) > 1:
            calls += [(stencil, (a, b, x[..., :1], 0.3)) for a in layouts(x) for b in (z.conj(), layouts(z)[1])]
            calls += [(row_sums, (layouts(x)[1], z[..., :1, :])), (stencil, (x[..., :1].expand(shape), z, x, 0.3))]
        for formula, arguments in calls:
            with use_kernels(False):
                expected = formula(*arguments)
            torch.testing.assert_close(formula(*arguments), expected, rtol=1e-5, atol=1e-6 * shape[-1] + 1e-5)
    assert kernels_in_use(device) != "tensor"


def values_and_gradients(function, arguments):
    """Of a random weighting of its results, for each argument that is a tensor."""
    leaves = [x.detach().requires_grad_() if torch.is_tensor(x) else x for x in arguments]
    results, generator = function(*leaves), torch.Generator().manual_seed(0)
    weights = [torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device) for y in results]
    return *results, *torch.autograd.grad(results, list(filter(torch.is_tensor, leaves)), weights)


def assert_gradients_agree(shapes, device="cpu"):
    for shape in shapes:
        x, z = torch.rand(shape, device=device) + 0.1, torch.randn(shape, dtype=torch.complex64, device=device)
        z[..., 0, 0] = 0  # where `abs` has no derivative
        calls = [(elementary, (x, x)), (row_sums, (x, z[..., :1, :])), (sums_in_use, (x, z))]
        for laid_out in layouts(x)[:2]:
            calls += [(stencil, (laid_out, z.conj(), x[..., :1], 0.3))]
            calls += [(kinks, (laid_out, z, x[..., :1, :], x.new_tensor(0.7)))]
        for formula, arguments in calls:
            with use_kernels(False):
                expected = values_and_gradients(formula, arguments)
            for actual, wanted in zip(values_and_gradients(formula, arguments), expected, strict=True):
                torch.testing.assert_close(actual, wanted, rtol=1e-4, atol=1e-5 * wanted.abs().max().item())
    assert kernels_in_use(device) != "tensor"


def assert_medians_agree(size, shapes, device="cpu"):
    def values_and_gradient(x, weights):
        leaf = x.detach().requires_grad_()
        medians = functional.median_filter(leaf, size, 1)
        # With a graph of its own, the gradient comes from the kernel that gives indices.
        gradients = [
            torch.autograd.grad(medians, leaf, weights, True, create_graph)[0] for create_graph in (False, True)
        ]
        return functional.median_filter(x, size, 1), *gradients

    for shape in shapes:
        x, weights = torch.randn(shape, device=device), torch.randint(1, 99, shape, device=device).float()
        x = torch.where(torch.rand_like(x) < 0.5, x.round(), x)  # ties, and zeros of both signs
        x[torch.rand_like(x) < 0.02] = torch.inf
        with use_kernels(False):
            expected = values_and_gradient(x, weights)
        for laid_out in layouts(x):
            assert all(map(torch.equal, values_and_gradient(laid_out, weights), expected)), (shape, laid_out.stride())
    assert kernels_in_use(device) != "tensor"
