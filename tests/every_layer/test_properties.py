"""What a training pipeline relies on, for every name in `create`."""

import copy
import io
import pickle

import pytest
import torch
from helpers import RATE, assert_near, two_microphones
from layers import GUIDED, NAMES, SPATIAL, build, every_name, named, noise, with_music

from torch_hpss import create, functional


def result(layer, *arguments):
    return torch.stack(layer(*arguments)).detach()


def trainable(module):
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


@every_name
@pytest.mark.parametrize("length", [1, 2, 100, 1023, 3000])
def test_the_parts_add_up_at_any_length(name, length):
    x = noise(2, 1, length=length)
    parts = build(name)(x)
    assert parts._fields[:2] == ("harmonic", "percussive")
    assert_near(sum(parts).detach(), x, 1e-5)
    assert parts.harmonic.abs().max() < 10 * x.abs().max()


@every_name
def test_gradcheck(name):
    x = noise(length=1500, dtype=torch.float64).requires_grad_()
    exact = {"exact_gradient": True} if name == "live" else {}  # the noise may start in a hush
    layer, directions = build(name, **exact).double(), torch.randn(3, *x.shape, dtype=torch.float64)
    # Along a few directions, because fast mode's tolerance grows with the size until nothing can fail.
    assert torch.autograd.gradcheck(
        lambda steps: (layer(x + (steps[:, None, None] * directions).sum(0)).harmonic * directions).sum((1, 2)),
        torch.zeros(3, dtype=torch.float64, requires_grad=True),
        eps=1e-8,
        atol=1e-4,
    )


@every_name
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_on_awkward_input(name, dtype):
    x, steps = noise(dtype=dtype), torch.arange(3000)
    awkward = [0 * x, x * (steps > 2000), 0 * x + 1, x * 1e-42, x * 1e-20, x * 1e12, x * (steps == 900)]
    awkward += [x * 10 ** (-steps / 60), torch.sin(steps * torch.pi / 4).expand_as(x)]
    options = {"learnable": True} if name in ("median", "long-range") else {}
    # Overflow shows first in float32, so that is where all the default iterations run.
    layer = named(name, sample_rate=2000, **options) if dtype == torch.float32 else build(name, **options)
    for batch in (torch.stack(awkward), torch.stack(awkward)[..., 895:905]):
        parts = layer(batch.requires_grad_())
        gradients = torch.autograd.grad(sum(part.abs().sum() for part in parts), [batch, *trainable(layer)])
        assert all(tensor.isfinite().all() for tensor in (*parts, *gradients))


@every_name
@pytest.mark.parametrize("silence", ["none", "a gap", "padding"])
def test_second_derivatives_are_finite(name, silence):
    x = noise(2, length=1500)
    x[..., 400:1100] *= silence != "a gap"
    harmonic = build(name)(x.requires_grad_(), [700, 1500] if silence == "padding" else None).harmonic
    (gradient,) = torch.autograd.grad(harmonic.square().sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(gradient.square().sum(), x)
    assert second.isfinite().all()
    assert second.any()


@every_name
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_equals_a_batch(name):
    layer, x = build(name), noise(2, length=1500, dtype=torch.float64)
    assert_near(torch.vmap(lambda item: torch.stack(layer(item)), out_dims=1)(x).detach(), result(layer, x), 1e-6)


@every_name
def test_scaling_the_input_scales_the_output(name):
    layer, x = with_music(name) if name in GUIDED else (build(name), noise())
    for level in (1e-25, 3.0, 1e25):
        assert_near(result(layer, x * level) / level, result(layer, x), 2e-4)


@every_name
def test_an_item_does_not_depend_on_its_batch_or_its_padding(name):
    layer, lengths = build(name), [3000, 1777, 1024, 40, 0]
    x = noise(5, dtype=torch.float64) * torch.tensor([1e3, 1e-3, 1, 1, 1])[:, None, None]
    assert_near(result(layer, x)[:, 1], result(layer, x[1]), 1e-7)
    for item, length in zip(x, lengths):
        item[..., length:] = torch.nan
    padded = torch.stack(layer(x.requires_grad_(), torch.tensor(lengths)))
    for index, length in enumerate(lengths):
        assert not padded[:, index, :, length:].any()
        if length:
            assert_near(padded[:, index, :, :length].detach(), result(layer, x[index, :, :length]), 1e-5)
    assert torch.autograd.grad(padded.square().sum(), x)[0].isfinite().all()


@every_name
def test_a_nan_spoils_its_own_item_alone(name):
    layer, x = build(name), noise(3)
    clean = result(layer, x)
    x[1] = torch.nan
    assert torch.equal(result(layer, x)[:, ::2], clean[:, ::2])


@every_name
def test_empty_batches_and_strided_input(name):
    layer, empty = build(name), noise(0).requires_grad_()
    for lengths in (None, torch.zeros(0, dtype=torch.long)):
        harmonic = layer(empty, lengths).harmonic
        assert harmonic.shape == torch.autograd.grad(harmonic.sum(), empty)[0].shape == (0, 2, 3000)
    assert layer(empty.detach()).harmonic.shape == (0, 2, 3000)
    strided = torch.randn(6000, 2, 3).permute(2, 1, 0)[..., ::2]
    assert_near(result(layer, strided), result(layer, strided.contiguous()), 1e-5)


@every_name
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(name, dtype):
    layer, x = build(name), noise(dtype=dtype).requires_grad_()
    expected = result(layer, x.float())
    with torch.autocast("cpu", dtype):
        assert_near(result(layer, x.float()), expected, 1e-6)
    parts = torch.stack(layer.to(dtype)(x))
    assert parts.dtype == dtype
    assert_near(parts.detach().float(), expected, 0.02)
    assert torch.autograd.grad(parts[0].float().square().mean(), x)[0].isfinite().all()
    assert result(layer, 65000 * x.sign()).isfinite().all()


@every_name
def test_copies_and_deterministic_mode_give_the_same_result(name):
    layer, x = build(name), noise()
    expected = result(layer, x)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), layer.to("cpu", torch.float64)):
        assert torch.equal(result(other, x), expected)
    assert bool(layer.state_dict()) == (name in ("learned", "neural"))
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(result(layer, x), expected)
        gradients = [torch.autograd.grad(layer(x.requires_grad_())[0].square().sum(), x)[0] for _ in range(2)]
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(*gradients)


