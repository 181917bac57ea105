"""Every option does something: to the output, to the gradient, or to what is learnt."""

import inspect

import librosa
import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, song
from layers import LOW_RATE, build, noise

from torch_hpss import HPSSError, HPSSFeatures, LearnedHPSS, MusicHPSS, create, functional
from torch_hpss.datasets.demo import demo_song
from torch_hpss.registry import METHODS

CHANGES = {
    **{"n_fft": 80, "hop_length": 13, "win_length": 64, "window": "hamming", "long_n_fft": 512},
    **{"kernel_size": 5, "long_kernel_size": 5, "kernel_seconds": 0.1, "kernel_hertz": 90, "ranges": 3},
    **{"power": 3.0, "margin": 2.0, "weights": (1.0, 2.0), "weight": 2.0, "gamma": 0.8, "n_iter": 2, "form": "blog"},
    **{"w": 2.0, "mu": 1.0, "mu_final": 5.0, "sigma": 0.6, "norm": "absolute", "mode": "median"},
    **{"lookahead": 2, "history": 2, "channels": 4, "seed": 1, "n_basis": 2, "guide": "median"},
    **{"mask": "exclusive-paper", "mu1": 0.3, "mu2": 0.3, "alpha": 0.5, "smoothing": 0.3, "whiten": False},
}
CHECKED_BELOW = {"sample_rate", "residual", "learnable", "checkpoint", "grad_steps", "callback", "kernel_bins"}
CHECKED_ELSEWHERE = {"version", "frozen", "stereo", "exact_gradient"}
"""In `test_neural` and `test_useful_gradients`."""


def differs(name, base, change):
    x = noise()
    return (build(name, **base)(x).harmonic - build(name, **base | change)(x).harmonic).abs().max() > 1e-4


@pytest.mark.parametrize("name", METHODS)
def test_every_option_changes_the_output(name):
    layer = build(name)
    flipped = {key: not getattr(layer, key) for key in ("project", "reassign") if hasattr(layer, key)}
    other = {"init": ("identity", "hpss"), "mask_input": ("dual", "estimate")}
    flipped |= {key: values[getattr(layer, key) == values[0]] for key, values in other.items() if hasattr(layer, key)}
    own = {"tfmbss-iva": {"threshold": 0.5}, "tfmbss-neural": {"refresh": 1}}
    flipped["mask_options"] = own.get(name, {"hpss": "median", "kernel_size": 3})
    options = set(inspect.signature(METHODS[name].layer).parameters) - CHECKED_BELOW - CHECKED_ELSEWHERE
    if name == "tfmbss-neural":
        flipped["guide"] = build("filter")
    elif name.startswith("tfmbss"):
        options.remove("guide")
        with pytest.raises(HPSSError, match="guide has no effect with this mask"):
            build(name, guide=build("filter"))
    for option in options:
        assert differs(name, {}, {option: (CHANGES | flipped)[option]}), option


@pytest.mark.parametrize(
    ("name", "base", "change"),
    [
        ("streaming", {"mode": "median"}, {"kernel_bins": 5}),
        ("live", {}, {"lookahead": 2}),
        ("live", {"lookahead": 2}, {"lookahead": 0}),
        ("tfmbss", {}, {"mask_options": {"hpss": "iterative"}}),
        ("tfmbss-joint", {}, {"mask_options": {"n_iter": 4}}),
        ("tfmbss-joint", {}, {"mask_options": {"weights": (1, 2)}}),
    ],
)
def test_options_of_a_mode_change_the_output(name, base, change):
    assert differs(name, base, change)


@pytest.mark.parametrize("name", ["iterative", "long-range", "tfmbss", "tfmbss-joint", "auxiva", "ilrma"])
def test_checkpoints_and_truncation_bound_what_backward_keeps(name):
    x = noise(length=1000, dtype=torch.float64).requires_grad_()

    def run(**options):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
            harmonic = build(name, **options)(x).harmonic
        return harmonic.detach(), torch.autograd.grad(harmonic.square().sum(), x)[0], sum(kept)

    plain, checkpointed, cut = run(n_iter=40), run(n_iter=40, checkpoint=True), run(n_iter=40, grad_steps=2)
    assert_near(checkpointed[1], plain[1], 1e-7)
    assert checkpointed[2] < plain[2] / 4
    assert_near(cut[0], plain[0], 1e-7)
    assert cut[1].isfinite().all()
    assert cut[2] == run(n_iter=10, grad_steps=2)[2] < plain[2] / 4


