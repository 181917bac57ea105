"""`wrap`, and layers at another rate than their own."""

import copy
import pickle

import pytest
import torch
from helpers import RATE, assert_near, sdr, song, two_microphones
from scipy.signal import resample_poly
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_hpss import HPSSError, create, export_onnx, separate_in_chunks, wrap
from torch_hpss.hpss.resampled import at_rate

FOUR = ["vocals", "drums", "bass", "other"]


class Stereo(nn.Module):
    """Four sources, each a short filter over both channels. It notes the shapes that it hears."""

    def __init__(self):
        super().__init__()
        self.filters, self.heard = nn.Conv1d(2, 8, 9, padding=4, bias=False), []

    def forward(self, x):
        self.heard.append(tuple(x.shape))
        return self.filters(x).unflatten(1, (4, 2)).tanh()


def quarter(x):
    return 0.75 * x, 0.25 * x


def test_sources_are_summed_by_their_names_at_the_inputs_own_level():
    model, x = Stereo(), 3 * torch.randn(5, 2, 900)
    sources = model(x).detach()
    for names, drums in ((FOUR, sources[:, 1]), (["Kick", "no_drums", "HiHat", "bass"], sources[:, ::2].sum(1))):
        parts = wrap(model, sample_rate=RATE, channels=2, sources=names)(x)
        assert_near(torch.stack(parts).detach(), torch.stack([x - drums, drums]), 1e-6)
    parts = wrap(model, sample_rate=RATE, sources=FOUR, residual=True)(x)
    assert_near(parts.harmonic.detach(), sources.sum(1) - sources[:, 1], 1e-6)
    assert_near(sum(parts).detach(), x, 1e-6)


@pytest.mark.parametrize("shape", [(900,), (1, 900), (3, 900), (2, 1, 900), (2, 6, 900)])
def test_any_other_number_of_channels_is_heard_one_by_one(shape):
    model, x = Stereo().requires_grad_(False), torch.randn(shape)
    expected = [model(row.expand(1, 2, -1))[0, 1].mean(0) for row in x.view(-1, 900)]
    percussive = wrap(model, sample_rate=RATE, channels=2, sources=FOUR)(x).percussive
    assert_near(percussive, torch.stack(expected).view(shape), 1e-6)


@pytest.mark.parametrize("length", [1, 1999, 2001, 8000, 8001, 14000, 30011])
def test_long_audio_goes_in_bounded_chunks_with_no_seams_and_gradients_pass(length):
    model, x = Stereo(), torch.randn(2, length, requires_grad=True)
    percussive = wrap(model, sample_rate=RATE, sources=FOUR, chunk_seconds=1)(x).percussive
    assert max(shape[-1] for shape in model.heard) == min(length, RATE)
    results = [
        [drums.detach(), *torch.autograd.grad(drums.square().sum(), [x, model.filters.weight])]
        for drums in (percussive, model(x[None])[0, 1])
    ]
    for actual, expected in zip(*results):
        assert_near(actual, expected, 1e-4)


def test_a_model_whose_result_depends_on_all_of_a_chunk_is_faded_and_cut_alike_everywhere():
    layer = wrap(lambda x: (x, x.mean(-1, keepdim=True).expand_as(x)), sample_rate=RATE, chunk_seconds=0.5)
    ramp = torch.linspace(0, 1, 40000)
    assert layer(ramp).percussive.diff().abs().max() < 1e-3
    for at_any_rate in (layer, at_rate(layer, 11025)):
        assert_near(separate_in_chunks(at_any_rate, ramp, chunk_size=7000).percussive, at_any_rate(ramp).percussive)


@pytest.mark.parametrize("rate", [4000, 11025, 22050])
def test_the_model_hears_its_own_rate(rate):
    heard, time = [], torch.arange(rate) / rate
    layer = wrap(lambda x: heard.append(x) or quarter(x), sample_rate=RATE, input_rate=rate)
    low, high = torch.sin(2 * torch.pi * 440 * time), torch.sin(2 * torch.pi * 5000 * time) * (rate > 10000)
    parts = layer((low + high).requires_grad_())
    assert_near(heard[0].detach()[0, 0, 300:-300], resample_poly(low, RATE, rate)[300:-300], 5e-3)
    assert_near(torch.stack(parts).detach()[:, 400:-400], torch.stack([0.75 * low + high, low / 4])[:, 400:-400], 2e-3)
    assert parts.percussive.requires_grad


