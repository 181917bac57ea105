"""On recordings with empty bands, each method's default gradient is of moderate size and leads downhill."""

import pytest
import torch
from helpers import two_microphones, write
from layers import SPATIAL, build, every_name, named, noise

from benchmarks.training_costs import DAMPED
from torch_hpss import create, load
from torch_hpss.ops.resampling import resample

RATE = 8000


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """(part, item, microphone, time): one recording resampled from a lower rate, and one through MP3."""
    folder, parts = tmp_path_factory.mktemp("mp3"), two_microphones(3.0, RATE)
    resampled = resample(two_microphones(3.0, RATE * 3 // 4), RATE * 3 // 4, RATE)
    coded = [load(write(folder / f"{n}.mp3", x, RATE, compression_level=0.9))[0] for n, x in enumerate(parts)]
    return torch.stack([resampled, torch.stack(coded)[..., : 3 * RATE]], 1)


def errors(layer, x, images):
    """The norm of each item's error, so that a fixed mask has a gradient of norm 1 at most."""
    return (layer(x).percussive - images[1]).flatten(1).norm(dim=1)


def gradient(layer, images):
    x = images.sum(0).requires_grad_()
    return torch.autograd.grad(errors(layer, x, images).sum(), x)[0]


@every_name
def test_a_small_step_lowers_the_loss(name, images):
    """The demo song's notes are so clean that the loss bends sharply. `test_real_songs` takes longer steps."""
    layer, x = named(name, sample_rate=RATE), images.sum(0)
    slope = gradient(layer, images)
    sizes = slope.flatten(1).norm(dim=1)
    assert sizes.max() < 1000
    step = slope * (1e-5 * x.flatten(1).norm(dim=1) / sizes)[:, None, None]
    with torch.no_grad():
        assert (errors(layer, x - step, images) < errors(layer, x, images)).all()


@pytest.mark.parametrize("name", [*DAMPED, "live"])
def test_the_exact_gradient_is_an_option_and_changes_no_result(name):
    """Against a central difference, on noise with a quiet stretch and a quiet top band."""
    spectrum = torch.fft.rfft(noise(dtype=torch.float64))
    spectrum[:, 1000:] *= 1e-3
    x = torch.fft.irfft(spectrum) * torch.where(torch.arange(3000) < 1200, 1e-3, 1)
    direction, weights = torch.randn(2, *x.shape, dtype=torch.float64)
    exact, damped = (build(name, exact_gradient=flag).double() for flag in (True, False))
    expected = ((exact(x + 1e-10 * direction).harmonic - exact(x - 1e-10 * direction).harmonic) * weights).sum() / 2e-10
    results = [layer(x.requires_grad_()).harmonic for layer in (exact, damped)]
    slopes = [(torch.autograd.grad(y, x, weights)[0] * direction).sum().item() for y in results]
    assert torch.equal(*results)
    assert slopes[0] == pytest.approx(expected.item(), rel=1e-3)
    assert slopes[1] != pytest.approx(expected.item(), rel=1e-2)


@pytest.mark.parametrize("name", ["ilrma", "tfmbss"])
def test_the_exact_gradient_goes_through_every_iteration(name):
    x = noise(length=600).requires_grad_()

    def slope(**options):
        return torch.autograd.grad(build(name, n_iter=52, **options)(x).harmonic.square().sum(), x)[0]

    assert torch.equal(whole := slope(exact_gradient=True), slope(exact_gradient=True, grad_steps=52))
    assert not torch.equal(whole, slope(exact_gradient=True, grad_steps=20))


@pytest.mark.parametrize("name", SPATIAL)
def test_a_small_filter_in_front_learns(name, images):
    """One for each microphone. They start too loud and too dull, and should do nearly as well as none at all."""
    images, layer = images[:, :1, :, : 2 * RATE], create(name, sample_rate=RATE)
    x, taps = images.sum(0), torch.tensor([[[0.3, 1.5, 0.6]], [[0.5, 1.4, 0.4]]], requires_grad=True)
    optimiser, losses = torch.optim.Adam([taps], 0.08), []
    for _ in range(7):
        loss = errors(layer, torch.conv1d(x, taps, padding="same", groups=2), images).sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    unfiltered = errors(layer, x, images).item()
    assert min(losses) - unfiltered < 0.25 * (losses[0] - unfiltered) > 0
