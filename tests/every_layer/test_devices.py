"""What only a GPU would show, shown without one: by fake tensors, and by watching the operators that are called."""

import io
import warnings
import weakref
from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch
from helpers import RATE, assert_near, song
from layers import GUIDED, SPATIAL, build, every_name, noise, with_music
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.layer_costs import traffic_of
from torch_hpss import DrumDetector, HPSSError, MedianHPSS, create, functional, use_kernels
from torch_hpss.doctor.comparing import compare, findings, least_db, reference, tf32
from torch_hpss.doctor.subjects import checked_clips, checked_layer
from torch_hpss.host import slow_steps
from torch_hpss.kernels import backends
from torch_hpss.ops import constants, unroll
from torch_hpss.ops.levels import full_precision
from torch_hpss.runs.devices import choose_device
from torch_hpss.runs.outcome import UsageError
from torch_hpss.training.parallel import _refuse_shared_gpus

aten = torch.ops.aten


class _Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.on_cpu, self.calls = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        self.calls += not func.is_view and func.namespace != "prim" and "empty" not in func.name()
        if any(torch.is_tensor(t) and t.ndim and t.device.type == "cpu" for t in tree_leaves(output)):
            self.on_cpu.append(func)
        return output


@pytest.fixture
def _fake_cuda():
    try:
        with FakeTensorMode():
            torch.empty(2, device="cuda")[:1]
    except RuntimeError:
        pytest.skip("this torch needs a driver to index a fake CUDA tensor")


@every_name
@pytest.mark.usefixtures("_fake_cuda")
def test_fake_cuda_tensors_stay_on_their_device(name):
    """Reading a fake tensor's value raises, so this also shows that nothing is read on the host."""
    layer = build(name, **({"lookahead": 1, "n_iter": 1} if name == "streaming" else {}))
    with FakeTensorMode(), torch.no_grad():
        weights = {key: torch.empty(p.shape, device="cuda") for key, p in layer.named_parameters()}
        x, lengths = torch.empty(3, 2, 600, device="cuda"), torch.empty(3, dtype=torch.long, device="cuda")
        with _Watch() as watch:
            parts = [part for ends in (None, lengths) for part in torch.func.functional_call(layer, weights, (x, ends))]
    assert {(part.device.type, part.shape) for part in parts} == {("cuda", x.shape)}
    assert not watch.on_cpu


@pytest.mark.usefixtures("_fake_cuda")
@pytest.mark.parametrize(("name", "options", "channels"), [("neural", {"stereo": True}, 2), ("array", {}, 4)])
def test_stereo_and_more_microphones_stay_on_their_device_too(name, options, channels):
    layer = build(name, **options)
    with FakeTensorMode(), torch.no_grad():
        weights = {key: torch.empty(p.shape, device="cuda") for key, p in layer.named_parameters()}
        x, lengths = torch.empty(3, channels, 600, device="cuda"), torch.empty(3, dtype=torch.long, device="cuda")
        with _Watch() as watch:
            parts = [part for ends in (None, lengths) for part in torch.func.functional_call(layer, weights, (x, ends))]
    assert ({(part.device.type, part.shape) for part in parts}, watch.on_cpu) == ({("cuda", x.shape)}, [])


@every_name
def test_the_backward_pass_reads_no_values_either(name):
    """On the meta device, because autograd will not run on fake CUDA tensors without a driver."""
    layer = build(name, **({"lookahead": 1, "n_iter": 1} if name == "streaming" else {})).to("meta")
    x = torch.empty(2, 300, device="meta", requires_grad=True)
    with _Watch() as watch:
        (gradient,) = torch.autograd.grad(layer(x).harmonic.sum(), x)
    assert (gradient.shape, watch.on_cpu) == (x.shape, [])


@pytest.mark.usefixtures("_fake_cuda")
@pytest.mark.parametrize(
    ("name", "rate", "fused", "unfused"), [("median", 44100, 40, 300), ("tfmbss", 16000, 700, None)]
)
def test_a_gpu_gets_few_large_launches(name, rate, fused, unfused):
    def launches(clips):
        with FakeTensorMode(), _Watch() as watch:
            create(name, sample_rate=rate)(torch.empty(clips, 2, 10 * rate, device="cuda"))
        return watch.calls

    pytest.importorskip("triton")
    assert launches(16) <= launches(1) + 5 <= fused
    if unfused:
        with use_kernels(False):
            assert fused < launches(1) < unfused


