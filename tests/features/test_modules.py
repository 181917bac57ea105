"""`FrontEnd`, `Remix` and `HPSSLoss`: what each is for, and its mistakes."""

import numpy as np
import pytest
import torch
from helpers import RATE, assert_near, song, two_microphones
from layers import build, every_name

from torch_hpss import FrontEnd, HPSSError, HPSSLoss, MedianHPSS, Remix, create, features, wrap
from torch_hpss.datasets.demo import demo_song
from torch_hpss.features import constant_q, spectra
from torch_hpss.ops import blocks

SR = 22050
X = torch.stack([song(1.5, SR), song(1.5, SR, transpose=2.4) / 30])


@pytest.mark.parametrize("hop", [512, 160])
def test_each_feature_is_its_function_of_the_part(hop):
    names = [
        f"{part}.{name}" for part in ("mixture", "percussive") for name in features.__all__ if name != "power_to_db"
    ]
    front, parts = FrontEnd(None, names, sample_rate=SR, hop_length=hop), {"mixture": X, **MedianHPSS()(X)._asdict()}
    for name, found in front(X).items():
        part, kind = name.split(".")
        grid = {"rms": {"hop_length": hop}, "estimate_tuning": {"sr": SR}}.get(kind, {"sr": SR, "hop_length": hop})
        expected = getattr(features, kind)(y=parts[part], **grid)
        assert torch.equal(found, expected[..., 0] if kind == "tempo" else expected)
        assert found.shape[-1] == (2 if kind in ("tempo", "estimate_tuning") else front.frame_counts([X.shape[-1]]))


def test_decibels_shares_and_levels():
    options = {
        "harmonic.melspectrogram": {"db": True},
        "harmonic.cqt": {"db": {"ref": np.max}},
        "harmonic.rms": {"db": True},
    }
    options |= dict.fromkeys(["harmonic.share", "percussive.share", "residual.share", "percussive.level_db"])
    layer = MedianHPSS(margin=2.0, residual=True)
    found, parts = FrontEnd(layer, options, sample_rate=SR)(X), layer(X)
    assert_near(found["harmonic.melspectrogram"], features.power_to_db(features.melspectrogram(y=parts.harmonic)))
    assert_near(found["harmonic.cqt"], features.power_to_db(features.cqt(parts.harmonic).abs() ** 2, ref=torch.max))
    assert_near(found["harmonic.rms"], 20 * features.rms(y=parts.harmonic).log10())
    energies = torch.stack(parts).square().mean(-1)
    assert_near(torch.stack([found[f"{part}.share"] for part in parts._fields]), energies / energies.sum(0))
    assert_near(found["percussive.level_db"], 10 * energies[1].log10())


def test_the_layer_runs_once_or_not_at_all_and_transforms_are_shared(monkeypatch):
    calls, layer = [], MedianHPSS()
    layer.register_forward_hook(lambda *_: calls.append("layer"))
    for module, name in ((spectra, "analyse"), (constant_q, "_octaves")):
        usual = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, usual=usual, name=name: calls.append(name) or usual(*x))
    kinds = "melspectrogram", "mfcc", "chroma_stft", "onset_strength", "tempogram", "tempo", "estimate_tuning"
    for names, expected in [
        ([f"{part}.{kind}" for part in ("harmonic", "percussive") for kind in kinds], {"layer": 1, "analyse": 2}),
        (["mixture.chroma_cqt", "mixture.tonnetz", "mixture.mfcc"], {"layer": 0, "_octaves": 1, "analyse": 1 + 7}),
    ]:
        front = FrontEnd(layer, names, sample_rate=SR)
        calls.clear()
        front(X)
        assert {name: calls.count(name) for name in expected} == expected


