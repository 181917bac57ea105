"""The iterative, long-range and filter methods against their equations, written as plain loops."""

import numpy as np
import pytest
import torch
from helpers import RATE, assert_near
from hypothesis import given
from hypothesis import strategies as st
from references import iterate_by_loops, neighbours
from scipy import ndimage

from torch_hpss import HPSSError, create, functional


def magnitudes(bins=9, frames=11, seed=0):
    return torch.rand(bins, frames, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) ** 2 + 0.01


either_precision = pytest.mark.parametrize(("dtype", "share"), [(torch.float64, 1e-9), (torch.float32, 3e-6)], ids=str)
"""Only float32 reaches a CPU's kernels."""


@either_precision
@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("with_start", [False, True])
def test_iterative_follows_its_equations(with_gradient, with_start, dtype, share):
    b = magnitudes()
    start = (magnitudes(seed=1), magnitudes(seed=2)) if with_start else (b / 2, b / 2)
    expected = iterate_by_loops(b.numpy(), *(x.numpy() for x in start), (1.3, 0.9), 4, 0.5)
    options = {
        "n_iter": 4,
        "weights": (1.3, 0.9),
        "power": 1,
        "init": [x.to(dtype) for x in start] if with_start else None,
    }
    assert_near(
        functional.iterative_hpss(b.to(dtype).requires_grad_(with_gradient), **options)[0].detach(), expected, share
    )


@either_precision
def test_the_blog_form_follows_its_equations(dtype, share):
    power = magnitudes().numpy() ** 2
    mask = functional.iterative_hpss(
        magnitudes().to(dtype), n_iter=3, weights=(1, 1.2), power=2, form="blog", mask=True
    )[0]
    assert_near(mask * torch.from_numpy(power), iterate_by_loops(power, power, power, (1, 1.2), 3, 1), share)


def test_the_blocked_update_equals_the_plain_one():
    b = torch.rand(2, 513, 1200)
    plain = functional.iterative_hpss(b.double(), n_iter=12).harmonic
    for with_gradient in (False, True):
        assert_near(
            functional.iterative_hpss(b.requires_grad_(with_gradient), n_iter=12).harmonic.detach(), plain, 1e-5
        )


def long_range_steps(b, **options):
    steps = []
    functional.long_range_hpss(b, callback=lambda _, parts: steps.append(parts), **options)
    return steps


@either_precision
@pytest.mark.parametrize("norm", ["squared", "absolute"])
@pytest.mark.parametrize("ranges", [(1, 1), (3, 2), (20, 5)])
def test_long_range_follows_its_equations(norm, ranges, dtype, share):
    y = h = p = (3 * magnitudes().numpy()) ** 0.4

    def solve(line, index, reach, mu, claim):
        if norm == "squared":
            near = neighbours(line, index, reach)
            a, b = len(near) / reach + mu, sum(near) / (2 * reach)
        else:
            a, b = 2 + mu, np.median(np.pad(line, reach, mode="symmetric")[index : index + 2 * reach + 1])
        return (b + np.sqrt(b * b + a * mu * claim)) / a

    options = {"n_iter": 3, "ranges": ranges, "gamma": 0.4, "w": 1.5, "mu": 0.1, "mu_final": 10, "norm": norm}
    for mu, step in zip((0.1, 1.0, 10.0), long_range_steps(3 * magnitudes().to(dtype), **options), strict=True):
        theta, new = h**2 / (h**2 + p**2), np.empty((2, *y.shape))
        for i, j in np.ndindex(y.shape):
            new[0, i, j] = solve(h[i], j, ranges[0], mu, theta[i, j] * y[i, j] ** 2)
            new[1, i, j] = solve(p[:, j], i, ranges[1], mu / 1.5, (1 - theta[i, j]) * y[i, j] ** 2)
        h, p = new
        assert_near(torch.stack(step), new, share)


