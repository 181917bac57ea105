"""`bss_eval` against museval, and its solver against a dense one."""

import numpy as np
import pytest
import torch
from helpers import assert_near
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.bss_eval import below, by_museval, in_16_bits, masked, stereo_stems
from benchmarks.layer_costs import Traffic
from torch_hpss import HPSSError, bss_eval
from torch_hpss.datasets.songs import find_songs
from torch_hpss.evaluation.bss_eval import Correlations
from torch_hpss.evaluation.toeplitz import least_squares_filters


@pytest.fixture(params=["by lags", "at once"])
def _each_solver(request, monkeypatch):
    """A CPU's, and a GPU's."""
    monkeypatch.setattr("torch_hpss.evaluation.toeplitz.is_solved_at_once", lambda _: request.param == "at once")


each_solver = pytest.mark.usefixtures("_each_solver")


def ours(references, estimates, rate):
    return torch.stack(bss_eval(references, estimates, sample_rate=rate))


def noisy_sources(*shape):
    references = torch.randn(shape) + torch.randn(shape).cumsum(-1) / 30
    leaks = 0.3 * references.roll(1, -3).roll(5, -1) + 0.2 * references.flip(-2).roll(40, -1)
    return references, references + leaks + 0.1 * torch.randn(shape)


@pytest.mark.parametrize("shape", [(2, 1, 9500), (3, 1, 20000), (2, 2, 9000), (1, 3, 8000), (2, 1, 1700)], ids=str)
def test_it_equals_museval_with_its_silent_windows(shape):
    references, estimates = noisy_sources(*shape)
    references[0, :, 2000:4000] = estimates[-1, :, 6000:8500] = 0
    found, expected = ours(references, estimates, 2000), by_museval(references, estimates, 2000)
    kept = [0, 1, 3] if shape[0] == 1 else [0, 1, 2, 3]  # a lone source has no interference, but for rounding
    np.testing.assert_allclose(found[kept], expected[kept], atol=1e-3, equal_nan=True)
    assert found.isnan().sum(-1).unique().tolist() == [2 if shape[-1] > 2000 else 0]


@each_solver
def test_real_stereo_stems_with_a_codecs_low_pass():
    references = stereo_stems()
    estimates = masked(references)
    np.testing.assert_allclose(ours(references, estimates, 44100), by_museval(references, estimates, 44100), atol=0.1)


@pytest.fixture(scope="module")
def stems(data):
    """Of a real song: the bass, and the drums."""
    song = find_songs(data / "songs")[0].load()
    return torch.stack([song.stems["bass"], song.stems["drums"]])[..., : 6 * 44100]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.repeat(1, 2, 1),
        lambda x: torch.cat([x, 0 * x], 1),
        lambda x: in_16_bits(torch.stack([below(x[0], 5000), x[1]])),
        lambda x: in_16_bits(below(x, 16000)),
    ],
    ids=["mono", "mono as stereo", "a silent channel", "a bass under 5 kHz", "a low-pass"],
)
@each_solver
def test_nearly_singular_real_stems(stems, change):
    references = change(stems)
    estimates = masked(references)
    np.testing.assert_allclose(ours(references, estimates, 44100), by_museval(references, estimates, 44100), atol=0.01)


def test_a_panned_mono_stem_scores_as_the_mono_one_where_museval_fits_rounding_errors(stems):
    estimates, pan = masked(stems), torch.tensor([[0.8], [0.3]])
    assert_near(ours(stems * pan, estimates * pan, 44100), ours(stems, estimates, 44100))


@pytest.mark.parametrize("kind", ["empty bands", "a tone", "a delayed copy", "twins", "shorter than the filters"])
@each_solver
def test_singular_references_give_finite_figures(kind):
    noise = torch.randn(2, 1, 30000)
    references = {
        "empty bands": below(noise, 3000),
        "a tone": torch.stack([noise[0], torch.sin(torch.arange(30000.0))[None]]),
        "a delayed copy": torch.cat([torch.nn.functional.pad(noise, pads) for pads in ((3, 0), (0, 3))], 1),
        "twins": noise[[0, 0]],
        "shorter than the filters": noise[..., :300],
    }[kind]
    found = ours(references, references + 0.1 * references.std() * torch.randn_like(references), 10000)
    assert found[[0, 1, 3]].isfinite().all()
    assert not found.isnan().any()
    assert (found[0] - 20).abs().max() < 3


