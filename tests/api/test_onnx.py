import pytest
import torch
from helpers import assert_near, song

from torch_hpss import DrumDetector, HPSSError, HPSSFeatures, create, export_onnx
from torch_hpss.hpss.neural.features import with_bins
from torch_hpss.ops import matrix_fft

onnxruntime = pytest.importorskip("onnxruntime")
LAYERS = {
    "median": lambda: create("median", sample_rate=44100),
    "neural": lambda: create("neural", sample_rate=48000),
    "features": lambda: HPSSFeatures(
        create("median", sample_rate=16000, kernel_size=(4, 129)), scale="log-mel", sample_rate=16000
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", LAYERS)
def test_onnxruntime_gives_the_layers_result_at_any_batch_size_and_length(name, tmp_path):
    layer = LAYERS[name]()
    export_onnx(layer, tmp_path / "model.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["model.onnx"]
    operators = [node.op_type for node in pytest.importorskip("onnx").load(tmp_path / "model.onnx").graph.node]
    # The first window of `neural`, of 2160 samples, is no power of two. Its refiner has eleven small transforms.
    assert operators.count("DFT") == {"median": 2, "neural": 11, "features": 1}[name]
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert name == "features" or all(output.shape == ["batch", "time"] for output in session.get_outputs())
    names = ["features"] if name == "features" else ["harmonic", "percussive"]
    for x in (song(1.5, 44100)[None], 1e-4 * torch.randn(4, 5121), torch.randn(2, 30)):
        expected = [layer(x)] if name == "features" else layer(x)
        assert_near(session.run(names, {"waveform": x.numpy()}), torch.stack(list(expected)), 1e-3)
    assert all(torch.tensor(part).isfinite().all() for part in session.run(names, {"waveform": (0 * x).numpy()}))


@pytest.mark.filterwarnings("ignore")
def test_a_stereo_layer_gives_its_result_in_onnxruntime(tmp_path, monkeypatch):
    """A plain mask stands in for the networks on the mid, which the test above exports and which take minutes."""

    def estimate(spectrogram, **_):
        return (0.1 * spectrogram.real).sigmoid(), 0.1 * with_bins(spectrogram.mT, 32).mT

    monkeypatch.setattr("torch_hpss.hpss.neural.layer.estimate_percussive", estimate)
    export_onnx(layer := create("neural", sample_rate=11025, stereo=True), tmp_path / "model.onnx")
    x = torch.stack([song(1.5, 11025), song(1.5, 11025, transpose=3).roll(500)])
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"waveform": x[None].numpy()})
    assert_near(found, torch.stack(layer(x[None])), 1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("rate", "lookahead"), [(44100, 6), (48000, 0)])
def test_a_live_step_carries_its_state_through_onnxruntime(rate, lookahead, tmp_path):
    layer = create("streaming", sample_rate=rate, mode="neural", lookahead=lookahead)
    export_onnx(layer, tmp_path / "step.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "step.onnx")
    (_, hop), (_, state_size) = (x.shape for x in session.get_inputs())
    delay = int(session.get_modelmeta().custom_metadata_map["delay"])
    assert delay + hop - 1 == layer.latency
    x = song(3.0, rate)[: 220 * hop].repeat(2, 1)
    x[1, : 30 * hop], x[1, 100 * hop] = 0, torch.nan
    state, found = torch.zeros(2, state_size).numpy(), []
    for block in x.split(hop, -1):
        *parts, state = session.run(["harmonic", "percussive", "next_state"], {"block": block.numpy(), "state": state})
        found.append(torch.stack([torch.from_numpy(part) for part in parts]))
    actual, expected = torch.cat(found, -1)[..., delay:], torch.stack(layer(x))[..., :-delay]
    assert torch.equal(actual.isnan(), expected.isnan())
    assert_near(actual.nan_to_num(), expected.nan_to_num())


def test_what_cannot_be_exported_says_so_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.onnx, "export", lambda *_, **__: pytest.fail("it began to export"))
    layers = [create(name, sample_rate=8000) for name in ("array", "tfmbss", "streaming")]
    for layer in (*layers, DrumDetector(sample_rate=8000), torch.nn.ReLU()):
        with pytest.raises(HPSSError, match=type(layer).__name__):
            export_onnx(layer, tmp_path / "model.onnx")
    with pytest.raises(HPSSError, match="folder that exists"):
        export_onnx(create("filter", sample_rate=8000), tmp_path / "missing/model.onnx")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(HPSSError, match="pip install onnx onnxscript"):
        export_onnx(create("filter", sample_rate=8000), tmp_path / "model.onnx")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.7.1"))
    with pytest.raises(HPSSError, match=r"needs torch 2\.8 or later, and this is 2\.7\.1"):
        export_onnx(create("filter", sample_rate=8000), tmp_path / "model.onnx")


@pytest.mark.parametrize("size", [6, 45, 97, 720, 2160])
def test_transforms_by_matrices_equal_torchs(size):
    x = torch.randn(2, 3, size)
    assert_near(matrix_fft.rfft(x), spectra := torch.fft.rfft(x), 1e-5)
    assert_near(matrix_fft.irfft(spectra, size), x, 1e-5)