@pytest.mark.parametrize("name", ["iterative", "long-range", "tfmbss"])
def test_a_gpu_gets_at_most_three_times_the_launches_with_a_gradient(name, monkeypatch):
    """The meta device stands in for it."""
    pytest.importorskip("triton")
    monkeypatch.setitem(backends.BACKENDS, "meta", backends.BACKENDS["cuda"])
    layer, x = create(name, sample_rate=16000), torch.empty(1, 2, 160000, device="meta")
    made, real = defaultdict(dict), constants.made_once  # whichever tests have run, the first call makes the constants
    monkeypatch.setattr(constants, "made_once", lambda kept, *rest: real(made[id(kept)], *rest))
    with _Watch() as forward:
        layer(x)
    with _Watch() as both:
        torch.autograd.grad(layer(x.requires_grad_()).harmonic, x, x)
    assert forward.calls < both.calls <= 3 * forward.calls


class _Calls(TorchDispatchMode):
    """Hands each operator to `handle(func, args, kwargs)`, which gives its result."""

    def __init__(self, handle):
        super().__init__()
        self.handle = handle

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return self.handle(func, args, kwargs or {})


def output_and_gradient(layer, x):
    leaf = x.clone().requires_grad_()
    with torch.no_grad():
        output = layer(x).harmonic
    return output, torch.autograd.grad(layer(leaf).harmonic.square().sum(), leaf)[0]


def with_tf32(func, args, kwargs):
    """Round the inputs of a single-precision product or convolution to 10 bits of mantissa, as a GPU would."""

    def rounded(x):
        if x.dtype == torch.complex64:
            return torch.complex(rounded(x.resolve_conj().real), rounded(x.resolve_conj().imag))
        return ((x.view(torch.int32) + 2**12) & -(2**13)).view(x.dtype) if x.dtype == torch.float32 else x

    if func.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_, aten.matmul):
        args = (*args[:-2], *tree_map_only(torch.Tensor, rounded, args[-2:]))
    if count := {aten.convolution: 2, aten.convolution_backward: 3}.get(func.overloadpacket):
        args = (*map(rounded, args[:count]), *args[count:])
    return func(*args, **kwargs)


@pytest.mark.parametrize("name", ["neural", "live", "learned", "array", "tfmbss-neural"])
def test_the_networks_meet_the_bounds_stated_for_tf32(name):
    layer, x = checked_layer(name), checked_clips(name)[:1]
    with tf32(True), _Calls(with_tf32):
        found = findings(layer, x)
    compare(found, reference(layer, x), least_db(name, tf32=True), figures := {}, "float64")
    assert figures["output dB"] < 105  # so it was rounded


@pytest.mark.parametrize(("name", "channels"), [*((name, 2) for name in SPATIAL), ("tfmbss-iva", 3), ("ilrma", 3)])
def test_tf32_changes_nothing_in_a_multichannel_layer_but_its_networks(name, channels):
    layer, panned = build(name), song(0.5) * torch.tensor([[1.0], [0.5], [0.2]])[:channels]
    spread = panned + 0.1 * torch.randn_like(panned)
    layer, spread = with_music(name) if name in GUIDED else (layer, spread)
    expected = output_and_gradient(layer, spread)
    torch.set_float32_matmul_precision("high")
    try:
        exact = output_and_gradient(layer, spread)
        with _Calls(with_tf32):
            emulated, peak = output_and_gradient(layer, spread), layer(panned).harmonic.abs().max()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert name in GUIDED or all(map(torch.equal, emulated, exact))
    assert_near(emulated[0], expected[0], 1e-3)
    assert peak < 3 * panned.abs().max()


@every_name
def test_no_inverse_transform_gets_an_imaginary_part_at_0_hz_or_nyquist(name):
    ends = []

    def note(func, args, kwargs):
        if func == aten._fft_c2r.default:
            ends.append(args[0].imag[..., [0, -1]].abs().max() / args[0].abs().max())
        return func(*args, **kwargs)

    with _Calls(note):
        output_and_gradient(build(name), noise(length=600))
    assert ends
    assert max(ends) < 1e-7


