"""SI-SDR, bands, a user's own scores, and the table and figures that go into a paper."""

import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import RATE, read, write, write_song
from markdown_it import MarkdownIt
from torchmetrics.audio import ScaleInvariantSignalDistortionRatio
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio as peer

import torch_hpss
from torch_hpss import HPSSError, create, jobs, si_sdr
from torch_hpss.evaluation.bands import BANDS, BandEnergies
from torch_hpss.jobs.evaluation import trials

QUICK = {"evaluate": {"ideal_mask": False}}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def songs(count):
    for index in range(count):
        write_song(Path(f"songs/{index}"), seconds=1.0, transpose=index)
    return "songs"


def pair_of_files(folder, harmonic, percussive):
    write(Path(folder, "harmonic.wav"), harmonic)
    write(Path(folder, "percussive.wav"), percussive)


@pytest.mark.parametrize("zero_mean", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_si_sdr_and_its_gradient_equal_torchmetrics(zero_mean, dtype):
    truth = torch.randn(5, 2, 999, dtype=dtype) + 0.3
    guess = torch.tensor([-2, 1e-4, 1, 0, 1]).view(5, 1, 1) * (truth + 0.2 * torch.randn_like(truth))
    truth[4] = 0
    ours, theirs = (f(guess.requires_grad_(), truth, zero_mean=zero_mean) for f in (si_sdr, peer))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), guess)[0] for x in (ours, theirs)), atol=1e-3, rtol=1e-3)
    padded = si_sdr(guess[:2], truth[:2], zero_mean=zero_mean, lengths=[999, 400])
    torch.testing.assert_close(padded[1], peer(guess[1, :, :400], truth[1, :, :400], zero_mean), atol=1e-3, rtol=0)


def test_si_sdr_takes_half_precision_and_refuses_unlike_shapes():
    truth = 30 * torch.randn(16000)
    assert float(si_sdr((truth + 3 * torch.randn(16000)).half(), truth.half())) == pytest.approx(20, abs=0.3)
    with pytest.raises(HPSSError, match="one shape"):
        si_sdr(torch.ones(2, 9), torch.ones(9))


def test_a_runs_si_sdr_is_of_the_whole_song_in_any_blocks(monkeypatch):
    monkeypatch.setitem(trials.BLOCK_SAMPLES, "cpu", RATE)
    truth = torch.randn(2, 2, 5 * RATE + 7) * torch.linspace(0.01, 0.2, 5 * RATE + 7)
    guess = 0.5 * truth + 0.1 * truth.flip(0)
    pair_of_files("songs/a", *truth)
    pair_of_files("theirs/a", *guess)
    scores = jobs.evaluate("songs", "out", estimates="theirs").summary["scores"]
    expected = peer(guess.flatten(1).double(), truth.flatten(1).double()).tolist()
    assert [scores[part]["SI_SDR"] for part in ("harmonic", "percussive")] == pytest.approx(expected, abs=1e-4)


def test_each_band_scores_its_own_error_in_any_blocks():
    hertz, errors = torch.tensor([60, 230, 500, 1200, 3000, 9000]), torch.tensor([3.0, 10, 20, 40, 0, -5])
    tones = torch.sin(2 * math.pi * hertz[:, None] * torch.arange(66000.0).double() / 22050) * torch.hann_window(66000)
    truth = torch.stack([tones.sum(0), tones[:5].sum(0)])[:, None].float()
    early = torch.linspace(2, 0, 66000)  # the error fades, so a block that is lost or counted twice shows
    early /= ((early * tones[0]).square().sum() / tones[0].square().sum()).sqrt()
    guess = truth + (10 ** (-errors[:, None] / 20) * tones * early).sum(0).float()
    found = []
    for size in (66000, 500):
        bands = BandEnergies(22050)
        for blocks in zip(truth.split(size, -1), guess.split(size, -1)):
            bands.add(*blocks)
        found.append(bands.sdr())
    torch.testing.assert_close(*found, equal_nan=True, atol=1e-3, rtol=0)
    torch.testing.assert_close(found[0][:, 0], errors.double(), atol=0.02, rtol=0)
    assert found[0][:, 1].isnan().tolist() == [False] * 5 + [True]