def test_the_objective_follows_its_equation():
    y, h, p = (magnitudes(seed=seed).numpy() for seed in range(3))
    total = 0.0
    for i, j in np.ndindex(y.shape):
        total += sum((h[i, j] - h[i, j - n]) ** 2 for n in (1, 2, 3) if j >= n) / 3
        total += 1.5 * sum((p[i, j] - p[i - n, j]) ** 2 for n in (1, 2) if i >= n) / 2
        model = h[i, j] ** 2 + p[i, j] ** 2
        total += 0.2 * (y[i, j] ** 2 * np.log(y[i, j] ** 2 / model) - y[i, j] ** 2 + model)
    tensors = map(torch.from_numpy, (y, h, p))
    assert float(functional.long_range_objective(*tensors, ranges=(3, 2), w=1.5, mu=0.2)) == pytest.approx(total)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 8), st.floats(0.1, 10), st.floats(1e-3, 100))
def test_the_objective_never_rises(bins, frames, reach, w, mu):
    b, shared = magnitudes(bins, frames, reach), {"ranges": (reach, 1 + reach // 2), "w": w, "mu": mu}
    steps = [(b.sqrt(), b.sqrt()), *long_range_steps(b, gamma=0.5, n_iter=15, **shared)]
    values = torch.stack([functional.long_range_objective(b.sqrt(), *step, **shared) for step in steps])
    assert values.diff().max() <= 1e-12 * values[0]


def test_the_limits_of_mu_are_the_moving_average_and_the_wiener_mask():
    y = magnitudes()
    (smooth,) = long_range_steps(y, gamma=1, n_iter=1, ranges=2, mu=1e-14)
    assert_near(smooth.harmonic[:, 5], y[:, [3, 4, 6, 7]].mean(1), 1e-9)
    assert_near(smooth.percussive[4], y[[2, 3, 5, 6]].mean(0), 1e-9)
    (h, p), masked = long_range_steps(y, gamma=1, n_iter=2, ranges=2, mu=1e-14, mu_final=1e14)
    assert_near(masked.harmonic, (h**2 / (h**2 + p**2)).sqrt() * y, 1e-9)


def test_sigmas_set_mu_and_w():
    by_sigma = functional.long_range_hpss(magnitudes(), ranges=1, gamma=1, sigma=(0.3, 0.2))
    assert_near(
        by_sigma.harmonic, functional.long_range_hpss(magnitudes(), ranges=1, gamma=1, mu=0.18, w=2.25)[0], 1e-9
    )
    with pytest.raises(HPSSError, match="either sigma"):
        functional.long_range_hpss(magnitudes(), sigma=0.3, mu=1)


@either_precision
def test_the_filter_is_two_moving_averages(dtype, share):
    level = magnitudes().numpy() ** 0.5

    def average(size, axis):
        sums = (ndimage.uniform_filter1d(x, size, axis, mode="constant") for x in (level, np.ones_like(level)))
        return np.divide(*sums) ** 4

    mask = functional.filter_hpss(magnitudes().to(dtype), kernel_size=(5, 4), gamma=0.5, mask=True).harmonic
    assert_near(mask, average(5, 1) / (average(5, 1) + average(4, 0)), share)


def test_two_stages_put_a_wandering_pitch_in_the_vocal_part():
    times, layer = torch.arange(48000) / RATE, create("two-stage", sample_rate=RATE)
    voice = torch.sin(2 * torch.pi * 1500 * times + 60 * torch.sin(2 * torch.pi * 1.5 * times))  # 90 Hz each way
    stems = (torch.sin(2 * torch.pi * 440 * times), 20.0 * (torch.arange(48000) % 4000 == 2000), voice)
    parts = layer(mixture := sum(stems))
    assert [int(torch.stack([(stem * part).sum() for part in parts]).argmax()) for stem in stems] == [0, 1, 2]
    short, long = layer.short.stft, layer.long.stft
    twin = functional.two_stage_hpss(short.forward(mixture), long.forward(mixture - parts.percussive))
    assert_near(long.inverse(twin.vocal, 48000), parts.vocal)
    assert_near(layer.masks(mixture).vocal * long.forward(mixture - parts.percussive), twin.vocal, 1e-3)
