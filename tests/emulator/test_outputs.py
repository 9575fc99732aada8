"""Error and coverage against exact truth, for each kind of output and number of draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qfgp import Probability, QFGPWarning, QuantileEmulator

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("law", "count", "error"),
    [
        ("student 3", 100, 0.02),
        ("student 2", 10, 0.1),
        ("student 2", 5000, 1e-3),
        ("cauchy", 100, 0.06),
        ("cauchy", 1000, 6e-3),
        ("pareto", 10, 0.5),
        ("lognormal", 1000, 0.02),
        ("bounded", 300, 5e-3),
        ("poisson", 10, 0.08),
        ("zero-inflated", 300, 0.02),
        ("mostly zero", 30, 0.2),
        ("deterministic", 1, 1e-6),
        ("deterministic", 50, 1e-6),
        ("quiet", 1, 1e-5),
    ],
)
def test_each_kind_of_output(make, law, count, error):
    case = make(law, 40, count)
    found = case.judge(case.fit())
    assert found.error < error
    assert found.coverage > 0.85


def test_a_rare_large_loss_leaves_the_other_levels_alone(make):
    case = make("rare loss", 40, 1000)
    miss = case.fit().quantile(case.test, case.levels[2:]) - case.truth[:, 2:]
    assert abs(miss.mean()) < 0.008
    assert miss.std() < 0.025


def test_the_error_falls_with_the_draws_and_has_no_cliff(make):
    case, errors, coverages = make(n=40, count=5000), {}, []
    for count in (1, 2, 3, 5, 10, 39, 40, 100, 4999, 5000):
        found = case.judge(QuantileEmulator().fit(case.X, case.draws[:, :count]))
        errors[count] = found.error
        coverages.append(found.coverage)
        assert found.error < 0.4 * count**-0.9
    assert 2 / 3 < errors[40] / errors[39] < 1.5
    assert 0.8 < errors[5000] / errors[4999] < 1.25
    assert np.mean(coverages) > 0.9


@pytest.mark.parametrize(
    ("counts", "error"),
    [([1, 3000], 3e-4), ([3000] * 49 + [1], 2e-4), ([1, 2, 5, 17, 60, 300, 1000, 6000, 33], 3e-3)],
)
def test_ragged_counts(make, counts, error):
    case = make(n=50, count=counts)
    found = case.judge(case.fit())
    assert found.error < error
    assert found.coverage > 0.9


def test_few_draws_do_not_pull_quantiles_to_the_centre(make):
    case = make(n=120, count=4)
    predicted = case.fit().quantile(case.test, [0.05, 0.95])
    true, plain = np.ptp(case.truth, axis=1).mean(), np.ptp(case.draws, axis=1).mean()
    assert plain < 0.7 * true
    assert_allclose(np.diff(predicted).mean(), true, rtol=0.1)


def test_counts_give_integers_and_their_probabilities(make):
    case = make("poisson", 30, 2000)
    emulator, y = case.fit(), np.arange(8)
    law = stats.poisson(1 + case.test @ [[8], [1]])
    assert_allclose(emulator.cdf(case.test, y), law.cdf(y), atol=0.03)
    assert_allclose(emulator.pdf(case.test, y), law.pmf(y), atol=0.03)
    assert_allclose(emulator.evaluate(case.test, Probability(3)), law.cdf(2)[:, 0], atol=0.03)
    assert_allclose(emulator.mean(case.test), law.mean()[:, 0], atol=0.08)
    assert_allclose(emulator.std(case.test), law.std()[:, 0], rtol=0.04)
    assert (emulator.pdf(case.test, [-1, 2.5]) == 0).all()
    assert (emulator.evaluate(case.test, Probability(below=0)) == 0).all()
    sample = emulator.sample(case.test, 200)
    assert (sample == sample.round().clip(0)).all()


def test_a_yes_or_no_output(make):
    case = make("bernoulli", 30, 1000)
    emulator, chance = QuantileEmulator().fit(case.X, case.draws > 0), 0.1 + 0.8 * case.test[:, 0]
    assert_allclose(emulator.mean(case.test), chance, atol=0.03)
    assert_allclose(emulator.pdf(case.test, [0, 1]), np.c_[1 - chance, chance], atol=0.04)
    assert set(emulator.sample(case.test, 50).flat) == {0, 1}


def test_values_on_a_lattice_of_halves_have_probabilities_that_sum_to_one(case):
    emulator = QuantileEmulator().fit(case.X, (2 * case.draws).round() / 2)
    assert_allclose(emulator.pdf(case.test, np.arange(-20, 20) / 2).sum(1), 1, atol=1e-5)


def test_an_atom_is_predicted_exactly(make):
    case = make("zero-inflated", 40, 2000)
    emulator = case.fit()
    assert (emulator.quantile(case.test, 0.1) == 0).all()
    assert (emulator.evaluate(case.test, Probability(below=0)) == 0).all()
    assert (emulator.pdf(case.test, [-1, 0]) == [0, np.inf]).all()
    assert_allclose(emulator.cdf(case.test, 0), 0.8 - 0.6 * case.test[:, 0], atol=0.06)
    assert emulator.validate().trusted


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_bounds_hold_for_every_answer(make, method):
    case = make("bounded", 20, 1000)
    emulator, levels = case.fit(method, bounds=(0, 1)), [0.001, 0.5, 0.999]
    answers = (*emulator.interval(case.test, levels), emulator.sample(case.test, 500))
    assert all(part.min() >= 0 and part.max() <= 1 for part in answers)
    assert (emulator.cdf(case.test, [-1e-9, 1]) == [0, 1]).all()
    assert (emulator.pdf(case.test, [-0.1, 1.1]) == 0).all()


@pytest.mark.parametrize(("method", "count"), [("auto", 20), ("auto", 1000), ("paper", 100)])
def test_bands_cover_the_error_of_a_shared_seed(make, method, count):
    case, coverages = make(n=20), []
    for _ in range(5):
        draws = case.law(case.X, case.rng.random(count))
        emulator = QuantileEmulator(method).fit(case.X, draws, shared_seed=True)
        coverages.append(case.judge(emulator).coverage)
    assert np.mean(coverages) > 0.88


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("arrange", [np.asarray, np.sort])
def test_a_shared_seed_without_the_flag_is_noticed(case, method, arrange):
    draws = arrange(case.law(case.X, case.rng.random(300)))
    with pytest.warns(QFGPWarning, match="shared_seed=True"):
        emulator = QuantileEmulator(method).fit(case.X, draws)
    assert not emulator.validate().trusted


def test_sorted_independent_draws_raise_no_alarm(case, fitted):
    emulator = QuantileEmulator().fit(case.X, np.sort(case.draws))
    assert_allclose(emulator.predict(case.test), fitted.predict(case.test), atol=1e-8)


def test_a_shared_seed_with_one_draw_is_said_to_tell_nothing(case):
    with pytest.warns(QFGPWarning, match="too few for reliable bands"):
        QuantileEmulator().fit(case.X, case.law(case.X, 0.3), shared_seed=True)


@pytest.mark.parametrize("replications", [None, 1000])
@pytest.mark.parametrize("levels", [[0.95, 0.05, 0.5], np.linspace(0.05, 0.95, 10)])
def test_reported_quantiles(make, replications, levels):
    case = make(n=40, count=1000, seed=1)
    Q = np.quantile(case.draws, levels, axis=1).T
    emulator = QuantileEmulator().fit_quantiles(case.X, Q, levels, replications)
    found, check = case.judge(emulator), emulator.validate()
    assert found.error < 1e-3
    assert found.coverage > 0.85
    assert check.trusted
    assert check.draw_coverage == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_exact_quantiles_give_a_nearly_exact_emulator(case, method):
    Q = case.law(case.X, case.levels)
    assert case.judge(QuantileEmulator(method).fit_quantiles(case.X, Q, case.levels)).error < 1e-5


def test_levels_of_ones_own(case):
    emulator = case.fit(levels=[0.05, 0.25, 0.5, 0.75, 0.95])
    assert emulator.basis.shape[1] == 5
    assert case.judge(emulator).error < 3e-3
    assert_allclose(emulator.std(case.test), 0.3 + 0.5 * case.test[:, 0], rtol=0.1)


def test_the_papers_options(case):
    draws = 3 + case.law(case.X, (np.arange(500) + 0.5) / 500)
    case.truth += 3
    for options, error in [({"nonnegative": True}, 0.02), ({"tolerance": 1e-3}, 1e-3)]:
        emulator = QuantileEmulator("paper", **options).fit(case.X, draws, shared_seed=True)
        assert case.judge(emulator).error < error
    with pytest.warns(QFGPWarning, match="2 functions span the data"):
        QuantileEmulator("paper", n_basis=4).fit(case.X, draws, shared_seed=True)


def test_large_counts_have_whole_samples_and_quantiles():
    X = np.linspace(0, 1, 12)
    law = stats.poisson(3000 + 500 * X[:, None])
    emulator = QuantileEmulator().fit(X, law.rvs((12, 20_000), random_state=0))
    median, (lower, upper) = emulator.predict(X), emulator.interval(X, 0.5)
    assert (emulator.sample(X, 50) % 1 == 0).all()
    assert (median % 1 == 0).all()
    assert ((lower <= law.median()[:, 0]) & (law.median()[:, 0] <= upper)).all()
