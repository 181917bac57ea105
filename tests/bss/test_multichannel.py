import numpy as np
import pyroomacoustics
import pytest
import torch
from helpers import RATE, assert_near, sdr, two_microphones
from references import iterate_by_loops
from ssspy.bss.ilrma import GaussILRMA
from ssspy.bss.pdsbss import MaskingPDSBSS

from torch_hpss import TFMBSS, ArrayHPSS, HPSSError, NeuralHPSS, create, functional
from torch_hpss.bss.ilrma import seeded_factors
from torch_hpss.bss.recording import Recording
from torch_hpss.bss.tfmbss import algorithm
from torch_hpss.bss.tfmbss.masks import ExclusiveMask, GroupMask, JointMask, PaperExclusiveMask
from torch_hpss.datasets.demo import demo_song
from torch_hpss.datasets.rooms import simulate_responses, source_images
from torch_hpss.networks import frozen
from torch_hpss.ops.matrices import by_entries, cholesky, from_planes, joint_diagonaliser, prox_log_det

LEAST_GAINS = {
    "array": (23, 22.5),
    "tfmbss": (7.5, 17),
    "tfmbss-neural": (10, 16.5),
    "tfmbss-joint": (7, 6.5),
    "tfmbss-iva": (11, 11),
    "auxiva": (11, 11),
    "ilrma": (13.5, 2),
}
"""In dB over half the mixture, with the microphones in either order: about 1 dB under what each method gets."""
NAMES = list(LEAST_GAINS)


def mixture(channels, bins=17, frames=60):
    sources = torch.randn(channels, bins, frames, dtype=torch.cdouble) * torch.rand(channels, 1, frames) ** 3
    return torch.einsum("fcs,sft->cft", torch.randn(bins, channels, channels, dtype=torch.cdouble), sources)


def assert_same_images(x, ours, theirs, share):
    assert_near(functional.project_back(ours, x), functional.project_back(torch.as_tensor(theirs), x), share)


@pytest.mark.parametrize("channels", [2, 3])
def test_the_prox_maps_singular_values_and_is_smooth_at_the_identity(channels):
    w = torch.randn(20, channels, channels, dtype=torch.cdouble)
    u, s, vh = np.linalg.svd(w.numpy())
    assert_near(prox_log_det(w, 0.7), (u * (s + np.sqrt(s**2 + 2.8))[:, None] / 2) @ vh, 1e-9)
    mu = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    for start in (w[:2], torch.eye(channels, dtype=torch.cdouble)):
        assert torch.autograd.gradcheck(prox_log_det, (start.clone().requires_grad_(), mu))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_cholesky_factor_of_a_pair_is_torchs_with_no_solver(dtype, monkeypatch):
    roots, outcomes = torch.randn(3, 50, 2, 9, dtype=dtype, requires_grad=True), []
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    for factor in (cholesky(roots @ roots.mH), torch.linalg.cholesky(roots @ roots.mH)):
        outcomes.append((factor, torch.autograd.grad(factor.real.sin().sum() + factor.imag.sum(), roots)[0]))
    torch.testing.assert_close(*outcomes)


def test_the_joint_diagonaliser_solves_the_generalised_eigenproblem():
    first, second = (x @ x.mH for x in torch.randn(2, 50, 2, 5, dtype=torch.cdouble))
    parts = [(x[..., 0, 0].real, x[..., 1, 1].real, x[..., 1, 0].real, x[..., 1, 0].imag) for x in (first, second)]
    w = by_entries(joint_diagonaliser, 0.0, 0.0, *parts[0], *parts[1])
    a, b = w @ first @ w.mH, w @ second @ w.mH
    assert max(a[:, 0, 1].abs().max(), b[:, 0, 1].abs().max()) < 1e-6
    assert (a[:, 0, 0].real / b[:, 0, 0].real < a[:, 1, 1].real / b[:, 1, 1].real).all()


