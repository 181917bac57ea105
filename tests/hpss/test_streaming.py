import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, song
from torch.utils._pytree import tree_leaves

from torch_hpss import HPSSError, StreamingHPSS, functional
from torch_hpss.kernels import plans

modes = pytest.mark.parametrize("mode", ["iterative", "median", "neural"])


def run(stream, blocks):
    parts = [stream.process(block) for block in blocks]
    assert [part.harmonic.shape for part in parts] == [block.shape for block in blocks]
    return torch.cat([torch.stack(part) for part in [*parts, stream.flush()]], -1)


@modes
def test_any_blocks_give_the_lead_in_and_then_the_whole_result(mode):
    x, stream = torch.stack([song(0.6), song(0.6, transpose=3)]), StreamingHPSS(sample_rate=RATE, mode=mode)
    expected = torch.nn.functional.pad(torch.stack(stream(x)), (stream.latency, 0))
    for sizes in (7, 90, 1000, 4800, [1, 0, 359, 1, 4439]):
        joined = run(stream, x.split(sizes, -1))
        assert_near(joined, expected, 1e-5)
        assert not joined[..., : stream.latency].any()
    assert_near(joined.sum(0)[..., stream.latency :], x, 1e-6)


@modes
def test_memory_is_constant_and_silence_gives_no_burst(mode):
    def held():
        return sum(v.untyped_storage().nbytes() for v in tree_leaves(vars(stream._stream)) if torch.is_tensor(v))

    stream, sizes, outputs = StreamingHPSS(sample_rate=RATE, mode=mode), [], []
    for block in torch.cat([torch.zeros(3600), song(1.8)]).requires_grad_().split(360):
        outputs.append(stream.process(block).harmonic)
        sizes.append(held())
    assert sizes[5] == sizes[-1]
    assert not outputs[-1].requires_grad
    assert not torch.cat(outputs[:10]).any()
    assert torch.cat(outputs).abs().max() < song(1.8).abs().max()


def test_an_option_set_on_a_built_layer_takes_effect():
    layer = StreamingHPSS(sample_rate=RATE)
    layer.n_iter = 1
    assert torch.equal(layer(song(0.3)).harmonic, StreamingHPSS(sample_rate=RATE, n_iter=1)(song(0.3)).harmonic)


def test_the_sliding_update_follows_plain_loops():
    b = torch.rand(5, 8, dtype=torch.float64) + 0.1
    root = np.pad(b.sqrt().numpy(), ((1, 1), (3, 1)))  # silence before and after, and a border of zeros in frequency
    root[1:-1, -1] = 1e-30**0.25
    h, p, masks = root / np.sqrt(2), root / np.sqrt(2), []
    for last in range(3, 12):
        block = range(last - 3, last + 1)
        for _ in range(2):
            old_h, old_p = h.copy(), p.copy()
            for i in range(1, 6):
                for j in block:
                    a, c = sum(old_h[i, k] for k in (j - 1, j + 1) if k in block), old_p[i - 1, j] + old_p[i + 1, j]
                    h[i, j], p[i, j] = np.array([a, c]) * root[i, j] / np.sqrt(a * a + c * c + 1e-22)
        masks.append(h[1:-1, last - 1] ** 2 / (h[1:-1, last - 1] ** 2 + p[1:-1, last - 1] ** 2 + 1e-30))
    ours = functional.streaming_hpss(b, history=2, lookahead=1, n_iter=2, weights=1, mask=True).harmonic
    assert_near(ours, np.stack(masks[1:], 1), 1e-6)


def test_the_median_mode_is_median_hpss_away_from_the_ends():
    b = torch.rand(40, 50)
    ours = functional.streaming_hpss(b, mode="median", history=4, lookahead=4, kernel_bins=7).harmonic
    assert_near(ours[:, 4:-4], functional.median_hpss(b, kernel_size=(9, 7)).harmonic[:, 4:-4])


@modes
@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100, 48000, 96000])
def test_the_default_latency_is_under_100_ms(rate, mode):
    assert StreamingHPSS(sample_rate=rate, mode=mode).latency < 0.1 * rate


@modes
@pytest.mark.parametrize("size", [40, 90, 200])
def test_no_kernel_is_built_after_a_warm_up_and_a_stream_goes_on_through_it(mode, size, monkeypatch):
    x, stream = song(0.3).expand(2, -1), StreamingHPSS(sample_rate=RATE, mode=mode)
    plans.plan_for_layouts.cache_clear()
    stream.warm_up(x[:, :size])
    assert stream.flush().harmonic.shape == (stream.latency,)
    with monkeypatch.context() as patch:
        patch.setattr(plans.Plan, "__init__", lambda *_: pytest.fail("a kernel was planned"))
        early = [stream.process(block).harmonic for block in x[:, :1800].split(size, -1)]
    stream.warm_up(torch.randn(3, 77))
    joined = torch.cat([*early, stream.process(x[:, 1800:]).harmonic, stream.flush().harmonic], -1)
    assert_near(joined[:, stream.latency :], stream(x).harmonic, 1e-5)


def test_a_changed_shape_needs_a_reset():
    stream = StreamingHPSS(sample_rate=RATE)
    stream.process(torch.zeros(2, 10))
    with pytest.raises(HPSSError, match="reset"):
        stream.process(torch.zeros(10))
    stream.reset()
    assert stream.process(torch.zeros(10)).harmonic.shape == (10,)