@pytest.mark.parametrize("name", ["neural", "two-stage"])
def test_our_own_layer_at_another_rate_keeps_its_parts_its_padding_and_its_chunks(name):
    layer, x = at_rate(create(name, sample_rate=4000), 6000), song(6.0, 6000)
    whole, padded = layer(x), layer(torch.stack([x, x]), [len(x), 5001])
    assert_near(sum(whole), x, 1e-5)
    assert_near(torch.stack(padded)[:, 1, :5001], torch.stack(layer(x[:5001])))
    assert_near(torch.stack(separate_in_chunks(layer, x, chunk_size=12000)), torch.stack(whole))


def test_it_is_a_layer_like_the_others():
    layer, x = wrap(Stereo().requires_grad_(False), sample_rate=RATE, sources=FOUR), torch.randn(3, 2, 900)
    expected = layer(x).percussive
    nn.Sequential(layer).apply(lambda module: isinstance(module, nn.Conv1d) and nn.init.normal_(module.weight))
    for other in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other(x).percussive, expected)
    assert [layer(x.to(dtype)).harmonic.dtype for dtype in (torch.half, torch.double)] == [torch.half, torch.double]
    assert not layer(x, [900, 100, 0]).percussive[1:, :, 100:].any()
    assert at_rate(layer, 11025)(x[:0]).harmonic.shape == (0, 2, 900)
    before = x.clone()
    wrap(lambda x: quarter(x.zero_()), sample_rate=RATE)(x)
    assert torch.equal(x, before)
    with FakeTensorMode():
        assert wrap(quarter, sample_rate=RATE, chunk_seconds=0.1)(torch.empty(2, 2000)).harmonic.shape == (2, 2000)


@pytest.mark.parametrize(
    ("output", "sources", "cause"),
    [
        (lambda x: (x, x[..., 1:]), None, r"each real and of shape \(1, 2, 900\), but .* \(1, 2, 899\)"),
        (lambda x: (x, x, x), None, r"must return \(harmonic, percussive\)"),
        (lambda x: x[:, None], None, "give wrap their names"),
        (lambda x: {"drums": x}, FOUR, "returned a dict"),
        (lambda x: torch.stack([x] * 3, 1), FOUR, r"\(1, 4, 2, 900\), but returned float32 of shape \(1, 3, 2, 900\)"),
        (lambda x: (x, x.long()), None, "int64"),
        (lambda x: (x / 0, x), None, "NaN or infinite"),
    ],
)
def test_a_wrong_output_names_the_model_and_what_was_expected(output, sources, cause):
    def my_net(x):
        return output(x)

    with pytest.raises(HPSSError, match=f"the model my_net .*{cause}"):
        wrap(my_net, sample_rate=RATE, sources=sources)(torch.randn(2, 900))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: wrap(Stereo, sample_rate=RATE), "model must be a module or a function"),
        (lambda: wrap(quarter, sample_rate=RATE, sources="drums"), "list of names"),
        (lambda: wrap(quarter, sample_rate=RATE, sources=["vocals", "rest"]), "must name a percussive one"),
        (lambda: create("array", sample_rate=RATE, guide=Stereo()), r"torch_hpss\.wrap; got Stereo"),
        (lambda: create("array", sample_rate=RATE, guide=create("auxiva", sample_rate=RATE)), "single-channel"),
        (lambda: at_rate(create("auxiva", sample_rate=RATE), 16000), "made for 8000 Hz, but the audio is at 16000"),
        (lambda: export_onnx(wrap(quarter, sample_rate=RATE), "x.onnx"), "export the model itself"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(HPSSError, match=cause):
        call()


@pytest.mark.parametrize("name", ["array", "tfmbss-neural"])
def test_a_guide_takes_the_networks_place_and_hears_one_source_at_a_time(name):
    images, network = two_microphones(), create("neural", sample_rate=RATE, version=1)
    x, differences = images.sum(0), []

    def separate(guide=None):
        return create(name, sample_rate=RATE, n_iter=4, guide=guide)(x).percussive

    def stereo(pair):
        differences.append(float(pair.diff(dim=1).abs().max()))
        return network(pair)

    default = separate()
    assert torch.equal(separate(network), default)
    assert_near(separate(wrap(stereo, sample_rate=RATE, channels=2)), default, 1e-3)
    assert set(differences) == {0}
    assert sdr(images[1], separate(create("neural", sample_rate=11025, version=1))) > sdr(images[1], default) - 3
    assert sdr(images[1], separate(wrap(lambda x: network(x)[::-1], sample_rate=RATE))) < sdr(images[1], default) - 5
