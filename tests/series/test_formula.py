"""Derived outputs against plain Python on each run, and all that a formula may not be."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._draws.calls import call_draws, output_named, values_of
from qfgp._draws.each import design_effect, thinned
from qfgp._draws.paths import Paths

RUNS = st.lists(st.lists(st.integers(-5, 9), min_size=1, max_size=7), min_size=1, max_size=5)
ORACLES = {
    "max(y)": lambda y, c: max(y),
    "min(y) + 2 * c": lambda y, c: min(y) + 2 * c,
    "sum(y > 2)": lambda y, c: sum(v > 2 for v in y),
    "mean(y * y) / (c + 1)": lambda y, c: np.mean(np.square(y)) / (c + 1),
    "last(y) - y[0]": lambda y, c: y[-1] - y[0],
    "argmax(y) - argmin(y)": lambda y, c: y.index(max(y)) - y.index(min(y)),
    "y[3]": lambda y, c: y[min(3, len(y) - 1)],
    "sum(y[1:4])": lambda y, c: sum((y + y[-1:] * 4)[1:4]),
    "max(y[2:])": lambda y, c: max(y[2:] or y[-1:]),
    "quantile(y, 0.7)": lambda y, c: np.quantile(y, 0.7),
    "count(y)": lambda y, c: len(y),
    "sum(abs(diff(y)))": lambda y, c: np.abs(np.diff(y)).sum(),
    "max(y) > 3 and c < 2 or not c": lambda y, c: (max(y) > 3 and c < 2) or not c,
    "sum(0 < y <= c)": lambda y, c: sum(0 < v <= c for v in y),
    "sum(max(y - c, 0))": lambda y, c: sum(max(v - c, 0) for v in y),
    "-c ** 2 + sqrt(c) + log(c + 1)": lambda y, c: -(c**2) + c**0.5 + np.log(c + 1),
}


def draws_of(**given):
    return call_draws(given, 100)


@pytest.mark.parametrize("text", ORACLES)
@given(runs=RUNS)
def test_a_formula_is_what_python_gives_on_each_run(text, runs):
    draws = draws_of(y=qfgp.Series([*runs, None]), c=[*range(len(runs)), np.nan])
    expected = [ORACLES[text](y, c) for c, y in enumerate(runs)]
    np.testing.assert_allclose(values_of(text, draws), [*expected, np.nan], atol=1e-12)


def test_steps_go_by_their_labels_and_dates_by_their_text():
    Y = np.array([[1.0, 5, 2, 0]])
    weekly = draws_of(y=qfgp.Series(Y, [7, 14, 21, 28]))
    assert [values_of(t, weekly)[0] for t in ("y[14]", "sum(y[8:28])", "argmax(y)")] == [5, 7, 14]
    dated = draws_of(y=qfgp.Series(Y, pd.date_range("2030-01-30", periods=4, freq="2D")))
    texts = ("y['2030-02-03']", "sum(y['2030-02-01':])", "argmax(y)")
    assert [values_of(text, dated)[0] for text in texts] == [2, 7, 2]
    for draws, text, words in [
        (weekly, "y[10]", "no step 10; the next is 14"),
        (weekly, "y[-1]", r"last\(...\) is the final one"),
        (weekly, "sum(y[-2:])", "counts from the end"),
        (dated, "y[1]", "such as '2030-01-30'"),
        (dated, "y['soon']", "not a date"),
    ]:
        with pytest.raises(qfgp.InputError, match=words):
            values_of(text, draws)


def test_a_list_has_nothing_after_its_end_and_may_be_empty():
    draws = draws_of(w=qfgp.Series([[1, 3], [], [2]], after="missing"))
    found = [values_of(text, draws) for text in ("w[1]", "sum(w)", "count(w[0:9])", "mean(w)")]
    np.testing.assert_equal(found, [[3, np.nan, np.nan], [4, 0, 2], [2, 0, 1], [2, np.nan, 2]])


def test_names_need_not_be_identifiers():
    draws = draws_of(**{"count turtles": qfgp.Series([[1, 4]]), "a-b": [2], "max": [10], "a": [1]})
    assert values_of("max(count turtles) + a-b + max - a", draws) == [15]
    assert values_of("2 * output", call_draws([3], 1)) == [6]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').mkdir('made')", "the functions are"),
        ("y.__class__", "no output"),
        ("max([v for v in y])", "it may hold"),
        ("(lambda: c)()", "the functions are"),
        ("c if c else 1", "it may hold"),
        ("(c > 1) & (c < 3)", "'and'"),
        ("c + 'a'", "plain number"),
        ("max(bed)", "no output 'bed'.*Did you mean 'beds'"),
        ("max(c)", "'c' is one number in each run"),
        ("y + 1", "is a series"),
        ("quantile(y, 95)", "95% is 0.95"),
        ("quantile(y)", r"write quantile\(x, 0.95\)"),
        ("2 * each(y)", "whole formula"),
        ("y[::2]", "stride"),
        ("max(y + beds)", "different steps"),
        ("1 / (c - 1)", "infinite"),
        ("1 + 2", "no output"),
        ("c" + " + c" * 400, "nested too deeply"),
        ("(" * 3000, "no output"),
        ("9 ** 9 ** 9 ** 9 * c", "infinite"),
    ],
)
def test_a_wrong_formula_is_refused_and_never_run(text, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draws = draws_of(y=qfgp.Series([[1, 2]]), beds=qfgp.Series([[1, 2]], [5, 6]), c=[1])
    with pytest.raises(qfgp.InputError, match=words):
        values_of(output_named(text, draws), draws)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("tie", [0.0, 0.3, 1.0])
def test_the_design_effect_is_kishs_and_a_thinned_sample_has_the_entries_law(tie):
    rng = np.random.default_rng(0)
    entries = tie**0.5 * rng.normal(size=(3000, 1)) + (1 - tie) ** 0.5 * rng.normal(size=(3000, 21))
    assert design_effect(Paths.of(entries)) == pytest.approx(1 + 20 * tie, rel=0.08)
    sample, levels = thinned(Paths.of(entries)), [0.05, 0.5, 0.95]
    assert len(sample) == pytest.approx(entries.size / (1 + 20 * tie), rel=0.08)
    np.testing.assert_allclose(np.quantile(sample, levels), np.quantile(entries, levels), atol=0.01)
