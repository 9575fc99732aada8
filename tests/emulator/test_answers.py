"""What a fitted emulator answers, and how it fits with scikit-learn and BoTorch."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score
from torch.utils._python_dispatch import TorchDispatchMode

from qfgp import CVaR, InputError, Mean, Probability, QFGPWarning, Quantile, QuantileEmulator


def test_every_answer_is_that_of_the_true_law(make):
    case = make(n=40, count=10_000)
    emulator, X, y = case.fit(), case.test, np.array([0.0, 0.7, 1.5])
    mean, std = case.law(X, 0.5), 0.3 + 0.5 * X[:, :1]
    law = stats.norm(mean, std)
    assert_allclose(emulator.cdf(X, y), law.cdf(y), atol=0.015)
    assert_allclose(emulator.pdf(X, y), law.pdf(y), atol=0.04)
    assert_allclose(emulator.mean(X), mean[:, 0], atol=0.02)
    assert_allclose(emulator.std(X), std[:, 0], rtol=0.02)
    assert_allclose(emulator.evaluate(X, Probability(0.7)), law.cdf(0.7)[:, 0], atol=0.015)
    shortfall = mean - std * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    assert_allclose(emulator.evaluate(X, CVaR(0.1)), shortfall[:, 0], atol=0.03)
    sample = emulator.sample(X[0], 2000, seed=1)[0]
    assert stats.kstest(sample, stats.norm(mean[0, 0], std[0, 0]).cdf).pvalue > 0.01
    assert (sample == emulator.sample(X[0], 2000, seed=1)[0]).all()
    assert (sample != emulator.sample(X[0], 2000, seed=2)[0]).all()


@given(st.tuples(*[st.floats(-0.3, 1.3)] * 2), st.lists(st.floats(0.001, 0.999), min_size=2))
def test_quantiles_rise_lie_in_their_bands_and_invert_the_cdf(fitted, x, levels):
    levels = sorted(levels)
    quantiles, (low, high) = fitted.quantile(x, levels), fitted.interval(x, levels)
    assert (np.diff(quantiles) >= 0).all()
    assert ((low < quantiles) & (quantiles < high)).all()
    assert (fitted.interval(x, levels, confidence=0.5)[1] < high).all()
    assert_allclose(fitted.cdf(x, quantiles[0])[0], levels, atol=1e-8)


@pytest.mark.parametrize("m", [0, 1, 3])
def test_shapes(fitted, case, m):
    X = case.test[:m]
    for ask in (fitted.quantile, fitted.cdf, fitted.pdf, lambda *a: fitted.interval(*a)[0]):
        assert (ask(X, 0.3).shape, ask(X, [0.3]).shape) == ((m,), (m, 1))
    assert fitted.evaluate(X, Mean()).shape == fitted.std(X).shape == (m,)
    assert fitted.sample(X, 4).shape == (m, 4)


def test_questions_beyond_the_data_are_answered_with_a_warning(fitted):
    with pytest.warns(QFGPWarning, match="beyond what the data can tell"):
        tail = fitted.quantile([0.5, 0.5], stats.norm.cdf([-7, -6, -5]))[0]
    assert tail[0] < tail[1] == pytest.approx((tail[0] + tail[2]) / 2)
    with pytest.warns(QFGPWarning, match="far outside the training range: x2"):
        low, high = fitted.interval([[0.5, 0.5], [0.5, 30], [0.5, 1e200]], 0.5)
    assert (np.diff(high - low) > 0).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: e.quantile([0, 0], 1.0), "between 0 and 1"),
        (lambda e: e.quantile([0, 0, 0], 0.5), r"expected \(m, 2\)"),
        (lambda e: e.interval([0, 0], 0.5, 95), "confidence is 95"),
        (lambda e: e.cdf([0, 0], np.nan), "y is nan"),
        (lambda e: e.sample([0, 0], 0), "at least 1"),
        (lambda e: e.sobol(0.5), "qfgp.Quantile"),
    ],
)
def test_bad_questions_are_refused(fitted, call, words):
    with pytest.raises(InputError, match=words):
        call(fitted)


class Largest(TorchDispatchMode):
    """Records the most numbers that any one tensor held."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // 8)
        return result


