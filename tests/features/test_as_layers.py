"""What every layer promises, for the features, `FrontEnd`, `Remix` and `HPSSLoss`."""

import copy
import pickle

import pytest
import torch
from helpers import RATE, assert_near, song, two_microphones
from layers import noise
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hpss import FrontEnd, HPSSLoss, MedianHPSS, Remix, features, use_kernels

SMALL = {"n_fft": 256, "n_mels": 12}
OPTIONS = {
    "harmonic.melspectrogram": SMALL | {"db": {"ref": torch.median}, "pad_mode": "reflect"},
    "mixture.melspectrogram": {"n_fft": 255, "n_mels": 12, "power": 0.5},
    "percussive.mfcc": SMALL | {"n_mfcc": 5},
    "percussive.rms": {"frame_length": 200},
    "harmonic.cqt": {"fmin": 100.0, "n_bins": 40, "tuning": None},
    "mixture.cqt": {"fmin": 100.0, "n_bins": 40, "db": True},
    "harmonic.chroma_stft": {"n_fft": 256},
    "harmonic.chroma_cqt": {"fmin": 100.0, "n_octaves": 4},
    "harmonic.tonnetz": {"fmin": 100.0, "n_octaves": 4},
    "percussive.onset_strength": SMALL | {"max_size": 3, "detrend": True},
    "percussive.tempogram": {"win_length": 24},
    "percussive.tempo": {"ac_size": 1.0},
    "harmonic.estimate_tuning": {},
    "percussive.share": {},
    "mixture.level_db": {},
}


def front_end(hop=64, options=OPTIONS):
    return FrontEnd(MedianHPSS(n_fft=128, kernel_size=9), options, sample_rate=RATE, hop_length=hop)


def each(name):
    """A function from a waveform and its lengths to a dict of real tensors."""
    if name == "loss":
        loss = HPSSLoss(MedianHPSS(n_fft=128, kernel_size=9), sample_rate=RATE, reduction="none")
        return lambda x, lengths=None: {"loss": loss(x, target_for(x), lengths)}
    if name == "remix":
        remix = Remix(MedianHPSS(n_fft=128, kernel_size=9), percussive_db=6, p=1)
        return lambda x, lengths=None: {"remix": remix(x, lengths)}
    front = front_end(64 if name == "front end" else 75)
    return lambda x, lengths=None: {key: as_real(y) for key, y in front(x, lengths).items()}