@pytest.mark.parametrize(
    "name", [n for n, m in METHODS.items() if "learnable" in inspect.signature(m.layer).parameters]
)
def test_learnable_settings_start_in_place_get_gradients_and_stay_valid(name):
    layer, x = build(name, learnable=True), noise()
    harmonic = layer(x).harmonic
    assert_near(harmonic.detach(), build(name)(x).harmonic.detach(), 1e-3)
    harmonic.square().sum().backward()
    assert all(p.grad.any() and p.grad.isfinite().all() for p in layer.parameters())
    for wild in (-1e4, -3.0, 50.0):
        for parameter in layer.parameters():
            parameter.data.fill_(wild)
        assert layer.requires_grad_(False)(x).harmonic.isfinite().all()
        for settings in (module for module in layer.modules() if hasattr(module, "spans")):
            for key, span in settings.spans.items():
                values = torch.tensor(settings()[key]) if isinstance(settings()[key], tuple) else settings()[key]
                assert span.low * 0.999 <= values.min() <= values.max() <= span.high * 1.001


def test_one_setting_can_be_learnt_alone():
    assert list(create("median", sample_rate=LOW_RATE, learnable="power").state_dict()) == ["settings.power"]
    with pytest.raises(HPSSError, match="Did you mean 'power'"):
        create("median", sample_rate=LOW_RATE, learnable=["powr"])


@pytest.mark.parametrize("scale", ["magnitude", "log", "mel", "log-mel"])
def test_features_equal_librosa(scale):
    x = song().double()
    expected = np.stack(librosa.decompose.hpss(np.abs(librosa.stft(x.numpy()))))
    options = {"n_mels": 40, "sample_rate": RATE} if "mel" in scale else {}
    expected = librosa.filters.mel(sr=RATE, n_fft=2048, n_mels=40) @ expected if options else expected
    layer, silence = HPSSFeatures(scale=scale, **options), torch.zeros(2, 3000, requires_grad=True)
    assert_near(layer(x), np.log(expected + 1e-5) if "log" in scale else expected, 1e-5)
    assert torch.autograd.grad(layer(silence).sum(), silence)[0].isfinite().all()


def test_the_learned_model_is_small_and_starts_as_music():
    state, x = torch.get_rng_state(), song()
    model = LearnedHPSS(sample_rate=RATE)
    assert torch.equal(state, torch.get_rng_state())
    assert sum(p.numel() for p in LearnedHPSS(channels=72).parameters()) < 200_000
    assert_near(model(x).harmonic.detach(), MusicHPSS(sample_rate=RATE)(x).harmonic, 1e-6)
    spectrogram = model.stft.forward(x)
    twin = functional.learned_hpss(spectrogram, model=model).harmonic.detach()
    assert_near(twin, functional.music_hpss(spectrogram, sample_rate=RATE).harmonic, 1e-6)


def test_the_sdr_loss():
    stems = demo_song(RATE, 1.0)
    targets = (stems.harmonic, stems.percussive)
    assert float(functional.sdr_loss([x / 2 for x in targets], targets)) == pytest.approx(-6.02, abs=0.02)
    assert float(functional.sdr_loss(targets[0], targets[0])) == pytest.approx(-40, abs=0.01)
    spoiled = torch.cat([targets[0] / 2, torch.full((1, 50), torch.nan)], 1)
    padded = torch.nn.functional.pad(targets[0], (0, 50))
    assert float(functional.sdr_loss(spoiled, padded, lengths=[RATE])) == pytest.approx(-6.02, abs=0.02)
    silence = torch.zeros(2, 100, requires_grad=True)
    assert torch.autograd.grad(functional.sdr_loss(silence, 0 * silence.detach()), silence)[0].isfinite().all()
    with pytest.raises(HPSSError, match="one shape"):
        functional.sdr_loss(targets[0], padded)


@pytest.mark.parametrize("name", ["median", "iterative", "long_range", "filter", "streaming"])
def test_decibels_are_not_taken_for_magnitudes(name):
    twin, magnitudes = getattr(functional, f"{name}_hpss"), torch.rand(2, 33, 20) + 0.01
    with pytest.raises(HPSSError, match="not decibels"):
        twin(20 * magnitudes.log10())
    assert twin(magnitudes.to("meta")).harmonic.shape == magnitudes.shape


def test_the_check_for_decibels_does_not_stop_vmap():
    magnitudes = torch.rand(2, 33, 20)
    torch.testing.assert_close(torch.vmap(functional.filter_hpss)(magnitudes), functional.filter_hpss(magnitudes))