@pytest.mark.parametrize("channels", [2, 3])
def test_tfmbss_steps_equal_ssspy(channels):
    x = mixture(channels)
    recording = Recording(x, None)
    white = from_planes(recording.planes)
    assert_near(torch.linalg.svdvals(white), torch.ones(17, channels), 1e-5)

    def group(z):
        return np.maximum(1 - 0.3 / np.linalg.norm(z, axis=1, keepdims=True), 0) * np.ones(z.shape)

    peer = MaskingPDSBSS(mu1=0.8, mu2=1.1, relaxation=0.6, mask_fn=group, scale_restoration=False)
    peer(white.transpose(0, 1).numpy(), n_iter=25)
    options = {"n_iter": 25, "mu1": 0.8, "mu2": 1.1, "alpha": 0.6, "demixing": True}
    for mask in (
        {"mask": "iva", "mask_options": {"threshold": 0.3}},
        {"mask": lambda z: torch.tensor(group(z.numpy()))},
    ):
        ours = functional.tfmbss(x, **mask, **options).matrices
        assert_same_images(x, ours, peer.demix_filter @ recording.whitener.numpy(), 1e-6)


def test_the_papers_masks_follow_their_equations():
    z = mixture(2, 6, 7)
    a, b = z.abs().numpy()
    h = iterate_by_loops(a + b, a, b, (1.02, 1.01), 2, 0.5)
    assert_near(JointMask(n_iter=2)(z), np.stack([h, a + b - h]) / np.hypot(h, a + b - h), 1e-5)
    ha, hb = (iterate_by_loops(x, x / 2, x / 2, (1.02, 1.01), 3, 0.5) for x in (a, b))
    expected = np.stack([ha / np.hypot(ha, a - ha), (b - hb) / np.hypot(hb, b - hb)])
    assert_near(PaperExclusiveMask(n_iter=3)(z), expected, 1e-5)


def test_the_papers_loop_projects_back_and_smooths_as_printed():
    x = mixture(2)
    recording = Recording(x, None)
    white, colour = from_planes(recording.planes), recording.colour
    w, y, old = torch.eye(2, dtype=torch.cdouble).expand(17, 2, 2), torch.zeros_like(white), None
    for _ in range(6):
        proposal = prox_log_det(w - y @ white.mH, 1.0)
        z = y + (2 * proposal - w) @ white
        scaled = z * (colour @ proposal.inverse())[:, 0, :, None]
        mask = PaperExclusiveMask()(scaled.transpose(0, 1)).transpose(0, 1)
        old = mask if old is None else mask**0.25 * old**0.75
        y, w = 0.25 * (z - old * z) + 0.75 * y, 0.25 * proposal + 0.75 * w
    ours = functional.tfmbss(x, mask="exclusive-paper", n_iter=6, demixing=True).matrices
    assert_same_images(x, ours, w @ recording.whitener, 1e-5)


@pytest.mark.parametrize("channels", [2, 3])
def test_auxiva_equals_pyroomacoustics(channels):
    x = mixture(channels)
    _, theirs = pyroomacoustics.bss.auxiva(x.permute(2, 1, 0).numpy(), n_iter=10, return_filters=True)
    assert_same_images(x, functional.auxiva(x, n_iter=10, demixing=True).matrices, theirs, 1e-3)