def test_leakage_is_heard_where_sdr_passes_over_it(cli):
    truth = 0.1 * torch.randn(2, 1, 4 * RATE)
    truth[1, :, RATE : 3 * RATE] = 0
    pair_of_files("songs/a", *truth)
    for name, leak in (("clean", 0.01), ("leaky", 0.1)):
        spill = truth[0] * torch.where(truth[1] == 0, leak, 0.05)
        pair_of_files(f"{name}/a", truth[0] - spill, truth[1] + spill)
    status, printed, _ = cli(
        "evaluate", "songs", "-o", "out", "--estimates", "clean", "--estimates", "leaky", "--bands"
    )
    methods = json.loads(Path("out/summary.json").read_text())["methods"]
    clean, leaky = (methods[name]["scores"]["percussive"] for name in ("clean", "leaky"))
    assert (status, clean["SDR"]) == (0, leaky["SDR"])
    assert (clean["leakage"], leaky["leakage"]) == pytest.approx((-40, -20), abs=1e-3)
    assert [clean[band] is None for band in BANDS] == [False] * 5 + [True]  # the rate is 8 kHz
    table = Path("out/table.md").read_text()
    assert all(text in table for text in ("**-40.00**", "leakage (lower is better)", "SDR 350-700 Hz, percussive"))
    assert "350-700 Hz" in printed
    assert Path("out/bands.pdf").read_bytes().startswith(b"%PDF")
    assert "bands.pdf" in jobs.evaluate("songs", "out", estimates="clean").warnings[-1]