class _Separated(torch.utils.data.Dataset):
    def __init__(self):
        self.x, self.layers = noise(), [build(name) for name in NAMES]

    def __len__(self):
        return len(self.layers)

    def __getitem__(self, index):
        return result(self.layers[index], self.x)


def test_dataloader_workers():
    dataset = _Separated()
    expected = list(dataset)
    for actual, wanted in zip(torch.utils.data.DataLoader(dataset, None, num_workers=1), expected, strict=True):
        assert_near(actual, wanted)


@every_name
def test_distributed_data_parallel(name, tmp_path):
    model = torch.nn.Sequential(torch.nn.Conv1d(2, 2, 3), build(name))
    torch.distributed.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        parallel = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):  # the second step is the one that fails over unused parameters
            parallel(noise(1)).harmonic.square().mean().backward()
    finally:
        torch.distributed.destroy_process_group()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in trainable(model))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(torch.__version__ < "2.8", reason="its Inductor cannot add transposed complex gradients")
@pytest.mark.parametrize("name", ["median", "iterative"])
def test_compile_and_export(name):
    layer, x = build(name, **({"n_iter": 2} if name == "iterative" else {})), noise()
    stored = io.BytesIO()
    torch.export.save(torch.export.export(layer, (x,)), stored)
    x = noise().requires_grad_()
    expected = layer(x).harmonic
    gradient = torch.autograd.grad(expected.square().sum(), x)[0]
    for traced in (torch.export.load(stored).module(), torch.compile(layer, fullgraph=True)):
        harmonic = traced(x)[0]
        assert_near(harmonic.detach(), expected.detach())
        assert_near(torch.autograd.grad(harmonic.square().sum(), x)[0], gradient, 1e-3)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in SPATIAL])
def test_a_tone_is_harmonic_and_a_click_percussive(name):
    steps, layer = torch.arange(3 * 16000), named(name, sample_rate=16000)
    tone, clicks = torch.sin(steps * 0.17), (steps % 12000 == 6000).float()
    assert layer(tone).percussive.square().sum() < 0.03 * tone.square().sum()
    assert layer(clicks).harmonic.square().sum() < 0.03 * clicks.square().sum()


TWINS = {
    "median": functional.median_hpss,
    "iterative": functional.iterative_hpss,
    "long-range": functional.long_range_hpss,
    "filter": functional.filter_hpss,
    "streaming": functional.streaming_hpss,
}


@pytest.mark.parametrize("name", TWINS)
def test_a_twin_gives_its_layers_masks_from_complex_or_magnitude(name):
    layer, x = build(name), noise()
    spectrogram = layer.stft.forward(x)
    for given in (spectrogram, spectrogram.abs()):
        assert_near(torch.stack(TWINS[name](given, mask=True)), torch.stack(layer.masks(x)), 1e-3)
        assert_near(sum(TWINS[name](given)), given, 1e-6)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("tfmbss", functional.tfmbss),
        ("auxiva", functional.auxiva),
        ("ilrma", functional.ilrma),
    ],
)
def test_a_multichannel_twin_gives_its_layers_images(name, twin):
    layer, x = build(name), noise(dtype=torch.float64)
    assert_near(torch.stack(twin(layer.stft.forward(x), n_iter=3)), torch.stack(layer.spectrograms(x)), 1e-3)


@pytest.mark.parametrize(
    ("name", "twin", "options"),
    [
        ("array", functional.array_hpss, {}),
        ("array", functional.array_hpss, {"guide": "median"}),
        ("tfmbss", functional.tfmbss, {"mask": "neural"}),
    ],
)
def test_a_guided_twin_gives_its_layers_images(name, twin, options):
    """On music, since in noise a guide may find nothing to steer by."""
    layer, x = create(name, sample_rate=RATE, n_iter=3, **options), two_microphones(1.5).sum(0).double()
    assert_near(torch.stack(twin(layer.stft.forward(x), n_iter=3, **options)), torch.stack(layer.spectrograms(x)), 1e-3)


def test_the_music_twin_with_guides_gives_its_layers_masks():
    layer, x = create("music", sample_rate=RATE), noise(length=16000, dtype=torch.float64)
    guides = []
    for stft, kernel_size in layer.guides:
        percussive = functional.median_hpss(stft.forward(x), kernel_size=kernel_size).percussive
        guides.append(layer.stft.forward(stft.inverse(percussive, 16000)))
    masks = functional.music_hpss(layer.stft.forward(x), sample_rate=RATE, guides=guides, mask=True)
    assert_near(torch.stack(masks), torch.stack(layer.masks(x)), 1e-6)


@every_name
def test_masks_lie_between_0_and_1(name):
    masks = build(name).masks(noise(2), [3000, 1000])
    assert all(mask.shape[:2] == (2, 2) and mask.ndim == 4 and 0 <= mask.min() < mask.max() <= 1 for mask in masks)