@pytest.mark.parametrize("method", ["default", "adaptive", "paper"])
def test_the_detector_calls_nothing_that_deterministic_cuda_refuses(method):
    called = set()
    with _Calls(lambda func, args, kwargs: called.add(func.overloadpacket) or func(*args, **kwargs)):
        assert len(DrumDetector(sample_rate=RATE, method=method)(song())["kick"].times)
    assert not called & {aten.median, aten.nanmedian, aten.kthvalue, aten.histc, aten.bincount}


@pytest.mark.parametrize("name", SPATIAL)
@pytest.mark.usefixtures("_fake_cuda")
def test_a_device_without_float64_is_never_asked_for_it(name, monkeypatch):
    """CUDA stands in for Apple's GPUs, which cannot be faked."""
    monkeypatch.setattr("torch_hpss.ops.precision.WITHOUT_FLOAT64", ["cuda"])
    made = set()

    def note(func, args, kwargs):
        output = func(*args, **kwargs)
        made.update((x.device.type, x.dtype) for x in tree_leaves(output) if torch.is_tensor(x))
        return output

    with FakeTensorMode(), _Calls(note):
        assert build(name)(torch.empty(1, 2, 600, device="cuda"), [500]).harmonic.is_cuda
    assert ("cpu", torch.complex128) in made
    assert not made & {("cuda", torch.float64), ("cuda", torch.complex128)}


@pytest.mark.usefixtures("_fake_cuda")
def test_a_window_is_copied_to_the_device_once():
    layer, from_host = MedianHPSS(n_fft=64, window=torch.hann_window(64)), []

    def note(func, args, kwargs):
        from_host.extend(func for x in tree_leaves(args) if torch.is_tensor(x) and x.ndim and x.is_cpu)
        return func(*args, **kwargs)

    with FakeTensorMode(allow_non_fake_inputs=True):
        layer(x := torch.empty(500, device="cuda"))
        with _Calls(note):
            layer(x)
    assert not from_host


@pytest.mark.usefixtures("_fake_cuda")
@pytest.mark.parametrize(("size", "buffers"), [(31, 7), (101, 18), (4094, 32)])
def test_the_tensor_forms_median_needs_bounded_memory_on_a_gpu(size, buffers):
    live, peak = weakref.WeakKeyDictionary(), 0

    def note(func, args, kwargs):
        nonlocal peak
        output = func(*args, **kwargs)
        if func == aten.new_empty.default:
            live[output.untyped_storage()] = output.untyped_storage().nbytes()
            peak = max(peak, sum(live.values()))
        return output

    with FakeTensorMode(), use_kernels(False), _Calls(note):
        functional.median_filter(torch.empty(2, 1025, 30000, device="cuda"), size)
    assert 2**26 < peak <= buffers * 2**26


def test_building_on_the_meta_device():
    def built():
        return MedianHPSS(n_fft=256, window=torch.hamming_window), DrumDetector(sample_rate=RATE)

    with torch.device("meta"):
        late = [module.to_empty(device="cpu") for module in built()]
        with pytest.raises(HPSSError, match="meta device"):
            MedianHPSS(n_fft=256, window=torch.ones(256))
    for module, usual in zip(late, built()):
        assert all(map(torch.equal, tree_leaves(module(song())), tree_leaves(usual(song()))))


def test_training_refuses_to_share_a_gpu():
    store, team = torch.distributed.HashStore(), SimpleNamespace(rank=1, size=2)
    store.set("gpu/0", "first")
    _refuse_shared_gpus(store, team, "second")
    with pytest.raises(UsageError, match=r"2 processes would train on 1 GPU"):
        _refuse_shared_gpus(store, team, "first")


@pytest.mark.filterwarnings("ignore")
@every_name
def test_jit_trace(name):
    layer, x = build(name, **({"n_iter": 1} if name == "streaming" else {})), 50 * noise(length=400)
    traced = torch.jit.trace(layer, noise(length=400), check_trace=False)
    assert_near(traced(x)[0].detach(), layer(x).harmonic.detach(), 1e-3)


