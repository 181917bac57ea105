"""What version 2 of `neural` adds: the refiner and its parts, and stereo."""

import pytest
import torch
from helpers import RATE, assert_near, sdr, song
from layers import LOW_RATE, noise
from torch.nn.functional import pad

from torch_hpss import HPSSError, HPSSFeatures, NeuralHPSS, create, functional, separate_in_chunks
from torch_hpss.datasets.demo import demo_song
from torch_hpss.hpss.neural.estimate import corrected, first_estimate, refined
from torch_hpss.hpss.neural.refiner.low_band import BAND_STARTS, low_spectrogram, low_waveform
from torch_hpss.hpss.neural.refiner.network import Refiner, what_is_heard
from torch_hpss.hpss.neural.refiner.repeats import repeats
from torch_hpss.hpss.resampled import at_rate
from torch_hpss.ops.stft import STFT


def repeats_in_loops(parts):
    """Non-local means of (part, time), as its equations have it."""
    length, window = parts.shape[-1], torch.hann_window(128, dtype=parts.dtype)
    stretches = pad(parts, (64, 192)).unfold(-1, 128, 1)  # the n-th is centred on sample n
    energies, result = stretches.square() @ window, parts.new_zeros(2, 2, length + 256)
    for centre in range(0, length + 64, 64):
        others = [place for place in range(length) if 128 <= abs(place - centre) <= 2048]
        for part in range(2):
            own = energies[part, centre] + 1e-3 * energies[:, centre].sum()
            likeness = 2 * (stretches[part, others] * window) @ stretches[part, centre] / (own + energies[part, others])
            result[part, :, centre : centre + 128] += (20 * likeness).softmax(0) @ stretches[:, others] * window
    return result.flatten(0, 1)[:, 64 : 64 + length]


@pytest.mark.parametrize("length", [100, 448, 2999])
def test_repeats_equal_their_equations(length):
    parts = noise(length=length)
    expected = repeats_in_loops(parts.double())
    assert_near(repeats(parts[None])[0], expected, 1e-4)
    padded = repeats(pad(parts, (0, 700)).double().expand(2, -1, -1), torch.tensor([length, 5])[:, None, None])
    assert_near(padded[0], pad(expected, (0, 700)), 1e-9)


def test_the_mean_of_a_kicks_repeats_has_less_of_what_leaked_into_each():
    time = torch.arange(4096) / 689
    kicks = torch.sin(2 * torch.pi * 70 * (time % 0.5)) * torch.exp(-(time % 0.5) / 0.05)
    bass = torch.sin(2 * torch.pi * 55.3 * time)
    parts = torch.stack([0.92 * bass, kicks + 0.08 * bass])
    errors = [(x - kicks)[time % 0.5 < 0.08].square().sum() for x in (parts[1], repeats(parts[None])[0, 3])]
    assert errors[1] < 0.7 * errors[0]


def test_the_low_band_is_the_waveform_at_a_lower_rate_and_envelopes_are_mean_squares():
    steps = torch.arange(2**15, dtype=torch.float64)
    bass, treble = (torch.sin(2 * torch.pi * place / 2048 * steps) for place in (4.3, BAND_STARTS[6] + 30.2))
    spectrogram = STFT(2048).forward(bass + 3 * treble)[None]
    assert_near(low_waveform(spectrogram)[0, 64:900], bass[::32][64:900], 1e-3)
    assert_near(low_spectrogram(low_waveform(spectrogram))[..., :32, 8:-8], spectrogram[..., :32, 8:-8], 1e-3)
    mask = torch.full_like(spectrogram.real, 0.25)
    expected = torch.tensor([[0.75**2], [0.25**2]]) * torch.tensor([0.5, 0, 0, 0, 0, 0, 4.5, 0, 0])
    assert_near(what_is_heard(spectrogram, mask, 0 * spectrogram[:, :32]).envelopes[0, ..., 30], expected, 1e-3)


def test_an_untrained_refiner_changes_next_to_nothing():
    layer = NeuralHPSS(sample_rate=RATE)
    first = first_estimate(spectrogram := layer.stft.forward(song()), layer.network)
    after = refined(spectrogram, *first, Refiner().requires_grad_(False))
    assert_near(corrected(spectrogram, *after), corrected(spectrogram, *first), 0.01)


