"""Awkward data, and the forms that data come in."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from qfgp import InputError, Mean, QFGPWarning, QuantileEmulator

pytestmark = pytest.mark.filterwarnings("error")
P = [0.05, 0.5, 0.95]
regimes = pytest.mark.parametrize(("method", "count"), [("auto", 1), ("auto", 300), ("paper", 300)])


@regimes
def test_units_do_not_change_the_answer(make, method, count):
    case, scale, shift = make(count=count), np.array([1e-9, 1e9]), np.array([0, 1e11])
    emulator = QuantileEmulator(method).fit(case.X * scale + shift, case.draws * 1e-9)
    found = emulator.interval(case.test * scale + shift, P)
    assert_allclose(np.array(found) * 1e9, case.fit(method).interval(case.test, P), atol=1e-6)


@pytest.mark.parametrize("count", [1, 300])
def test_a_large_offset_does_not_change_the_answer(make, count):
    case = make(count=count)
    shifted, plain = QuantileEmulator().fit(case.X, case.draws + 1e9), case.fit()
    assert_allclose(shifted.quantile(case.test, P) - 1e9, plain.quantile(case.test, P), atol=1e-3)
    assert_allclose(shifted.std(case.test), plain.std(case.test), atol=1e-3)
    assert shifted.validate().error == pytest.approx(plain.validate().error, rel=0.01)


def test_the_papers_method_says_that_an_offset_harms_it(case):
    with pytest.warns(QFGPWarning, match="subtract a constant"):
        QuantileEmulator("paper").fit(case.X, case.draws + 1e9)


@regimes
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_constant_output(case, method, count, value):
    emulator = QuantileEmulator(method).fit(case.X, np.full((30, count), value))
    assert_allclose(emulator.interval(case.test, P), value, atol=1e-8)
    assert_allclose(emulator.std(case.test), 0, atol=1e-12)
    assert (emulator.cdf(case.test, [value - 1e-6, value + 1e-6]) == [0, 1]).all()
    assert emulator.validate().error == 0
    assert emulator.validate().trusted


def test_a_constant_input_has_no_effect(case, fitted):
    X, test = (np.c_[part, np.full(len(part), 0.1)] for part in (case.X, case.test))
    emulator = QuantileEmulator().fit(X, case.draws)
    assert_allclose(emulator.quantile(test, P), fitted.quantile(case.test, P), atol=0.01)
    assert emulator.sobol(Mean(), n=64).total[2] == 0


def test_an_input_whose_draws_are_all_equal(make):
    case = make("fading")
    case.X[0] = 0, 0.5
    case.draws[0] = 0.5
    emulator = case.fit()
    assert_allclose(emulator.quantile(case.X[0], P), 0.5, atol=0.01)
    assert case.judge(emulator).error < 3e-3


def test_the_same_input_twice_is_pooled(case, fitted):
    for X, draws in [
        (np.r_[case.X, case.X], np.r_[case.draws[:, :150], case.draws[:, 150:]]),
        (np.r_[case.X, case.X], [*case.draws[:, :7], *case.draws[:, 7:]]),
        (np.tile(case.X, (300, 1)), case.draws.T.ravel()),
    ]:
        emulator = QuantileEmulator().fit(X, draws)
        assert_allclose(emulator.predict(case.test), fitted.predict(case.test), atol=1e-8)


@pytest.mark.parametrize(("extra", "within"), [(5, 1e-12), (200, 1e-4)])
def test_inputs_that_nearly_coincide(case, extra, within):
    near = case.X[0] + within * case.rng.random((extra, 2))
    draws = np.r_[case.draws, case.simulate(near, 300)]
    emulator = QuantileEmulator().fit(np.r_[case.X, near], draws)
    found = case.judge(emulator)
    assert found.error < 3e-3
    assert found.coverage > 0.9
    assert_allclose(
        emulator.predict(near[0]), case.law(near[:1], 0.5)[0], atol=0.7 / extra**0.5 / 5
    )


@pytest.mark.parametrize("n", [2, 3])
def test_fewer_inputs_than_trend_terms(case, n):
    X = np.c_[case.X, case.rng.random((30, 4))][:n]
    emulator = QuantileEmulator().fit(X, case.draws[:n])
    assert_allclose(emulator.predict(X), case.law(X, 0.5)[:, 0], atol=0.12)
    assert "too few" in emulator.validate().verdict
    with pytest.raises(InputError, match="at least 8"):
        QuantileEmulator("paper").fit(X, case.draws[:n])


def _read_only(array):
    return np.broadcast_to(array[::-1].copy()[::-1], array.shape)


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(">i4"),
        lambda a: a.astype(np.float32),
        lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
        lambda a: list(torch.tensor(a)),
        lambda a: pd.DataFrame(a).astype("Int64"),
        _read_only,
        np.ndarray.tolist,
    ],
)
def test_any_type_of_array_gives_the_same_answer(case, form):
    X, draws = (200 * case.X[:8]).round(), (100 + 20 * case.draws[:8, :50]).round()
    found = QuantileEmulator().fit(form(X), form(draws)).mean(form(X))
    assert isinstance(found, torch.Tensor if isinstance(form(X), torch.Tensor) else np.ndarray)
    assert_allclose(found, QuantileEmulator().fit(X, draws).mean(X))


def test_the_callers_tensors_are_neither_changed_nor_kept(case, fitted):
    X, draws, state = torch.tensor(case.X), torch.tensor(case.draws), torch.get_rng_state()
    emulator = QuantileEmulator().fit(X, draws)
    emulator.sample(X, 3)
    assert (draws.numpy() == case.draws).all()
    assert torch.equal(state, torch.get_rng_state())
    X += 5
    assert_allclose(emulator.predict(case.test), fitted.predict(case.test))


def test_frames_are_matched_by_name(case, fitted):
    names = ["load", "age"]
    emulator = QuantileEmulator().fit(
        pd.DataFrame(case.X, columns=names), pd.Series(list(case.draws), name="npv")
    )
    assert (emulator.input_names, emulator.output_name) == (("load", "age"), "npv")
    frame = pd.DataFrame(case.test, columns=names)[["age", "load"]].assign(note="text")
    assert_allclose(emulator.predict(frame), fitted.predict(case.test))
    assert_allclose(emulator.predict(frame.iloc[3]), fitted.predict(case.test[3]))
    with pytest.raises(InputError, match="Did you mean 'Load'"):
        emulator.predict(frame.rename(columns={"load": "Load"}))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e, X, Y: e.fit(X, Y[1:]), "X has 30 rows"),
        (lambda e, X, Y: e.fit(X, np.where(Y[2, 7] == Y, np.nan, Y)), r"index \[2, 7\]"),
        (lambda e, X, Y: e.fit(X + np.inf, Y), "NaN or infinite"),
        (lambda e, X, Y: e.fit(X, [[], *Y[1:]]), r"draws\[0\]"),
        (lambda e, X, Y: e.fit(X, Y + 0j), "real numbers"),
        (lambda e, X, Y: e.fit(X, np.ma.masked_less(Y, 0)), "masked"),
        (lambda e, X, Y: e.fit(X, Y * 1e200), "Rescale"),
        (lambda e, X, Y: e.fit(0 * X, Y), "too few distinct inputs: 1"),
        (lambda e, X, Y: e.fit(np.arange(2_000_001), np.ones(2_000_001)), "at most 2,000,000"),
        (
            lambda e, X, Y: e.set_params(method="paper").fit(np.arange(5001), np.ones((5001, 2))),
            "at most 5,000",
        ),
        (lambda e, X, Y: e.set_params(method="paper").fit(X, Y[:, 0]), "method='auto'"),
        (lambda e, X, Y: e.set_params(bounds=(0, None)).fit(X, Y), "outside bounds"),
        (lambda e, X, Y: e.set_params(n_basis=31).fit(X, Y), "n_basis is 31"),
        (lambda e, X, Y: e.set_params(kernal="rbf"), "Did you mean 'kernel'"),
        (lambda e, X, Y: e.fit_quantiles(X, Y[:, :3], P), "decreases"),
        (lambda e, X, Y: e.fit_quantiles(X, Y, P), "one column per level"),
        (lambda e, X, Y: e.fit_quantiles(X, np.sort(Y[:, :3]), P, 1), "at least 2"),
        (lambda e, X, Y: e.predict(X), "not been fitted"),
        (lambda e, X, Y: QuantileEmulator("papr"), "Did you mean 'paper'"),
        (lambda e, X, Y: QuantileEmulator(levels=[0.5, 0.1]), "increasing"),
        (lambda e, X, Y: QuantileEmulator(device="cuda:99"), "CUDA devices"),
        (lambda e, X, Y: QuantileEmulator(bounds=(1, 0)), "lower < upper"),
        (lambda e, X, Y: QuantileEmulator(nonnegative=True), "method='paper'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(case, call, words):
    with pytest.raises(InputError, match=words):
        call(QuantileEmulator(), case.X, case.draws)