@every_name
def test_any_layer_serves_all_three(name):
    layer, x = build(name), two_microphones(0.6, 2000).sum(0)[None].requires_grad_()
    front = FrontEnd(layer, [f"{part}.rms" for part in layer.result._fields], sample_rate=2000, hop_length=50)
    for found, part in zip(front(x, [1000]).values(), layer(x, [1000])):
        assert torch.equal(found, features.rms(y=part, hop_length=50, lengths=[1000]))
    loss = HPSSLoss(layer, sample_rate=2000)(Remix(layer, p=1)(x, [1000]), x.detach(), [1000])
    assert torch.autograd.grad(loss, x)[0].isfinite().all()


def test_a_wrapped_model_of_another_rate_hears_its_own():
    heard = []
    model = wrap(lambda x: heard.append(x.shape[-1]) or (0.75 * x, 0.25 * x), sample_rate=2 * RATE)
    share = FrontEnd(model, "percussive.share", sample_rate=RATE)(torch.sin(torch.arange(RATE) / 5.0))[
        "percussive.share"
    ]
    assert (max(heard) >= 2 * RATE, float(share)) == (True, pytest.approx(0.1, abs=1e-3))


def test_neural_finds_drums_and_not_the_attacks_of_notes():
    steps = torch.arange(3 * SR)
    plucks = sum(torch.sin(steps * 0.06 * n) / n for n in range(1, 9)) * torch.exp(-(steps % 11025) / 2000)
    median, neural = (
        FrontEnd(x, "percussive.share", sample_rate=SR)(plucks) for x in (None, create("neural", sample_rate=SR))
    )
    assert neural["percussive.share"] < median["percussive.share"] / 100


def test_remix_gives_each_item_its_own_gain_which_its_channels_share():
    layer, x = MedianHPSS(n_fft=64, kernel_size=5), torch.randn(400, 2, 200)
    remix, part = Remix(layer, percussive_db=(-12, 6), p=0.75), layer(x).percussive
    torch.manual_seed(1)
    found = remix(x)
    gains = 1 + ((found - x) * part).sum(-1) / part.square().sum(-1)
    assert_near(found, x + (gains[..., None] - 1) * part)
    assert_near(gains[:, 0], gains[:, 1])
    levels = 20 * gains[(found != x).any((1, 2)), 0].log10()
    assert len(levels) == pytest.approx(300, abs=30)
    assert_near(levels.quantile(torch.tensor([0, 0.5, 1])), [-12, -3, 6], 0.1)
    torch.manual_seed(1)
    assert torch.equal(remix(x), found)
    assert not torch.equal(remix(x), found)
    assert remix.eval()(x) is x
    assert len((Remix(layer, p=1)(x[:, 0]) - x[:, 0]).div(part[:, 0])[:, 0].round(decimals=3).unique()) > 300