def target_for(x):
    """Its values are exact in any precision."""
    return (torch.arange(x.shape[-1], device=x.device) ** 2 // 50 % 17 / 16 - 0.5).to(x.dtype).expand_as(x)


def as_real(x):
    return torch.cat([x.real, x.imag], -2) if x.is_complex() else x


def total(results):
    return sum((y * torch.arange(y.numel(), device=y.device).view(y.shape).cos()).sum() for y in results.values())


every_subject = pytest.mark.parametrize("name", ["front end", "front end with an odd hop", "remix", "loss"])


def music(count=2, seconds=0.5):
    return torch.stack([song(seconds, transpose=index + 0.3) for index in range(count)])


@every_subject
def test_an_item_does_not_depend_on_its_batch_or_its_padding(name):
    run, lengths = each(name), [4000, 2777, 1024, 40, 0]
    x = music(5).double() * torch.tensor([1e3, 1e-3, 1, 1, 1])[:, None]
    for item, length in zip(x, lengths):
        item[length:] = torch.nan
    padded = run(x.requires_grad_(), lengths)
    for index, length in enumerate(lengths[:-1]):
        for key, alone in run(x[index, :length].detach()).items():
            found, count = padded[key][index].detach(), alone.shape[-1] if alone.ndim else None
            assert_near(found[..., :count] if count else found, alone, 1e-7)
            assert not (count and found[..., count:].any()), key
    assert all(y.isfinite().all() and not (y.ndim > 1 and y[-1].any()) for y in padded.values())
    assert torch.autograd.grad(total(padded), x)[0].isfinite().all()


@every_subject
def test_a_nan_spoils_its_own_item_alone_and_shows_in_each_result(name):
    run, x = each(name), music(3)
    clean = run(x)
    x[1, 2000] = torch.nan
    for key, found in run(x).items():
        assert torch.equal(found[::2], clean[key][::2]), key
        assert found[1].isnan().any(), key


@every_subject
def test_the_gradient_is_the_slope(name):
    run, x = each(name), noise(length=1500, dtype=torch.float64).requires_grad_()
    step = 1e-8 * torch.randn_like(x)
    with torch.no_grad():
        after, before = run(x + step), run(x - step)
    for key, y in run(x).items():
        if y.requires_grad:
            slope = (torch.autograd.grad(total({key: y}), x, retain_graph=True)[0] * step).sum()
            assert float(slope) == pytest.approx(float(total({key: after[key] - before[key]})) / 2, rel=1e-4), key
        else:
            assert key.endswith(("tempo", "tuning"))


@every_subject
def test_kernels_in_float32_equal_the_plain_forms_in_float64(name):
    run, outcomes = each(name), []
    for x in (music(), music().double()):
        with use_kernels(x.dtype == torch.float32):
            found = run(x.requires_grad_(), [4000, 3000])
            slopes = {
                f"{key} gradient": torch.autograd.grad(total({key: y}), x, retain_graph=True)[0]
                for key, y in found.items()
                if y.requires_grad
            }
        outcomes.append(found | slopes)
    for key, expected in outcomes[1].items():
        assert (outcomes[0][key] - expected).norm() <= (1e-2 if "gradient" in key else 1e-4) * expected.norm(), key


@every_subject
@pytest.mark.parametrize("length", [1, 9, 1800])
def test_results_and_two_derivatives_stay_finite_on_awkward_input(name, length):
    x, steps = noise(length=1800)[0], torch.arange(1800)
    rows = [0 * x, 1 + 0 * x, (steps == 0).float(), x * (steps > 900), 1e-40 * x, 1e-20 * x, 1e-10 * x, 1e12 * x]
    batch = torch.stack(rows)[:, :length].requires_grad_()
    results = each(name)(batch)
    assert [key for key, y in results.items() if not y.isfinite().all()] == []
    for key, y in results.items():
        assert (
            not y.requires_grad or torch.autograd.grad(total({key: y}), batch, retain_graph=True)[0].isfinite().all()
        ), key
    if length > 9:
        (first,) = torch.autograd.grad(
            total(each(name)(gap := (x * (steps < 900)).requires_grad_())), gap, create_graph=True
        )
        assert torch.autograd.grad(first.sum(), gap)[0].isfinite().all()


@every_subject
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(name, dtype):
    run, x = each(name), music().to(dtype).requires_grad_()
    expected, found = run(x.detach().float()), run(x)
    with torch.autocast("cpu", dtype):
        torch.testing.assert_close(run(x.detach().float()), expected, rtol=0, atol=0)
    for key, y in found.items():
        assert y.dtype == (torch.float32 if key in ("loss", "harmonic.cqt") else dtype)
        assert_near(y.detach().float(), expected[key], 0.01)
    assert torch.autograd.grad(sum(y.float().mean() for y in found.values()), x)[0].isfinite().all()


@every_subject
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_any_leading_axes_an_empty_batch_strided_input_and_vmap(name):
    run, x = each(name), music(4, 0.3).double()
    expected, nested = run(x), run(x.T.contiguous().T.unflatten(0, (2, 1, 2)))
    mapped, empty = torch.vmap(run, randomness="same")(x), run(x[:0])
    for key, y in expected.items():
        assert_near(nested[key].flatten(0, 2), y, 1e-9)
        assert_near(mapped[key], y, 1e-9)
        assert empty[key].shape == (0, *y.shape[1:])


class _OnTheHost(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert not (torch.is_tensor(result) and result.ndim and result.is_cpu), func
        return result


@every_subject
def test_nothing_is_made_or_read_on_the_host(name):
    run = each(name)
    with _OnTheHost():
        x = torch.empty(2, 900, device="meta", requires_grad=True)
        assert torch.autograd.grad(total(run(x)), x)[0].shape == x.shape
    with FakeTensorMode(), torch.no_grad():
        x, lengths = torch.empty(2, 900, device="cuda"), torch.empty(2, dtype=torch.long, device="cuda")
        try:
            x[:1]
        except RuntimeError:
            pytest.skip("this torch needs a driver to index a fake CUDA tensor")
        with _OnTheHost():
            assert all(y.is_cuda for ends in (None, lengths) for y in run(x, ends).values())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@every_subject
def test_a_gpu_gives_the_cpus_results(name):
    run, x = each(name), music().double()
    for key, expected in run(x, [4000, 3000]).items():
        assert_near(run(x.cuda(), [4000, 3000])[key].cpu(), expected, 1e-6)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="its compiler traces into the layers")
@pytest.mark.parametrize("names", [OPTIONS, ["percussive.tempo"]], ids=len)
def test_a_compiled_front_end_is_one_operator_with_the_same_bits(names):
    torch.compiler.reset()
    front, x, graphs = front_end(options=names), music().requires_grad_(), []

    def backend(graph, inputs):
        graphs.append(graph.code)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    found, expected = (run(x, [4000, 900]) for run in (torch.compile(front, fullgraph=True, backend=backend), front))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert [code.count("torch_hpss.layer") for code in graphs] == [1]
    slopes = [torch.autograd.grad(x.sum() + sum(y.abs().sum() for y in ys.values()), x)[0] for ys in (found, expected)]
    assert_near(*slopes, 1e-5)


@pytest.mark.parametrize("name", ["remix", "loss", "functions"])
def test_the_rest_compiles_with_no_break(name):
    def functions(x, lengths):
        chroma = features.chroma_cqt(y=x, sr=RATE, fmin=200.0, n_octaves=2, lengths=lengths)
        others = {
            key: getattr(features, key)(y=x, sr=RATE, lengths=lengths) for key in ("mfcc", "tempogram", "chroma_stft")
        }
        return {**others, "chroma": chroma, "rms": features.rms(y=x), "tempo": features.tempo(y=x, sr=RATE)}

    torch.compiler.reset()
    run, x = functions if name == "functions" else each(name), music().requires_grad_()
    found, expected = (f(x, [4000, 2000]) for f in (torch.compile(run, fullgraph=True, backend="eager"), run))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert_near(*(torch.autograd.grad(total(results), x)[0] for results in (found, expected)), 1e-2)


def test_copies_and_a_front_end_from_the_meta_device_give_the_same():
    front, x = front_end(), two_microphones(0.5).sum(0)
    with torch.device("meta"), torch.inference_mode():
        late = front_end()
    late.to_empty(device="cpu").reset_parameters()
    for other in (copy.deepcopy(front), pickle.loads(pickle.dumps(front)), late):
        torch.testing.assert_close(other(x), front(x), rtol=0, atol=0)
    assert not front.state_dict()