def test_chunks_have_no_seams():
    layer, x = NeuralHPSS(sample_rate=LOW_RATE), song(20.0, LOW_RATE)
    assert_near(separate_in_chunks(layer, x, chunk_size=len(x) // 2).percussive, layer(x).percussive, 1e-4)


def test_weight_acts_on_the_low_band_too():
    x = song().double()
    neutral, nearly, light, heavy = (
        NeuralHPSS(sample_rate=RATE, weight=weight)(x).percussive for weight in (1, 1 + 1e-9, 1e-15, 1e15)
    )
    assert_near(nearly, neutral, 1e-7)
    assert light.abs().max() < 1e-3 * x.abs().max()
    assert_near(heavy, x, 1e-2)


def pair():
    """(part, channel, time): drums in the middle, and another tune on each side."""
    left, right = (demo_song(RATE, 2.0, transpose) for transpose in (0, 5))
    tunes = torch.cat([left.harmonic, 0.3 * right.harmonic.roll(999)])
    return torch.stack([tunes + 1e-3 * noise(length=2 * RATE), left.percussive.expand(2, -1)])


def test_stereo_is_the_mean_of_left_and_right_and_of_mid_and_side():
    alone, together = (NeuralHPSS(sample_rate=RATE, version=2, stereo=stereo) for stereo in (False, True))
    x = pair().sum(0)
    turn = torch.tensor([[1.0, 1.0], [1.0, -1.0]]) / 2**0.5
    expected = (alone(x).percussive + turn @ alone(turn @ x).percussive) / 2
    assert_near((parts := together(x)).percussive, expected)
    assert_near(sum(parts), x, 1e-6)
    assert 10 < sdr(expected, alone(x).percussive) < 60
    assert_near(together(x[:1].expand(2, -1)).percussive[1], alone(x[0]).percussive)


def test_two_rows_are_a_pair_only_on_request():
    x, layer = pair().sum(0), NeuralHPSS(sample_rate=RATE)
    assert_near(layer(x).percussive[1], layer(x[1]).percussive, 1e-5)
    for wrong in (x[0], x[:, None], x.repeat(2, 1)):
        with pytest.raises(HPSSError, match=r"stereo=True, waveform must be \(\.\.\., 2, time\), got"):
            NeuralHPSS(sample_rate=RATE, stereo=True)(wrong)
    with pytest.raises(HPSSError, match="needs a complex spectrogram"):
        functional.neural_hpss(layer.stft.forward(x).abs(), sample_rate=RATE, stereo=True)
    with pytest.raises(HPSSError, match="single-channel"):
        create("array", sample_rate=RATE, guide=NeuralHPSS(sample_rate=RATE, stereo=True))


@pytest.mark.parametrize("rate", [RATE, 6000])
def test_pairs_in_a_padded_batch_are_independent_and_have_gradients(rate):
    layer, x = at_rate(NeuralHPSS(sample_rate=RATE, stereo=True), rate), pair().sum(0)[:, :6000]
    batch = torch.stack([x, 100 * x.flip(0), torch.nan * x]).requires_grad_()
    found = layer(batch, [6000, 4321, 6000]).percussive
    assert_near(found[1, :, :4321].detach(), layer(100 * x.flip(0)[:, :4321]).percussive)
    assert torch.autograd.grad(found[:2].square().sum(), batch)[0][:2].isfinite().all()


def test_every_level_of_a_stereo_layer_agrees():
    layer, x = NeuralHPSS(sample_rate=RATE, stereo=True), pair().sum(0) * torch.tensor([[1], [0.1]])
    parts, spectrogram = layer.spectrograms(x), layer.stft.forward(x)
    assert_near(layer.stft.inverse(parts.percussive, x.shape[-1]), layer(x).percussive)
    assert_near(functional.neural_hpss(spectrogram, sample_rate=RATE, stereo=True).percussive, parts.percussive)
    assert_near(layer.masks(x).percussive * (parts.harmonic.abs() + parts.percussive.abs()), parts.percussive.abs())
    assert HPSSFeatures(layer)(x[None]).shape == (1, 2, 2, *spectrogram.shape[1:])