def test_the_loss_follows_its_definition():
    layer, target = MedianHPSS(), X[0].double()
    estimate, expected = target.roll(300) * 0.7, 0.0
    level, estimated = target.square().mean(), estimate.square().mean()
    for weight, *pair in zip((1.0, 3.0), layer(estimate), layer(target)):
        for size in (256, 1024):
            window, usual = torch.hann_window(size, dtype=torch.float64), 3 / 8 * size
            padded = torch.nn.functional.pad(torch.stack(pair), (0, size // 4 - 1))
            z = torch.stft(padded, size, window=window, pad_mode="constant", return_complex=True)
            guess, truth = (z.abs().square() + usual * (1e-6 * level + 1e-10)).sqrt()
            convergence = (
                (guess - truth).square().mean() / (truth.square().mean() + usual * (1e-3 * level + 1e-2 * estimated))
            ).sqrt()
            expected += weight * (convergence + (guess / truth).log().abs().mean()) / 2
    loss = HPSSLoss(layer, sample_rate=SR, weights=(1, 3), window_seconds=(256 / SR, 1024 / SR))
    assert float(loss(estimate, target)) == pytest.approx(float(expected), rel=1e-6)


def test_each_weight_answers_for_its_own_part():
    stems = demo_song(RATE, 2.0)
    target, wrong = stems.mixture, [stems.mixture - 0.7 * part for part in (stems.harmonic, stems.percussive)]
    table = [[float(HPSSLoss(sample_rate=RATE, weights=w)(x, target)) for x in wrong] for w in ((1, 0), (0, 1))]
    assert table[0][0] > table[0][1] and table[1][1] > table[1][0]


def test_the_loss_is_zero_on_a_match_and_bounded_on_silence():
    estimates = torch.stack([X[0], 0 * X[0], X[0], 0 * X[0]]).requires_grad_()
    targets = torch.stack([X[0], 0 * X[0], 0 * X[0], X[0]])
    rows, mean, total = (HPSSLoss(sample_rate=SR, reduction=x)(estimates, targets) for x in ("none", "mean", "sum"))
    assert rows[:2].tolist() == [pytest.approx(0, abs=1e-4), 0]
    assert 1 < rows[2:].min() < rows.max() < 100
    assert_near(torch.stack([mean, total]).detach(), torch.stack([rows.mean(), rows.sum()]).detach())
    gradient = torch.autograd.grad(mean, estimates)[0]
    assert gradient.isfinite().all()
    assert not gradient[1].any()
    fading = HPSSLoss(sample_rate=SR, reduction="none")(
        X[0] * torch.tensor([[1], [0.1], [0.01]]), targets[1].expand(3, -1)
    )
    assert (fading.diff() < -1).all()


def test_a_filter_learns_through_all_three_under_ddp(tmp_path):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.remix, self.filter = (
                Remix(MedianHPSS(n_fft=256, learnable="power"), p=0.2),
                torch.nn.Conv1d(1, 1, 3, padding=1),
            )
            self.front = FrontEnd(MedianHPSS(n_fft=256, learnable="power"), "percussive.share", sample_rate=RATE)

        def forward(self, x):
            y = self.filter(self.remix(x))
            return y, self.front(y)["percussive.share"]

    torch.distributed.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        model, loss, x = (
            torch.nn.parallel.DistributedDataParallel(Model()),
            HPSSLoss(sample_rate=RATE),
            song(0.5)[None, None],
        )
        optimiser, before = torch.optim.Adam(model.parameters(), 0.05), loss(model.eval()(x)[0], x).item()
        for _ in range(40):
            optimiser.zero_grad()
            y, share = model.train()(x)
            (loss(y, x) + 0.01 * share.sum()).backward()
            optimiser.step()
        assert loss(model.eval()(x)[0], x).item() < before / 3
    finally:
        torch.distributed.destroy_process_group()


def test_a_sample_rate_in_the_place_of_lengths_is_warned_of():
    for module in (MedianHPSS(), Remix(), FrontEnd(None, "harmonic.rms", sample_rate=SR)):
        with pytest.warns(UserWarning, match="22050 counts as samples"):
            module(X, SR)


def front(options, **others):
    return FrontEnd(None, options, **{"sample_rate": SR} | others)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: front("chroma_cqt"), "PART.FEATURE"),
        (lambda: front("harmonc.rms"), "Did you mean 'harmonic'"),
        (lambda: front("vocal.rms"), "unknown part 'vocal'"),
        (lambda: front("harmonic.chroma"), "unknown feature.*chroma_"),
        (lambda: front("harmonic.power_to_db"), "db=True"),
        (lambda: front("mixture.share"), "only the parts"),
        (lambda: front([]), "features is empty"),
        (lambda: front({"harmonic.mfcc": 13}), "must be a dict"),
        (lambda: front({"harmonic.mfcc": {"n_mel": 3}}), "harmonic.mfcc: .*'n_mel'.*Did you mean 'n_mels'"),
        (lambda: front({"harmonic.tonnetz": {"db": True}}), "harmonic.tonnetz: .*'db'"),
        (lambda: front({"harmonic.share": {"n_fft": 64}}), "n_fft has no effect"),
        (lambda: front({"harmonic.rms": {"hop_length": 64}}), "hop_length is not an option"),
        (lambda: front({"harmonic.mfcc": {"center": False}}), "center=False is not offered"),
        (lambda: front({"harmonic.tempo": {"aggregate": None}}), "aggregate=None is not offered"),
        (lambda: front("harmonic.chroma_cqt", sample_rate=8000), "harmonic.chroma_cqt: .*half of sr=8000"),
        (lambda: front("harmonic.rms", sample_rate=None), "needs sample_rate"),
        (lambda: FrontEnd("median", "harmonic.rms"), r"create\('median'"),
        (lambda: Remix(torch.nn.Identity()), "torch_hpss.wrap"),
        (lambda: Remix(p=50), "p must be at most 1"),
        (lambda: Remix(percussive_db=(6, -6)), "least gain first"),
        (lambda: HPSSLoss(sample_rate=SR, weights=(1, 2, 3)), "each of harmonic, percussive"),
        (lambda: HPSSLoss(sample_rate=SR, weights={"drums": 2}), "unknown part 'drums'"),
        (lambda: HPSSLoss(sample_rate=SR, weights=(0, 0)), "all zero"),
        (lambda: HPSSLoss(sample_rate=SR, window_seconds=(512, 1024)), "window_seconds must be at most 2"),
        (lambda: HPSSLoss(sample_rate=SR)(X, X[:1]), "one shape"),
        (lambda: features.mfcc(y=X.numpy()), "y must be a torch.Tensor"),
        (lambda: features.mfcc(y=X, n_mfc=13), "Did you mean 'n_mfcc'"),
        (lambda: features.power_to_db(X, ref=np.std), "ref=.*std"),
        (lambda: front({"harmonic.rms": {"db": {"topdb": 3}}}), "Did you mean 'top_db'"),
        (lambda: FrontEnd(["harmonic.rms"]), "the layer comes first"),
        (lambda: features.mfcc(), "give y or S"),
        (lambda: features.mfcc(y=X, dct_type=1), "dct_type=1 is not offered"),
        (lambda: features.melspectrogram(y=X.T), "time must be the last axis"),
        (lambda: features.melspectrogram(y=X, pad_mode="edge"), "pad_mode='edge' is not offered"),
        (lambda: features.melspectrogram(y=X, dtype=np.float64), "option 'dtype'"),
        (lambda: features.melspectrogram(y=X[:, :99], center=False), "99 samples"),
        (lambda: features.melspectrogram(S=features.cqt(X)), "S must be real"),
        (lambda: features.cqt(X, res_type="fft"), "res_type='fft' is not offered"),
        (lambda: features.cqt(X, tuning=torch.zeros(3)), "batch's shape"),
        (lambda: features.cqt(X, tuning=torch.tensor(4.0)), "from -0.5 to 0.5"),
        (lambda: features.chroma_cqt(y=X, cqt_mode="hybrid"), "cqt_mode='hybrid' is not offered"),
        (lambda: features.tonnetz(chroma=X[None], n_fft=3), "n_fft"),
        (lambda: features.onset_strength(y=X, feature=features.cqt), "feature=.* is not offered"),
        (lambda: features.onset_strength(S=X, n_ftt=3), "'n_ftt'"),
        (lambda: features.onset_strength(y=X, aggregate=np.sum), "aggregate=.* is not offered"),
        (lambda: features.tempo(y=X, prior=object()), "prior=.* is not offered"),
        (lambda: features.rms(S=X), "frame_length=2048 gives 1025"),
    ],
)
def test_a_mistake_is_refused_by_name(call, cause):
    with pytest.raises(HPSSError, match=cause):
        call()


def test_rows_go_through_in_groups_unless_a_hook_would_notice(monkeypatch):
    front = FrontEnd(None, ["harmonic.chroma_stft", "percussive.share"], sample_rate=SR)
    batch, lengths, calls = torch.cat([X, X.flip(-1)]), [X.shape[1], 9000, 20000, 30000], []
    whole = front(batch, lengths)
    monkeypatch.setattr(blocks, "block_elements", lambda *_: X.shape[1] // 2 + 1)
    torch.testing.assert_close(front(batch, lengths), whole)
    front.layer.register_forward_hook(lambda _, given, parts: calls.append(len(given[0])))
    torch.testing.assert_close(front(batch, lengths), whole)
    assert calls == [4]