def test_ilrma_equals_ssspy_from_the_same_start():
    x = mixture(2)
    x = x / x.abs().square().mean().sqrt()
    basis, activation = seeded_factors(2, 3, 17, 10, x.real).mT, seeded_factors(2, 3, 60, 11, x.real)
    peer = GaussILRMA(n_basis=3, scale_restoration=False)
    peer(x.numpy(), n_iter=10, basis=basis.numpy(), activation=activation.numpy())
    ours = functional.ilrma(x, n_iter=10, n_basis=3, seed=5, demixing=True).matrices
    assert_same_images(x, ours, peer.demix_filter, 1e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("swapped", [False, True])
def test_the_drums_come_out_second_from_either_side(name, swapped):
    images = two_microphones().flip(1) if swapped else two_microphones()
    parts = create(name, sample_rate=RATE)(images.sum(0))
    assert sdr(images[1], parts.percussive) > sdr(images[1], images.sum(0) / 2) + LEAST_GAINS[name][swapped]


def test_the_labeller_gives_back_the_bands_that_one_source_has_alone():
    """It gets 20.7 dB. The outputs in their own order, with no labeller, get 11.5."""
    room = {"size": (5, 4.6, 2.6), "reverberation": 0.3, "spacing": 0.05, "angles": (50, 130), "distance": 1.8}
    stems = demo_song(16000, 6.0)
    harmonic, drums = source_images([stems.harmonic, stems.percussive], simulate_responses(16000, **room))
    assert sdr(drums, create("array", sample_rate=16000)(harmonic + drums).percussive) > 20


def test_a_demixing_applies_to_other_audio():
    images, layer = two_microphones(8.0), create("auxiva", sample_rate=RATE)
    first, later = images[..., :32000], images[..., 32000:]
    demixing = layer.demixing(first.sum(0))
    assert demixing.matrices.shape == (513, 2, 2)
    assert_near(layer.demix(first.sum(0), demixing).harmonic, layer(first.sum(0)).harmonic)
    assert sdr(later[1], layer.demix(later.sum(0), demixing).percussive) > 5


@pytest.mark.parametrize("name", NAMES)
def test_the_callback_sees_every_iteration_once(name):
    seen = []
    layer = create(name, sample_rate=RATE, n_iter=3, callback=lambda index, demixing: seen.append((index, demixing)))
    final = layer.demixing(two_microphones(1.0).sum(0))
    assert [index for index, _ in seen] == [0, 1, 2]
    assert torch.equal(seen[-1][1].harmonic, final.harmonic)


@pytest.mark.parametrize("name", NAMES)
def test_channels_without_direction_stay_finite(name):
    x = two_microphones(1.0, 2000).sum(0)
    low = torch.fft.irfft(torch.fft.rfft(x) * (torch.arange(1001) < 250))
    pairs = [(x[0], x[0]), (x[0], -x[0]), (x[0], 0 * x[0]), (0 * x[0], x[0]), low.unbind()]
    batch = torch.stack([torch.stack(pair) for pair in pairs]).requires_grad_()
    harmonic = create(name, sample_rate=2000)(batch).harmonic
    harmonic.square().sum().backward()
    assert harmonic.abs().max() < 10 * x.abs().max()
    assert batch.grad.isfinite().all()


def test_a_mask_network_trained_through_the_steps_does_better_on_unseen_mixtures():
    class Mask(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = torch.nn.Conv2d(2, 2, 3, padding=1)

        def forward(self, z):
            return self.conv((z.abs() + 1e-3).log()).sigmoid()

    def recordings(transpositions):
        """(part, item, microphone, time). Each has its own notes, stretch of the song, and directions."""
        made = []
        for transpose in transpositions:
            stems, start = demo_song(RATE, 3.0, transpose), int(torch.randint(2 * RATE, ()))
            parts = (x[0, start : start + RATE] + 1e-3 * torch.randn(RATE) for x in (stems.harmonic, stems.percussive))
            delays, gains = (torch.randperm(5) - 2).tolist(), 0.5 + torch.rand(2)
            made.append(
                torch.stack([torch.stack([x, gain * x.roll(lag)]) for x, lag, gain in zip(parts, delays, gains)])
            )
        return torch.stack(made, 1)

    def loss(images):
        return functional.sdr_loss(layer(images.sum(0)), images.unbind())

    layer, seen, unseen = TFMBSS(mask=Mask(), n_iter=5, n_fft=256), recordings(range(4)), recordings(range(5, 11))
    before, optimiser = loss(unseen).item(), torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(25):
        optimiser.zero_grad()
        loss(seen).backward()
        optimiser.step()
    assert loss(unseen).item() < before - 1


def test_the_neural_mask_is_refreshed_as_often_as_asked(monkeypatch):
    heard, separate = [], NeuralHPSS.separate
    monkeypatch.setattr(NeuralHPSS, "separate", lambda self, x, ends: heard.append(len(x)) or separate(self, x, ends))
    create("tfmbss-neural", sample_rate=2000, n_iter=7, mask_options={"refresh": 3})(torch.randn(2, 900))
    assert heard == [1, 2, 2, 2]  # the mixture, then both sources before iterations 0, 3 and 6


def test_the_median_guide_is_chosen_by_name_or_by_its_kernel():
    images = two_microphones()
    named, implied = (ArrayHPSS(n_fft=4096, **x)(images.sum(0)) for x in ({"guide": "median"}, {"kernel_size": 15}))
    assert torch.equal(named.harmonic, implied.harmonic)
    assert sdr(images[1], named.percussive) > sdr(images[1], images.sum(0) / 2) + 4.5


@pytest.mark.parametrize("name", ["array", "tfmbss-neural"])
def test_networks_that_help_a_layer_survive_the_meta_device_and_inference_mode(name):
    frozen._loaded.cache_clear()
    x = two_microphones(1.0, 2000).sum(0).requires_grad_()
    with torch.device("meta"), torch.inference_mode():
        late = create(name, sample_rate=2000, n_iter=1)
    harmonic = late.to_empty(device="cpu").half()(x).harmonic
    frozen._loaded.cache_clear()
    assert torch.equal(harmonic, create(name, sample_rate=2000, n_iter=1)(x).harmonic)
    assert torch.autograd.grad(harmonic.square().sum(), x)[0].any()


@pytest.mark.parametrize(("rate", "size"), [(8000, 1024), (16000, 2048), (44100, 5760), (48000, 6144)])
def test_the_window_is_128_ms_at_any_rate(rate, size):
    stft = create("tfmbss", sample_rate=rate).stft
    assert (stft.n_fft, stft.hop_length) == (size, size // 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: TFMBSS()(torch.zeros(1, 900)), "needs two channels.*'neural'"),
        (lambda: TFMBSS()(torch.zeros(900)), "channel, time"),
        (lambda: TFMBSS()(torch.zeros(3, 900)), "exactly two channels, got 3"),
        (lambda: TFMBSS(mask=lambda z: z)(torch.zeros(2, 900)), "must return a real tensor"),
        (lambda: TFMBSS(mask_options={"n_iter": 3}), "no effect with hpss='median'"),
        (lambda: ArrayHPSS(guide="neural", kernel_size=9), "kernel_size has no effect with the neural guide"),
        (lambda: functional.tfmbss(torch.zeros(2, 9, 9)), "must be complex"),
        (lambda: functional.auxiva(mixture(2), n_fft=64), "no effect on a spectrogram"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(HPSSError, match=cause):
        call()


@pytest.mark.parametrize(("mask", "most"), [("exclusive", 6), ("exclusive-paper", 1000), ("joint", 100)])
def test_hundreds_of_iterations_give_a_gradient_of_the_signals_own_order(mask, most):
    """A fixed filter would give about 1. These give about 2, 50 and 1.5; the last two never settle, and so vary."""
    x = two_microphones(2.0, 4000).sum(0).requires_grad_()
    harmonic = TFMBSS(mask=mask, n_iter=500, n_fft=128)(x).harmonic
    assert 0.5 < torch.autograd.grad(harmonic.square().sum() / 2, x)[0].norm() / harmonic.norm() < most


def test_a_callback_keeps_the_fast_form_and_its_result(monkeypatch):
    x = two_microphones(1.0).sum(0)
    monkeypatch.setattr(algorithm, "step", lambda *_: pytest.fail("the plain form ran"))
    watched, usual = (
        TFMBSS(n_iter=7, n_fft=256, callback=callback)(x).harmonic for callback in (lambda *_: None, None)
    )
    assert torch.equal(watched, usual)


@pytest.mark.parametrize("kind", [ExclusiveMask, JointMask, GroupMask])
def test_a_subclass_or_a_hook_of_a_mask_is_called_with_that_masks_defaults(kind):
    class Counting(kind):
        calls = 0

        def forward(self, z):
            self.calls += 1
            return super().forward(z)

    x, hooked, seen = two_microphones(1.0).sum(0), kind(), []
    hooked.register_forward_hook(lambda *given: seen.append(given[-1]))
    usual, *others = (TFMBSS(mask=mask, n_iter=4, n_fft=256) for mask in (kind(), Counting(), hooked))
    for layer in others:
        assert_near(layer(x).harmonic, usual(x).harmonic)
    assert (others[0].mask.calls, len(seen)) == (4, 4)
    assert_near(others[1](x[None], [5000]).harmonic[0, :, :5000], usual(x[:, :5000]).harmonic)
    with pytest.warns(UserWarning, match="Counting takes padding for silence"):
        others[0](x[None], [5000])


def test_the_default_settles_where_the_printed_mask_does_not():
    def unrest(mask):
        x = two_microphones().sum(0)
        return -sdr(
            *(TFMBSS(mask=mask, n_iter=n_iter, n_fft=1024, reassign=False)(x).harmonic for n_iter in (146, 150))
        )

    assert unrest("exclusive") < -30 < -20 < unrest("exclusive-paper")
