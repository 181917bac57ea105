"""What needs a real GPU. `pytest tests/gpu` needs only pytest, NumPy and what the layers need."""

import pytest
import torch
from formulas import assert_formulas_agree, assert_gradients_agree, assert_medians_agree
from helpers import assert_near
from layers import build, every_name, noise

from torch_hpss import MedianHPSS, bss_eval
from torch_hpss.doctor.comparing import findings, reference
from torch_hpss.doctor.stages import accuracy
from torch_hpss.runs.courier import Courier

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


def test_the_kernels_equal_their_tensor_forms():
    for size in (2, 9, 31, 127):
        assert_medians_agree(size, [(1, 1, 1), (2, 3, 40), (2, 600, 230)], "cuda")
    assert_formulas_agree([(1,), (3, 7), (2, 1, 3, 17, 5), (2, 300, 400)], "cuda")
    assert_gradients_agree([(3, 7), (2, 1, 3, 17, 5), (2, 300, 400)], "cuda")


@every_name
def test_float32_meets_doctors_bounds_with_tf32_off_and_on(name):
    accuracy.check(name, "padding", torch.device("cuda"), figures := {})
    assert len(figures) == 4


@every_name
def test_float64_equals_the_cpu(name):
    layer, x = build(name).double(), noise(2, dtype=torch.float64)
    expected = reference(layer, x, [3000, 2000])
    for key, found in findings(layer.cuda(), x.cuda(), [3000, 2000]).items():
        assert_near(found.cpu(), expected[key], 1e-6)


def test_bss_eval_equals_the_cpu():
    references = torch.randn(3, 2, 2, 9000)
    estimates = references + 0.3 * references.roll(1, -3).roll(5, -1) + 0.1 * torch.randn_like(references)
    found, expected = (bss_eval(references.to(x), estimates.to(x), sample_rate=2000) for x in ("cuda", "cpu"))
    assert_near(torch.stack(found).cpu(), torch.stack(expected))


@pytest.mark.parametrize(("options", "fetched"), [({}, 1), ({"margin": 2.0}, 2)])
def test_the_courier_brings_each_song_its_own_parts(options, fetched):
    layer, songs, courier = MedianHPSS(**options), torch.randn(8, 2, 2**21), Courier(torch.device("cuda"))
    parcels = [courier.run(layer, song, slice(5, -5)) for song in songs]
    for song, parcel in zip(songs, parcels):
        assert torch.equal(torch.stack(parcel.open()), torch.stack(layer(song.cuda()))[..., 5:-5].cpu())
        assert len(parcel.fetched.result()) == fetched
