"""Outputs and inputs that one smooth GP on their own scales gets wrong."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qfgp
from qfgp import QFGPWarning, QuantileEmulator
from qfgp._laws.kriging.statistics import Source, own_statistic
from qfgp._quantiles.empirical import summarise

rng_of = np.random.default_rng
X, T = rng_of(0).random((60, 2)), rng_of(1).random((500, 2))


@pytest.fixture(scope="module", params=[1, -1])
def decades(request):
    """A lognormal output over eight decades, of either sign."""
    draws = request.param * 10 ** (X @ [6, 2])[:, None] * rng_of(2).lognormal(0, 0.3, (60, 500))
    return request.param, QuantileEmulator().fit(X, draws)


def test_an_output_over_decades_is_right_where_it_is_small(decades):
    sign, emulator = decades
    ratio = sign * emulator.predict(T) / 10 ** (T @ [6, 2])
    assert np.mean((ratio < 0.8) | (ratio > 1.25)) <= 0.02
    assert (sign * emulator.predictive.quantile(T, [0.001, 0.999]) >= 0).all()
    assert emulator.validate().trusted


def test_every_answer_of_a_warped_emulator_is_in_the_outputs_units(decades, tmp_path):
    sign, emulator = decades
    emulator.save(tmp_path / "model.qfgp")
    emulator, x = QuantileEmulator.load(tmp_path / "model.qfgp"), [0.5, 0.5]
    law = stats.lognorm(0.3, scale=1e4)
    assert sign * emulator.mean(x) == pytest.approx(law.mean(), rel=0.01)
    assert emulator.std(x) == pytest.approx(law.std(), rel=0.04)
    assert emulator.pdf(x, sign * 1.1e4) == pytest.approx(law.pdf(1.1e4), rel=0.05)
    tail = qfgp.CVaR(0.9, "upper") if sign > 0 else qfgp.CVaR(0.1)
    expected = law.expect(lb=law.ppf(0.9), conditional=True)
    assert sign * emulator.evaluate(x, tail) == pytest.approx(expected, rel=0.02)
    assert stats.kstest(sign * emulator.sample(x, 500)[0], law.cdf).pvalue > 0.01
    assert emulator.cdf(x, emulator.quantile(x, 0.3)) == pytest.approx(0.3)


def test_validation_sees_errors_where_the_output_is_small():
    centre = X @ [6, 2] + 2 * (X[:, 0] < 0.4) * rng_of(3).normal(size=60)
    draws = 10 ** centre[:, None] * rng_of(2).lognormal(0, 0.1, (60, 100))
    assert not QuantileEmulator().fit(X, draws).validate().trusted


def test_an_input_that_saturates_is_taken_by_its_logarithm(tmp_path):
    x, t = np.linspace(100, 4000, 11), np.linspace(150, 3950, 40)
    draws = rng_of(0).binomial(100, 90 / x[:, None], (11, 500))
    QuantileEmulator().fit(x, draws).save(tmp_path / "model.qfgp")
    found = QuantileEmulator.load(tmp_path / "model.qfgp").mean(t)
    by_hand = QuantileEmulator().fit(np.log(x), draws).mean(np.log(t))
    assert np.mean((found - 9000 / t) ** 2) <= 2 * np.mean((by_hand - 9000 / t) ** 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithm_leaves_no_cliff_in_tails_that_cross_zero(sign):
    def law(X, p):  # the body is positive and multiplicative, and one run in ten is a loss
        return np.exp(X @ [[2], [1]]) * (1 + p) - 400 * np.maximum(0.1 - p, 0)

    levels = np.arange(0.01, 0.3, 0.02)
    emulator = QuantileEmulator().fit(X, sign * law(X, rng_of(1).random((60, 400))))
    found = sign * emulator.quantile(T, levels if sign > 0 else 1 - levels)
    assert np.abs(found - law(T, levels)).mean() < 0.45


@pytest.mark.parametrize("count", [1, 20, 500])
def test_smooth_data_get_no_transform(count):
    draws = 5 + np.sin(4 * X[:, :1]) + X[:, 1:] + 0.3 * rng_of(count).normal(size=(60, count))
    law = QuantileEmulator().fit(X, draws)._law
    assert not law.warp and not any(law.encoding.transforms)


@pytest.mark.parametrize("whole", [False, True])
def test_a_gap_whose_level_moves_stays_a_gap(whole):
    rng, chance = rng_of(2), 0.05 + 0.9 * X[:, :1]
    large, small = rng.normal(130 + 40 * X[:, 1:], 8, (60, 100)), rng.exponential(2, (60, 100))
    draws = np.where(rng.random((60, 100)) < chance, large, small)
    emulator = QuantileEmulator().fit(X, draws.round() if whole else draws)
    for law in (emulator, emulator.predictive):
        assert np.diff(law.cdf(T, [20.0, 80.0]), axis=1).mean() <= 0.01
    chance = 0.05 + 0.9 * T[:, 0]
    assert_allclose(emulator.evaluate(T, qfgp.Probability(above=50)), chance, atol=0.07)
    assert_allclose(emulator.mean(T), chance * (128 + 40 * T[:, 1]) + 2, atol=0.07 * 170)


def test_a_small_chance_of_a_yes_agrees_with_the_counts():
    draws = rng_of(0).random((60, 2000)) < 0.0005 + 0.002 * X[:, :1]
    emulator = QuantileEmulator().fit(X, draws)
    above = emulator.evaluate(T, qfgp.Probability(above=0))
    for found in (emulator.mean(T), 1 - emulator.cdf(T, 0), above):
        assert_allclose(found, 0.0005 + 0.002 * T[:, 0], atol=6e-4)


def source_of(x, draws):
    law = QuantileEmulator(n_basis=2).fit(x, draws)._law
    samples = summarise(torch.tensor(draws), law.grid)
    return Source(law.encoding, law.X, law.grid, samples, law.support, law.warp, law)


def test_an_inputs_own_statistics_are_those_of_its_draws():
    rng = rng_of(0)
    draws = rng.normal(size=(8, 50_000)) - 1e4 * (rng.random((8, 50_000)) < 6e-5)
    source, ordered = source_of(X[:8], draws), np.sort(draws)
    for objective, expected, slack in (
        (qfgp.Mean(), draws.mean(1), 1e-9),
        (qfgp.CVaR(0.05), ordered[:, :2500].mean(1), 0.01),
        (qfgp.Probability(below=-2), (draws < -2).mean(1), 3e-4),
    ):
        assert_allclose(own_statistic(source, objective).value, expected, atol=slack)


@pytest.mark.parametrize("draws", [20, 100, 1000])
@pytest.mark.parametrize("spread", [0, 1])
def test_rare_losses_count_in_full_however_few_each_input_sees(draws, spread):
    rng, x = rng_of(draws), rng_of(1).random((60, 2))
    losses = 2000 * rng.lognormal(0, spread, (60, draws)) * (rng.random((60, draws)) < 0.008)
    emulator = QuantileEmulator().fit(x, rng.normal(size=(60, draws)) + losses)
    error = losses.std() / losses.size**0.5
    assert emulator.mean(x).mean() == pytest.approx(losses.mean(), rel=0.2, abs=error)


def test_an_atom_does_not_swallow_inputs_that_lie_far_from_it():
    rng, x = rng_of(0), rng_of(1).random((35, 3))
    level = 2e5 * rng.random((35, 1))  # which no GP can follow
    draws = np.where(x[:, :1] < 0.4, 0.0, 6e4 + level + 1e4 * rng.random((35, 40)))
    found = QuantileEmulator().fit(x, draws).quantile(x, 0.1)
    assert (found[x[:, 0] >= 0.4] > 5e4).all()


def test_a_cost_that_recurs_is_no_bound():
    staff = np.repeat(np.arange(3.0, 9), 3)
    inputs = np.c_[staff, np.tile([0, 1, 2], 6)]
    emulator = QuantileEmulator().fit(inputs, np.repeat(30 * staff[:, None], 20, 1))
    assert_allclose(emulator.mean([[2, 0], [9, 0]]), [60, 270], rtol=0.01)


def test_new_runs_fall_where_the_predictive_range_says_and_validation_scores_that():
    def centre(x):
        return np.sin(5 * x[:, 0] * x[:, 1]) + np.abs(x[:, 2:] - 0.4).sum(1)

    x, t = rng_of(0).random((150, 6)), rng_of(1).random((2000, 6))
    emulator = QuantileEmulator().fit(
        x, centre(x)[:, None] + 0.03 * rng_of(2).normal(size=(150, 10))
    )
    fresh, shares = centre(t) + 0.03 * rng_of(3).normal(size=2000), []
    for law in (emulator, emulator.predictive):
        low, high = law.quantile(t, [0.05, 0.95]).T
        shares.append(np.mean((low <= fresh) & (fresh <= high)))
    assert shares[0] < 0.6 and 0.86 <= shares[1] <= 0.94
    assert emulator.validate().draw_coverage == pytest.approx(shares[1], abs=0.04)


def test_the_predictive_law_is_the_output_plus_the_emulators_error():
    draws = np.sin(9 * X[:25, :1]) * X[:25, 1:] + 0.1 * rng_of(0).normal(size=(25, 4000))
    emulator, x = QuantileEmulator().fit(X[:25], draws), [1.2, 0.5]
    law, y = emulator.predictive, np.linspace(-9, 9, 4001)
    (low, high), middle = np.ravel(emulator.interval(x, 0.5)), emulator.predict(x)
    assert 0.1 < law.std(x) <= np.hypot(0.1, (high - low) / 2 / 1.9)
    assert law.mean(x) == pytest.approx(middle, abs=0.02)
    assert integrate.trapezoid(law.pdf(x, y)[0], y) == pytest.approx(1, abs=0.02)
    assert stats.kstest(law.sample(x, 500)[0], lambda v: law.cdf(x, v)[0]).pvalue > 0.01


def test_bands_hold_near_a_jump_or_the_verdict_says_so():
    def centre(x):
        return 0.8 * (x.sum(1) > 1) + 4 * x[:, 1]

    near, held = T[abs(T.sum(1) - 1) < 0.05], []
    for seed in range(6):
        x = stats.qmc.LatinHypercube(2, rng=seed).random(60)
        draws = centre(x)[:, None] + 0.3 * rng_of(seed).normal(size=(60, 500))
        emulator = QuantileEmulator().fit(x, draws)
        low, high = emulator.interval(near, 0.5)
        share = np.mean((low <= centre(near)) & (centre(near) <= high))
        held.append(share >= 0.7 or "as at a jump" in emulator.validate().verdict)
    assert sum(held) >= 5


@pytest.mark.parametrize("seed", range(3))
def test_no_input_is_named_as_a_driver_when_none_matters(seed):
    emulator = QuantileEmulator().fit(
        rng_of(seed).random((60, 4)), rng_of(9).normal(size=(60, 100))
    )
    with pytest.warns(QFGPWarning, match="may be noise"):
        emulator.sobol(qfgp.Quantile(0.05), n=256)


def test_sensitivity_intervals_hold_the_true_shares_and_narrow_with_the_data():
    widths = []
    for count in (5, 500):
        draws = (X @ [2, 1])[:, None] + rng_of(0).normal(size=(60, count))
        low, high = QuantileEmulator().fit(X, draws).sobol(qfgp.Mean(), n=1024).total_interval.T
        assert (low - 0.02 <= [0.8, 0.2]).all() and (high + 0.02 >= [0.8, 0.2]).all()
        widths.append(high - low)
    assert (widths[1] < widths[0] / 3).all()


def test_sensitivity_warns_of_dependent_inputs():
    shares = rng_of(0).dirichlet([1, 1, 1], 30)
    emulator = QuantileEmulator().fit(shares, shares[:, :1] + 0.1 * rng_of(1).normal(size=(30, 99)))
    with pytest.warns(QFGPWarning, match="dependent in these runs: x1, x2, x3"):
        emulator.sobol(qfgp.Mean(), n=256)


def test_a_count_that_is_mostly_one_value_lends_no_noise_to_the_other_inputs():
    rng, x = rng_of(0), np.linspace(0, 1, 30)[:, None]
    draws = (2 + np.where(x < 0.2, 0.4, 1.0 + x) * rng.normal(size=(30, 600))).round()
    own = own_statistic(source_of(x, draws), qfgp.Mean())
    assert_allclose(own.variance, draws.var(1), rtol=0.2)


def test_no_quantile_sample_or_probability_falls_in_the_gap_before_a_rare_loss():
    rng, x = rng_of(3), rng_of(1).random((60, 2))
    draws = rng.normal(size=(60, 20)) + 2000 * (rng.random((60, 20)) < 0.03 * x[:, :1])
    emulator = QuantileEmulator().fit(x, draws)
    found = np.c_[emulator.sample(x, 500), emulator.predictive.quantile(x, [0.95, 0.99, 0.995])]
    assert (found > 1990).any() and not ((found > 10) & (found < 1990)).any()
    assert_allclose(emulator.cdf(x, 10), emulator.cdf(x, 1990), atol=1e-6)
