"""Under `torch.compile` a layer is one operator, so it gives the very bits that it gives uncompiled."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import assert_near
from layers import NAMES, build, noise

from torch_hpss import (
    TFMBSS,
    FilterHPSS,
    HPSSError,
    HPSSFeatures,
    IterativeHPSS,
    LongRangeHPSS,
    MedianHPSS,
    StreamingHPSS,
)
from torch_hpss.ops import compiling
from torch_hpss.registry import METHODS, parameters_of

pytestmark = pytest.mark.skipif(torch.__version__ < "2.8", reason="its compiler traces into the layers")


@pytest.fixture(autouse=True)
def _forget_compiled_code():
    torch.compiler.reset()


def compiled(function, graphs=None):
    """Without Inductor's code generation, which has nothing to add to one operator."""

    def backend(graph, inputs):
        if graphs is not None:
            graphs.append(graph.code)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    return torch.compile(function, fullgraph=True, backend=backend)


def with_gradients(layer, run, x):
    result = run(x, [x.shape[-1], 700])
    result = result if torch.is_tensor(result) else result.harmonic
    return result, *torch.autograd.grad(result.square().sum(), [x, *(p for p in layer.parameters() if p.requires_grad)])


@pytest.mark.parametrize("name", [*NAMES, "features"])
def test_results_and_gradients_from_the_first_call_on(name):
    """In its first call, torch runs an operator in a mode that ignores `conj`."""
    if name == "features":
        layer = HPSSFeatures(build("median", learnable=True), scale="log-mel", n_mels=8)
    else:
        layer = build(name, **({"learnable": True} if name in METHODS and "learnable" in parameters_of(name) else {}))
    x, graphs = noise(2, length=1000).requires_grad_(), []
    expected, run = with_gradients(layer, layer, x), compiled(layer, graphs)
    for _ in range(2):
        assert all(map(torch.equal, with_gradients(layer, run, x), expected))
    assert ["torch_hpss.layer" in code for code in graphs] == [True]


def test_other_layers_copies_and_lengths_share_the_compiled_code():
    graphs, layers = [], [MedianHPSS(n_fft=64, kernel_size=size) for size in range(3, 12)]
    layers += [copy.deepcopy(layers[0]), pickle.loads(pickle.dumps(layers[1]))]
    layers[-2].kernel_size = (9, 3)
    run = compiled(lambda layer, x: layer(x).harmonic, graphs)
    for length, layer in enumerate(layers, 500):
        assert torch.equal(run(layer, x := torch.randn(2, length)), layer(x).harmonic)
    assert len(graphs) <= 2


def test_a_graph_lives_as_long_as_its_result_and_a_second_backward_pass_works():
    layer, x = MedianHPSS(n_fft=64), torch.randn(500, requires_grad=True)
    run = compiled(layer)
    result = run(x).harmonic
    assert len(compiling._graphs) == 1
    del result
    gc.collect()
    assert not compiling._graphs
    loss = run(x).harmonic.square().sum()
    first, second = (torch.autograd.grad(loss, x, retain_graph=True)[0] for _ in range(2))
    assert torch.equal(first, second)


def test_hooks_run_once_and_given_parameters_are_used():
    layer, x = MedianHPSS(n_fft=64, learnable="power"), torch.randn(500)
    layer.register_forward_pre_hook(lambda _, arguments: (arguments[0] * 2,))
    layer.settings.power.register_hook(lambda grad: grad * 3)

    def run(x):
        other = torch.func.functional_call(layer, {"settings.power": layer.settings.power.detach() - 1}, (x,))
        return layer(x).harmonic + other.harmonic

    results = [(y, *torch.autograd.grad(y.square().sum(), layer.settings.power)) for y in (run(x), compiled(run)(x))]
    assert all(map(torch.equal, *results))


def test_a_users_mask_is_traced_so_that_its_weights_learn():
    gain, x = torch.tensor(0.5, requires_grad=True), noise(length=300)
    layer = TFMBSS(mask=lambda z: torch.sigmoid(z.abs() * gain), n_iter=2, n_fft=32)
    slopes = [torch.autograd.grad(run(x).harmonic.square().sum(), gain)[0] for run in (compiled(layer), layer)]
    assert_near(*slopes, 1e-2)


WITH_A_TENSOR = {
    "power": lambda value: FilterHPSS(n_fft=32, kernel_size=3, power=value),
    "mu_final": lambda value: LongRangeHPSS(n_fft=32, n_iter=2, mu_final=value),
    "floor": lambda value: HPSSFeatures(FilterHPSS(n_fft=32, kernel_size=3), scale="log", floor=value),
    "a stream's weights": lambda value: StreamingHPSS(sample_rate=1000, n_iter=1, lookahead=0, weights=(value, 1.0)),
    "a mask's weights": lambda value: TFMBSS(mask="joint", mask_options={"weights": (value, 1.0)}, n_iter=2, n_fft=32),
    "a mask's threshold": lambda value: TFMBSS(mask="iva", mask_options={"threshold": value / 9}, n_iter=2, n_fft=32),
}


@pytest.mark.parametrize("name", WITH_A_TENSOR)
def test_so_is_a_layer_that_was_given_a_tensor_for_a_setting(name):
    value, x = torch.tensor(1.5, requires_grad=True), noise(length=60 if "stream" in name else 300)
    layer = WITH_A_TENSOR[name](value)
    runs = torch.compile(layer, fullgraph=True, backend="eager"), layer
    assert_near(*(torch.autograd.grad(run(x)[0].square().sum(), value, retain_graph=True)[0] for run in runs), 1e-2)


def test_two_threads_get_their_gradients_and_leave_the_parameters_in_place():
    layer, x = IterativeHPSS(n_fft=256, learnable=True), torch.randn(20000)
    run, own = compiled(layer), list(layer.parameters())

    def gradients(run):
        return torch.cat(torch.autograd.grad(run(x).harmonic.square().sum(), own))

    expected = gradients(run)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(found, expected) for found in pool.map(gradients, [run] * 40))
    assert all(x is y for x, y in zip(layer.parameters(), own, strict=True))
    assert torch.equal(gradients(layer), expected)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_its_arguments_may_be_changed_in_place_afterwards(backend):
    layer, x = MedianHPSS(n_fft=64), torch.randn(2, 500, requires_grad=True)

    def model(x):
        x, lengths = x * 2, torch.tensor([500, 300])
        x += layer(x, lengths).percussive
        lengths //= 2
        return x.square().sum()

    assert_near(*(torch.autograd.grad(run(x), x)[0] for run in (torch.compile(model, backend=backend), model)), 1e-6)


def test_bad_input_gets_the_usual_error():
    with pytest.raises(HPSSError, match="channels"):
        compiled(build("tfmbss"))(torch.randn(3, 500))
