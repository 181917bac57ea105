import mir_eval
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_hpss.evaluation.aggregate import aggregate
from torch_hpss.evaluation.museval_metrics import bss_eval, metrics_module
from torch_hpss.evaluation.onsets import tally
from torch_hpss.evaluation.sdr import filtered_sdr, stem_overlaps, windowed_sdr


@pytest.mark.parametrize(("channels", "length"), [(1, 9500), (2, 9000), (1, 700)])
def test_sdr_equals_museval_with_its_silent_windows(channels, length):
    references = torch.randn(2, channels, length) * torch.rand(2, 1, length).cumsum(-1)
    estimates = references + 0.3 * references.flip(0) + 20 * torch.randn_like(references)
    references[0, :, 1000:2000] = estimates[1, :, 3000:4500] = 0
    references[1, -1, 6000:7000] = -references[1, 0, 6000:7000]
    ours, theirs = windowed_sdr(references, estimates, 1000), bss_eval(references, estimates, 1000)["SDR"]
    np.testing.assert_allclose(ours, theirs, atol=1e-4, equal_nan=True)
    assert int(ours[0].isnan().sum()) == (0 if length < 1000 else 1 + channels)


def test_museval_survives_a_singular_matrix(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    references = torch.randn(1, 1, 2000)
    monkeypatch.setattr(metrics_module().np.linalg, "solve", singular)
    assert float(bss_eval(references, references / 2, 2000)["ISR"]) == pytest.approx(6.02, abs=0.01)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_v3_sdr_equals_mir_eval():
    references = torch.randn(2, 6000).cumsum(-1).diff(n=1) + torch.randn(2, 5999).roll(1)
    estimates = references + 0.5 * references.roll(40, -1) + 0.4 * references.flip(0)
    theirs = mir_eval.separation.bss_eval_sources(references.double().numpy(), estimates.double().numpy(), False)[0]
    np.testing.assert_allclose(filtered_sdr(references, estimates), theirs, atol=1e-4)


def test_energy_shares_recover_a_known_split():
    stems, split = torch.randn(2, 1, 100000), torch.tensor([[0.9, 0.1], [0.3, 0.7]])
    overlaps = stem_overlaps(stems, torch.einsum("sp,sct->pct", split, stems))
    np.testing.assert_allclose(overlaps / overlaps.sum(1, keepdim=True), split, atol=0.01)


def test_songs_without_a_score_are_left_out_of_the_median():
    result = aggregate([{"p": {"SDR": value}} for value in (1.0, None, 2.0, 9.0)], "median")
    assert (result["scores"], result["counts"], result["intervals"]) == tuple(
        {"p": {"SDR": x}} for x in (2.0, 3, [1, 9])
    )


onsets = st.lists(st.integers(0, 60).map(lambda n: n / 100), min_size=1, max_size=25).map(sorted)


@given(onsets, onsets)
def test_onset_scores_equal_mir_eval(annotated, detected):
    figures = tally(annotated, detected).figures()
    theirs = mir_eval.onset.f_measure(np.array(annotated), np.array(detected), 0.03)
    assert (figures["F"], figures["precision"], figures["recall"]) == pytest.approx(theirs)
