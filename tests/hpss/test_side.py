"""Stereo in one pass, from version 3 of `neural` on."""

from functools import partial

import pytest
import torch
from helpers import RATE, assert_near, sdr, song
from layers import LOW_RATE, build, noise

from torch_hpss import NeuralHPSS, functional, separate_in_chunks
from torch_hpss.datasets.demo import demo_song
from torch_hpss.hpss.neural.side import SideNetwork, in_one_pass


def layer(rate=RATE, stereo=True):
    return NeuralHPSS(sample_rate=rate, stereo=stereo)


def band(drums=(1.0, 1.0), rate=RATE, seconds=3.0):
    """(part, channel, time): a tune in the middle, another on the right, and drums with these gains."""
    first, second = (demo_song(rate, seconds, transpose) for transpose in (0, 5))
    tunes = first.harmonic + torch.tensor([[0.0], [0.7]]) * second.harmonic.roll(999)
    return torch.stack([tunes, torch.tensor(drums)[:, None] * first.percussive])


def test_the_first_network_hears_one_channel_of_a_pair():
    heard, stereo = [], layer()
    stereo.network.register_forward_hook(lambda _, inputs, __: heard.append(len(inputs[0])))
    stereo(band().sum(0).expand(3, -1, -1))
    assert heard == [3]


@pytest.mark.parametrize("gains", [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0)])
def test_equal_or_opposite_channels_get_the_result_of_one(gains):
    gains, x = torch.tensor(gains)[:, None], song(2.0)
    assert_near(layer()(gains * x).percussive, gains * layer(stereo=False)(gains[0] * x).percussive * gains[0])


def test_swapping_the_channels_swaps_the_results():
    x = band((1.0, 0.6)).sum(0)
    assert_near(layer()(x.flip(0)).percussive, layer()(x).percussive.flip(0))


def test_a_pair_gains_on_an_untrained_side_network():
    parts, stereo = band((1.0, 0.7), 16000), layer(16000)
    spectrogram, mono = stereo.stft.forward(parts.sum(0)), partial(functional.neural_hpss, sample_rate=16000)
    untrained = in_one_pass(spectrogram, lambda mid: mono(mid).percussive, SideNetwork()).detach()
    least = sdr(parts[1], stereo.stft.inverse(untrained, parts.shape[-1])) + 0.2
    assert sdr(parts[1], stereo(parts.sum(0)).percussive) > least


def test_an_untrained_network_finds_the_pans_by_least_squares():
    """Given the true parts of the mid, that is all that there is to find."""
    generator, pans = torch.Generator().manual_seed(0), torch.tensor([[1.3, 0.7], [0.8, 1.2]])[..., None, None]
    harmonic, percussive = torch.randn(2, 1, 1025, 200, dtype=torch.complex64, generator=generator)
    found = in_one_pass(pans[0] * harmonic + pans[1] * percussive, lambda _: percussive, SideNetwork())
    assert sdr(torch.view_as_real(pans[1] * percussive), torch.view_as_real(found.detach())) > 35


def test_a_part_that_is_absent_stays_absent():
    harmonic, percussive = band((1.0, 0.3), 16000)
    assert layer(16000)(harmonic).percussive.norm() < 0.03 * harmonic.norm()
    assert layer(16000)(percussive).harmonic.norm() < 0.1 * percussive.norm()


def test_chunks_and_pieces_have_no_seams(monkeypatch):
    stereo, x = layer(LOW_RATE), band((1.0, 0.5), LOW_RATE, 20.0).sum(0)
    x[1, 15 * LOW_RATE :] = -x[0, 15 * LOW_RATE :]
    assert_near(separate_in_chunks(stereo, x, chunk_size=x.shape[1] // 2).percussive, stereo(x).percussive, 1e-4)
    expected = stereo(x := torch.stack([x.repeat(1, 4), x.flip(0).repeat(1, 4)])).percussive
    monkeypatch.setattr(NeuralHPSS, "piece_bins", 1)
    assert_near(stereo(x).percussive, expected, 1e-4)


def test_the_gradient_is_that_of_finite_differences():
    stereo = build("neural", stereo=True)
    x, direction, weights = noise(3, length=1500, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(stereo(x.requires_grad_()).percussive, x, weights)
    with torch.no_grad():
        change = (stereo(x + 1e-7 * direction).percussive - stereo(x - 1e-7 * direction).percussive) / 2e-7
    assert (gradient * direction).sum().item() == pytest.approx((change * weights).sum().item(), rel=1e-4)


def test_silence_and_a_dead_channel_give_finite_gradients():
    x = song(1.0)
    batch = torch.stack([torch.stack(pair) for pair in ((0 * x, 0 * x), (x, 0 * x), (x, x), (x, -x))]).requires_grad_()
    percussive = layer()(batch).percussive
    assert torch.autograd.grad(percussive.abs().sum(), batch)[0].isfinite().all()
    assert percussive[1, 1].norm() < 1e-5 * percussive[1, 0].norm()