def test_a_stem_that_is_silent_throughout_leaves_its_own_item_without_figures():
    references, estimates = noisy_sources(2, 3, 1, 6000)
    references[0, 1] = 0
    found = ours(references, estimates, 2000)
    assert found[:, 0].isnan().all()
    assert_near(found[:, 1], ours(references[1], estimates[1], 2000))


def test_batch_axes_levels_and_types():
    references, estimates = noisy_sources(2, 1, 2, 1, 5000)
    expected, levels = ours(references[1, 0], estimates[1, 0], 2000), torch.tensor([1e25, 1e-25]).view(2, 1, 1, 1, 1)
    found = bss_eval((references * levels).requires_grad_(), estimates * levels, sample_rate=2000)
    assert (found.sar.shape, found.sar.dtype, found.sar.requires_grad) == ((2, 1, 2, 2), torch.float32, False)
    assert_near(torch.stack(found)[:, 1, 0], expected)
    assert_near(ours(references[1, 0].half(), estimates[1, 0].double(), 2000), expected, 1e-3)
    assert ours(references[:0], estimates[:0], 2000).shape == (4, 0, 1, 2, 2)


def test_correlations_do_not_depend_on_how_the_song_is_cut():
    references, estimates = noisy_sources(2, 2, 2, 20000)
    whole, pieces = Correlations(), Correlations()
    whole.add(references, estimates)
    for pair in zip(*(x.split([100, 1, 8000, 511, 7680, 3708], -1) for x in (references, estimates))):
        pieces.add(*pair)
    for found, expected in zip(pieces.filters(), whole.filters()):
        assert_near(found, expected, 1e-8)


@each_solver
def test_the_solver_equals_least_squares_on_delayed_copies():
    inputs, targets, lags = torch.randn(3, 200).double().cumsum(-1), torch.randn(2, 200).double(), 7
    delayed = torch.stack([torch.nn.functional.pad(inputs, (lag, lags - 1 - lag)) for lag in range(lags)])
    padded = torch.nn.functional.pad(targets, (0, lags - 1))
    expected = torch.linalg.lstsq(delayed.flatten(0, 1).T, padded.T).solution.view(lags, 3, 2)
    assert_near(least_squares_filters((delayed @ delayed[0].T)[None], (delayed @ padded.T)[None])[0], expected, 1e-9)


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_it_stays_on_a_device_whose_values_cannot_be_read(device, monkeypatch):
    monkeypatch.setattr("torch_hpss.evaluation.bss_eval.TAPS", 8)
    with FakeTensorMode():
        try:
            x = torch.empty(4, 2, 2, 5000, device=device)[:3]
        except RuntimeError:
            pytest.skip("this torch needs a driver to index a fake CUDA tensor")
        found = bss_eval(x, x, sample_rate=2000)
    assert {(part.device.type, part.shape) for part in found} == {(device, (3, 2, 2))}


def test_a_gpu_takes_few_calls():
    x = torch.empty(4, 2, 30 * 44100, device="meta")
    with Traffic() as traffic:
        bss_eval(x, x, sample_rate=44100)
    assert 50 < traffic.launches < 300


@pytest.mark.parametrize(
    ("references", "estimates", "cause"),
    [
        (torch.ones(2, 900), torch.ones(2, 900), "source, channel, time"),
        (torch.ones(2, 1, 900), torch.ones(2, 1, 901), "one shape"),
        (torch.ones(2, 900, 2), torch.ones(2, 900, 2), r"needs `\.mT`"),
        (np.ones((2, 1, 900)), torch.ones(2, 1, 900), "references"),
        (torch.ones(2, 1, 900), torch.full((2, 1, 900), torch.nan), "estimates holds NaN"),
        (torch.ones(2, 1, 0), torch.ones(2, 1, 0), "references"),
    ],
)
def test_bad_input_is_named(references, estimates, cause):
    with pytest.raises(HPSSError, match=cause):
        bss_eval(references, estimates, sample_rate=2000)
