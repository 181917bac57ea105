"""`neural`, beyond the properties that every layer has."""

import pytest
import torch
from helpers import RATE, assert_near, sdr, song

from torch_hpss import HPSSError, NeuralHPSS, create, functional
from torch_hpss.datasets.demo import demo_song
from torch_hpss.hpss.neural.features import Bands, describe
from torch_hpss.hpss.neural.network import Network
from torch_hpss.networks.blocks import BandBlock, random_values
from torch_hpss.ops.parameters import start_from


def test_weights_are_frozen_unless_asked_and_are_in_the_state_dict():
    def trainable(**options):
        return {name for name, parameter in NeuralHPSS(**options).named_parameters() if parameter.requires_grad}

    assert trainable() == set()
    assert trainable(learnable=True) == {"settings.weight", "settings.power"}
    assert trainable(frozen=False) == set(NeuralHPSS().state_dict())
    other, layer = NeuralHPSS(sample_rate=RATE), NeuralHPSS(sample_rate=RATE)
    other.network = Network(seed=5).requires_grad_(False)
    layer.load_state_dict(other.state_dict())
    assert torch.equal(layer(song()).harmonic, other(song()).harmonic)


def test_building_it_leaves_the_random_generator_alone_and_works_on_the_meta_device():
    state = torch.get_rng_state()
    with torch.device("meta"):
        layer = NeuralHPSS(sample_rate=RATE)
    layer.to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer(song()).harmonic, NeuralHPSS(sample_rate=RATE, version=3)(song()).harmonic)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(HPSSError, match="version must be a whole number from 1 to 3"):
        NeuralHPSS(version=4)


def test_weight_and_power_act_on_the_odds():
    def odds(**options):  # above the bins that have a filter
        return NeuralHPSS(sample_rate=RATE, **options).masks(song().double()).percussive[32:].logit()

    moderate = odds().abs() < 5
    assert_near(odds(weight=3, power=2)[moderate], 2 * (odds() + torch.tensor(3.0).log())[moderate], 1e-6)


def test_the_context_is_finite_and_as_stated():
    layer = NeuralHPSS(sample_rate=2000).double()
    x = torch.randn(4 * layer.context, dtype=torch.float64, requires_grad=True)
    middle = 2 * layer.context + 7
    reached = torch.autograd.grad(layer(x).harmonic[middle], x)[0].nonzero() - middle
    assert 0.9 * layer.context < reached.abs().max() <= layer.context


def test_the_features_tell_a_tone_from_a_click():
    layer, time = NeuralHPSS(), torch.arange(44100, dtype=torch.float64)
    tone, click = torch.sin(2 * torch.pi * 20.25 / 2048 * time), (time == 40 * 512 + 256).double()
    spectra = layer.stft.forward(torch.stack([tone, click])).mT[..., :1024]
    features = describe(spectra, Bands(spectra.real), None, True)[0][:, 40, 20] / 1.5
    place, frequency, change = (torch.complex(features[:, n], features[:, n + 1]) for n in (7, 11, 13))
    # A click 1,280 samples into the window; a tone a quarter of a bin high, over a hop of a quarter window.
    assert_near(place[1], torch.exp(torch.tensor(-2j * torch.pi * 1280 / 2048)), 1e-3)
    assert_near(frequency[0], torch.exp(torch.tensor(2j * torch.pi / 16)), 1e-3)
    assert_near(change[0], torch.tensor(1 + 0j), 1e-3)


def test_the_functional_form_gives_the_layers_results():
    layer, x = NeuralHPSS(sample_rate=RATE, weight=2), torch.stack([song(), song(transpose=3)])
    spectrogram, options = layer.stft.forward(x), {"sample_rate": RATE, "weight": 2}
    parts = functional.neural_hpss(spectrogram, **options)
    assert_near(torch.stack(parts), torch.stack(layer.spectrograms(x)))
    assert_near(layer.stft.inverse(parts.percussive, x.shape[-1]), layer(x).percussive)
    masks = functional.neural_hpss(spectrogram, model=layer, weight=2, mask=True)
    assert_near(torch.stack(masks), torch.stack(layer.masks(x)), 1e-3)
    assert_near(masks.percussive * (parts.harmonic.abs() + parts.percussive.abs()), parts.percussive.abs())
    with pytest.raises(HPSSError, match=r"window of 360 samples.*needs about 2048"):
        functional.neural_hpss(spectrogram)


def test_the_functional_form_separates_magnitudes():
    stems, stft = demo_song(44100, 3.0), NeuralHPSS().stft
    magnitudes, truth = stft.forward(stems.mixture).abs(), stft.forward(stems.percussive).abs()
    parts = functional.neural_hpss(magnitudes)
    assert_near(sum(parts), magnitudes)
    assert sdr(truth, parts.percussive) > sdr(truth, functional.median_hpss(magnitudes).percussive)


@pytest.mark.parametrize("rate", [8000, 16000, 48000, 192000])
def test_it_separates_at_any_rate(rate):
    stems = demo_song(rate, 3.0)
    percussive = create("neural", sample_rate=rate)(stems.mixture).percussive
    assert sdr(stems.percussive, percussive) > sdr(stems.percussive, stems.mixture / 4) + 6


@pytest.mark.filterwarnings("ignore")
def test_it_exports():
    layer = NeuralHPSS(sample_rate=RATE)
    exported = torch.export.export(layer, (song(0.5),), strict=False).module()
    assert_near(exported(song(0.5, transpose=2))[0], layer(song(0.5, transpose=2)).harmonic)


def test_clips_of_many_lengths_share_a_few_shapes_of_convolution(monkeypatch):
    """torch keeps code for each shape, so with one for each length, memory would grow from clip to clip."""
    shapes, convolution = set(), torch.nn.functional.conv2d
    monkeypatch.setattr(
        torch.nn.functional, "conv2d", lambda x, *a, **k: shapes.add(x.shape) or convolution(x, *a, **k)
    )
    layer = BandBlock(4, 2)
    start_from(layer, random_values(layer, 0), pretrained=False)
    for frames in range(256, 1024, 5):
        x = torch.randn(1, 4, frames, 3)
        weight, bias = layer.convolution.weight, layer.convolution.bias
        expected = convolution(x, weight, bias, padding=(2, 1), dilation=(2, 1))
        assert_near(layer.convolution(x).detach(), expected.detach(), 1e-5)
    assert len(shapes) <= 33