def test_the_old_onnx_exporter_is_refused_at_once():
    with warnings.catch_warnings(action="ignore"), pytest.raises(HPSSError, match="dynamo=False"):
        torch.onnx.export(build("music"), (noise(),), io.BytesIO(), dynamo=False)


@pytest.mark.parametrize(
    ("name", "options", "launches", "megabytes"),
    [("neural", {"version": 2}, 340, 860), ("neural", {}, 465, 930), ("array", {}, 500, 2150)],
)
def test_the_networks_take_few_launches_and_bytes(name, options, launches, megabytes):
    pytest.importorskip("triton")
    traffic = traffic_of(name, **options)
    assert 0.8 * launches < traffic.launches <= launches
    assert 0.8 * megabytes < traffic.moved / 2**20 <= megabytes


def _bytes_stored_for_the_backward_pass(layer, x):
    stored = {}

    def note(saved):
        stored[id(saved.untyped_storage())] = saved.untyped_storage()
        return saved

    with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved), _Watch():
        layer(x.requires_grad_())
    return sum(storage.nbytes() for storage in stored.values())


@pytest.mark.parametrize(("name", "gigabytes"), [("tfmbss", 10), ("array", 10), ("tfmbss-neural", 8), ("iterative", 3)])
def test_what_a_gpu_stores_for_a_gradient_is_decided_by_bytes(name, gigabytes, monkeypatch):
    """A small batch stores more for each clip, which spares launches."""
    pytest.importorskip("triton")
    monkeypatch.setitem(backends.BACKENDS, "meta", backends.BACKENDS["cuda"])
    layer = create(name, sample_rate=44100).to("meta")
    small, large = (
        _bytes_stored_for_the_backward_pass(layer, torch.empty(n, 2, 441000, device="meta")) for n in (1, 32)
    )
    assert large < gigabytes * 1e9
    assert large / 32 < 0.5 * small


@pytest.mark.parametrize("name", GUIDED)
def test_a_guide_that_runs_again_in_the_backward_pass_gives_the_same_gradient(name, monkeypatch):
    layer, x = with_music(name)
    expected, calls, checkpoint = output_and_gradient(layer, x), [], torch.utils.checkpoint.checkpoint
    monkeypatch.setattr("torch_hpss.bss.recording.KEPT_BYTES", 0)
    monkeypatch.setattr(
        unroll.torch.utils.checkpoint, "checkpoint", lambda *x, **k: calls.append(1) or checkpoint(*x, **k)
    )
    for actual, wanted in zip(output_and_gradient(layer, x), expected):
        assert_near(actual, wanted, 1e-3)
    assert len(calls) >= 3


@pytest.mark.parametrize("kind", ["mps", "xpu", "cuda", "cpu"])
def test_autocast_is_switched_off_on_any_type_of_device(kind, monkeypatch):
    asked = []
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda device_type: device_type == kind)
    monkeypatch.setattr(torch, "autocast", lambda device_type, enabled: asked.append((device_type, enabled)))
    for other in (kind, "meta"):
        full_precision(SimpleNamespace(device=torch.device(other)))
    assert asked == [(kind, False)]


@pytest.mark.usefixtures("_fake_cuda")
@pytest.mark.parametrize("as_given", [list, tuple, torch.tensor])
def test_lengths_on_the_host_are_copied_without_waiting(as_given):
    copies = []

    def note(func, args, kwargs):
        if func == aten._to_copy.default and args[0].is_cpu and str(kwargs.get("device")).startswith("cuda"):
            copies.append(kwargs.get("non_blocking"))
        return func(*args, **kwargs)

    with FakeTensorMode(), _Calls(note):
        build("median")(torch.empty(2, 600, device="cuda"), as_given([600, 500]))
    assert copies == [True]


def test_a_mac_is_told_of_its_gpu_unless_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    slow_steps.tell_once.cache_clear()
    with slow_steps.listening((said := []).append):
        assert (choose_device("cpu").type, said) == ("cpu", [])
        assert [choose_device(None).type for _ in range(2)] == ["cpu", "cpu"]
    assert ["--device mps" in line for line in said] == [True]