def test_many_points_are_predicted_in_chunks(fitted):
    X = np.random.default_rng(0).random((100_000, 2))
    with Largest() as largest:
        low = fitted.interval(X, 0.4)[0]
    assert largest.size < 2**20
    assert_allclose(low[::9999], fitted.interval(X[::9999], 0.4)[0], atol=1e-8)


def test_sobol_indices_of_a_known_function():
    # The mean is x1 + 2 x2 + 4 (x1 - ½)(x2 - ½), with variances 1/12, 4/12 and 16/144.
    X = np.r_[np.random.default_rng(0).random((40, 3)), np.zeros((1, 3)), np.ones((1, 3))]
    a, b, c = X.T[:, :, None]
    levels = stats.norm.cdf([-2, 0, 2])
    Q = a + 2 * b + 4 * (a - 0.5) * (b - 0.5) + (1 + c) * [-2, 0, 2]
    emulator = QuantileEmulator().fit_quantiles(X, Q, levels)
    of_mean, in_tail = emulator.sobol(Mean()), emulator.sobol(Quantile(levels[0]))
    assert_allclose(of_mean.first_order, np.array([3, 12, 0]) / 19, atol=0.01)
    assert_allclose(of_mean.total, np.array([7, 16, 0]) / 19, atol=0.01)
    assert_allclose(in_tail.total, np.array([7, 16, 12]) / 31, atol=0.01)
    assert of_mean.to_dict()["x2"]["total"] == of_mean.total[1]
    assert str(of_mean).splitlines()[2].startswith("x2")


def test_a_single_input_given_as_a_vector(case):
    emulator = QuantileEmulator().fit(case.X[:, 0], case.simulate(case.X * [1, 0], 300))
    assert_allclose(emulator.predict([0.2, 0.6]), np.sin([0.8, 2.4]), atol=0.05)
    assert_allclose(emulator.sobol(Mean(), n=256).total, [1], atol=0.03)


def test_scikit_learn_can_clone_and_cross_validate(case, fitted):
    twin = clone(QuantileEmulator("paper", 3, [0.1, 0.5, 0.9], bounds=(0, None)))
    assert (twin.method, twin.n_basis, twin.bounds) == ("paper", 3, (0, None))
    assert "not fitted" in repr(clone(fitted))
    y = case.simulate(case.test, 1)[:, 0]
    assert fitted.score(case.test, y) == pytest.approx(r2_score(y, fitted.predict(case.test)))
    best = r2_score(case.draws.ravel(), case.law(case.X, 0.5).repeat(300))
    scores = cross_val_score(QuantileEmulator(), case.X, case.draws, cv=3)
    assert scores.mean() == pytest.approx(best, abs=0.08)


def test_copies_predict_the_same_even_after_botorch_has_used_the_model(case):
    emulator = case.fit()
    model = emulator.model
    from botorch.acquisition import LogExpectedImprovement
    from botorch.acquisition.objective import ScalarizedPosteriorTransform

    median = ScalarizedPosteriorTransform(emulator.basis[:, emulator.level_grid == 0.5][:, 0])
    points, expected = torch.tensor(case.test)[:, None], emulator.predict(case.test)
    mean = model.posterior(points, posterior_transform=median).mean.detach().flatten()
    assert np.ptp(mean.numpy() - expected) < 1e-8  # they differ by the basis's centre
    scores = LogExpectedImprovement(model, mean.median(), posterior_transform=median)(points)
    assert scores.argmax() == expected.argmax()
    for twin in (copy.deepcopy(emulator), pickle.loads(pickle.dumps(emulator))):
        assert (twin.predict(case.test) == expected).all()
