"""Comparing methods song by song, and the tables that say so."""

import numpy as np
import pytest
import scipy.stats
from markdown_it import MarkdownIt

from torch_hpss.evaluation.comparison import chance_of, compare, holm, verdict
from torch_hpss.formats.tables import Table, latex, markdown


def songs(*columns):
    """One column of scores for each part."""
    return {str(n): {f"p{i}": {"SDR": x} for i, x in enumerate(row)} for n, row in enumerate(zip(*columns))}


def against_zero(differences):
    (row,) = compare({"a": songs(differences), "b": songs([0.0] * len(differences))}, "SDR")
    return row


def test_the_interval_is_of_paired_differences_and_equals_scipys():
    rng = np.random.default_rng(1)
    base, gain = rng.normal(8, 4, 40), rng.normal(0.3, 0.3, 40)
    (row,) = compare({"a": songs(base), "b": songs(base + gain)}, "SDR")
    expected = scipy.stats.bootstrap([-gain], np.mean, method="percentile", random_state=0).confidence_interval
    assert [row["difference"], *row["interval"]] == pytest.approx([-gain.mean(), *expected], abs=0.015)
    assert (row["wins"], row["losses"], verdict(row)) == (sum(gain < -0.005), sum(gain > 0.005), "b is better")


@pytest.mark.parametrize("count", [4, 9, 14])
def test_the_chance_equals_scipys_permutation_test(count):
    x = np.random.default_rng(count).normal(0.4, 1, count)
    expected = scipy.stats.permutation_test([x], np.mean, permutation_type="samples", n_resamples=np.inf).pvalue
    assert chance_of(x.tolist()) == pytest.approx(expected, abs=1e-9 if count < 13 else 0.02)


def test_few_songs_decide_nothing_and_equal_methods_seldom_differ():
    assert [verdict(against_zero([3.0] * n))[:7] for n in (1, 2, 5, 6)] == ["too few"] * 3 + ["a is be"]
    assert verdict(against_zero([0.0] * 9)) == "the same on every song"
    noise = np.random.default_rng(0).normal(size=(100, 7))
    assert sum(against_zero(x.tolist())["is_clear"] for x in noise) <= 8


def test_only_songs_that_both_methods_have_count():
    rows = compare({"a": songs([1.0, 2.0, 9.0], [3.0, None, 9.0]), "b": songs([0.0, 0.0], [0.0, 0.0])}, "SDR")
    assert [(x["part"], x["songs"], x["difference"]) for x in rows] == [("p0", 2, 1.5), ("p1", 1, 3), ("mean", 1, 2)]


def test_many_methods_are_set_against_the_first():
    assert [len(compare({str(n): songs([1.0]) for n in range(count)}, "SDR")) for count in (1, 3, 7)] == [0, 3, 6]


NAMES = ["a|b", "<script>&amp;", "*x* _y_ `z` [l](u) ~~s~~ $m$", "back\\|slash\\", "new\nline"]


def test_markdown_keeps_names_as_text():
    text = markdown(Table("# T", ["name", "dB"], [[name, -1.234] for name in NAMES]))
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    cells = [token.children for token in tokens if token.type == "inline"][3:]
    assert {child.type for children in cells for child in children} == {"text"}
    texts = ["".join(child.content for child in children) for children in cells]
    assert texts == [cell for name in NAMES for cell in (name.replace("\n", "\\n"), "-1.23")]


def test_latex_keeps_names_as_text():
    lines = latex(Table("T\n\\bad", ["a_b", "dB"], [["[50%] & $x^2$ #{~}", -1.0], ["\\input--<", None]])).splitlines()
    assert lines[:2] == [r"% T\n\bad", r"\begin{tabular}{lr}"]
    assert lines[3] == r"a\_b & dB \\"
    assert lines[5] == r"{[}50\%{]} \& \$x\textasciicircum{}2\$ \#\{\textasciitilde{}\} & $-1.00$ \\"
    assert lines[6] == r"\textbackslash{}input-{}-\textless{} & -- \\"


def test_holms_correction_is_the_step_down_rule_and_decides_the_verdict():
    chances = np.random.default_rng(0).uniform(0, 0.3, 9).tolist()
    ranked = sorted(chances)
    expected = [min(1, max((9 - j) * ranked[j] for j in range(ranked.index(p) + 1))) for p in chances]
    assert holm(chances) == pytest.approx(expected)
    rows = compare({name: songs([n * (1 + 0.1 * k) for k in range(6)]) for n, name in enumerate("abc")}, "SDR")
    assert [(row["p"], row["p_holm"], row["is_clear"]) for row in rows] == [(2 / 64, 6 / 64, False)] * 3