def test_a_users_metric_gets_intervals_comparisons_and_resuming(cli, monkeypatch):
    source = "def error(estimate, reference, rate):\n    return float((estimate - reference).abs().mean()) * {}\n"
    Path("my_scores.py").write_text(source.format(1) + "error.higher_is_better = False\n")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("quick.yaml").write_text(json.dumps(QUICK))
    command = ("evaluate", songs(7), "-o", "out", "--method", "filter", "--method", "music", "--config", "quick.yaml")
    assert cli(*command, "--metric", "my_scores:error")[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    music, guess = summary["methods"]["music"], create("music", sample_rate=RATE)(read("songs/3/mixture.wav"))
    values = [song["scores"]["percussive"]["error"] for song in music["songs"].values()]
    assert values[3] == pytest.approx(float((guess.percussive - read("songs/3/drums.wav")).abs().mean()), rel=1e-3)
    low, high = music["intervals"]["percussive"]["error"]
    assert music["scores"]["percussive"]["error"] == pytest.approx(sum(values) / 7)
    assert min(values) < low < sum(values) / 7 < high < max(values)
    row = next(row for row in summary["comparisons"] if row["metric"] == "error")
    best = min(("filter", "music"), key=lambda name: summary["methods"][name]["scores"]["harmonic"]["error"])
    assert (row["better"], row["wins"], row["p_holm"]) == (best, 7 * (best == "filter"), 3 * 2 / 128)
    assert f"**{summary['methods'][best]['scores']['harmonic']['error']:#.3g}**" in Path("out/table.md").read_text()
    assert "all scores kept" in cli(*command, "--metric", "error=my_scores:error")[2]
    Path("my_scores.py").write_text(source.format(20))
    monkeypatch.delitem(sys.modules, "my_scores")
    again = jobs.evaluate("songs", "out", methods="music", metrics="my_scores:error", config=QUICK)
    assert again.summary["scores"]["percussive"]["error"] == pytest.approx(20 * sum(values) / 7)
    del sys.modules["my_scores"]


def test_a_metric_may_give_nothing_change_its_arguments_or_fail():
    def run(function):
        metrics = {"first": function, "after": lambda estimate, reference, rate: peer(estimate, reference)}
        return jobs.evaluate(songs(1), "out", methods="filter", metrics=metrics, config=QUICK)

    for function in (lambda estimate, *_: estimate.zero_().sum() / 0, lambda *_: None):
        scores = run(function).summary["scores"]["percussive"]
        assert (scores["first"], scores["after"]) == (None, pytest.approx(scores["SI_SDR"], abs=1e-3))
    assert "the metric first failed on two torch tensors: ZeroDivisionError" in run(lambda *_: 1 / 0).failures[0]
    assert "must give one number" in run(lambda estimate, *_: estimate).failures[0]
    for metrics, cause in (
        ({"SI-SDR": abs}, "no other score"),
        (lambda x: 0, "must take"),
        ({"a": 3}, "must be a function"),
        ("no.such:f", "no.such"),
    ):
        with pytest.raises(jobs.UsageError, match=cause):
            jobs.evaluate("songs", "other", metrics=metrics)
    assert not Path("other").exists()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    for index in range(3):
        write_song(folder / f"50% & more/{index}", seconds=1.0, transpose=index)
    methods = {"[a]_$x^2$ #1|*": "filter", "neural": "neural", "music": "music"}
    return folder / "out", jobs.evaluate(folder / "50% & more", folder / "out", methods=methods, bss_eval=True).summary


def test_the_table_has_methods_as_rows_the_best_in_bold_and_no_meaningless_figure(results):
    out, summary = results
    html = MarkdownIt().enable("table").render((out / "table.md").read_text())
    header, *rows = (re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row) for row in html.split("<tr>")[1:])
    assert [row[0] for row in rows] == list(summary["methods"])
    column = [row[header.index("SI-SDR, percussive")] for row in rows]
    scores = [method["scores"]["percussive"]["SI_SDR"] for method in summary["methods"].values()]
    assert ["<strong>" in cell for cell in column] == [score == max(scores[:3]) for score in scores]
    low, high = summary["methods"]["scaled mixture"]["intervals"]["percussive"]["SI_SDR"]
    assert column[3] == f"{scores[3]:.2f} [{low:.2f}, {high:.2f}]"
    assert summary["methods"]["scaled mixture"]["scores"]["harmonic"]["SAR"] > 100
    for name in ("table.md", "table.tex", "table.csv", "report.html"):
        assert not re.search(r"[>$ ,]\d{3}\.\d\d", (out / name).read_text()), name


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tables_and_figures_compile_and_fit_the_page(results):
    shutil.copytree(results[0], "out")
    table = Path("out/table.tex").read_text().removeprefix("% ")
    figures = "".join(rf"\par\includegraphics[width=9cm]{{out/{name}.pdf}}" for name in ("scores", "spectrograms"))
    start = r"\documentclass{article}\usepackage{graphicx}\textwidth17.5cm\parindent0pt\begin{document}"
    body = rf"\begin{{table}}{table}\end{{table}}\input{{out/comparison.tex}}{figures}"
    Path("paper.tex").write_text(rf"{start}{body}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True, text=True, input="")
    assert (done.returncode, "Overfull" in done.stdout) == (0, False), done.stdout
    assert b"/Type3" not in Path("out/scores.pdf").read_bytes()


def test_the_summary_and_the_report_say_what_made_them(results, cli):
    out, summary = results
    assert (summary["package_version"], summary["version"]) == (torch_hpss.__version__, 1)
    assert [x["weights_versions"] for x in summary["methods"].values()] == [{}, {"NeuralHPSS": 3}, {}, {}, {}]
    assert re.fullmatch(
        r"jobs.evaluate\(dataset='.*more', out='.*', methods=\{.*\}, bss_eval=True\)", summary["command"]
    )
    assert all(x in (out / "report.html").read_text() for x in ("NeuralHPSS = 3", "bss_eval=True", "torch_hpss 0."))
    cli("evaluate", songs(1), "-o", "my out", "--method", "filter")
    command = json.loads(Path("my out/summary.json").read_text())["command"]
    assert command == "torch-hpss evaluate songs -o 'my out' --method filter"


def test_metrics_of_two_signals_are_not_given_the_rate_as_an_option():
    def offset(estimate, reference, sr=1):
        return sr

    metrics = {"peer": peer, "ours": si_sdr, "object": ScaleInvariantSignalDistortionRatio(), "rate": offset}
    write_song(Path("song"), change=lambda _, x: x + 0.01)  # which `zero_mean=8000` would take out
    scores = jobs.evaluate("song", "out", methods="filter", metrics=metrics).summary["scores"]["percussive"]
    assert [scores[name] for name in metrics] == pytest.approx([scores["SI_SDR"]] * 3 + [RATE], abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"stems": True}, {"room": "simulated"}])
def test_a_song_with_no_drums_enters_no_mean_but_that_of_leakage(options):
    write_song(Path(songs(1), "drumless"), seconds=1.0, change=lambda name, x: x * (name != "drums"))
    summary = jobs.evaluate("songs", "out", methods="filter", bands=True, **options).summary
    scores = summary["methods"]["filter"]["songs"]["drumless"]["scores"]
    assert [metric for part in scores.values() for metric, value in part.items() if value is not None] == ["leakage"]
