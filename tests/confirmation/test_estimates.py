"""Bounds and comparisons on an input's own runs, against their definitions and brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qfgp
from qfgp._confirmation.comparison import compare
from qfgp._confirmation.estimate import Sample, estimate

rng_of = np.random.default_rng
OBJECTIVES = [
    qfgp.Mean(),
    qfgp.Quantile(0.1),
    qfgp.CVaR(0.9, "upper"),
    qfgp.CVaR(0.2),
    qfgp.Probability(above=2),
]


def on(objective, values, first=0, extremes=None):
    ends = extremes or (values.min(), values.max())
    return estimate(objective, Sample(values, first + np.arange(len(values)), ends))


def weighted(objective, values, weights):
    """An objective under each row of weights, by its definition."""
    order = np.argsort(values)
    values, weights = values[order], weights[:, order]
    if isinstance(objective, qfgp.Quantile):
        return values[(weights.cumsum(1) < objective.p).sum(1)]
    if isinstance(objective, qfgp.Probability):
        return weights @ (values > objective.above)
    if isinstance(objective, qfgp.CVaR):
        lower = np.diff(weights.cumsum(1).clip(max=objective.p), prepend=0)
        weights = lower if objective.tail == "lower" else weights - lower
    return weights @ values / weights.sum(1)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_bounds_are_those_of_dirichlet_weights_with_one_extreme_run(objective):
    values, extremes = rng_of(0).lognormal(size=150), (0.0, 25.0)
    weights = rng_of(1).dirichlet(np.ones(151), 40_000)
    exact = [
        np.quantile(weighted(objective, np.r_[values, end], weights), level)
        for end, level in zip(extremes, (0.025, 0.975), strict=True)
    ]
    found = on(objective, values, extremes=extremes).interval()
    np.testing.assert_allclose(found, exact, atol=0.08 * np.ptp(exact))


def test_a_probability_has_the_interval_of_clopper_and_pearson():
    for events in (0, 3, 50):
        found = on(qfgp.Probability(above=0.5), 1.0 * (np.arange(50) < events)).interval()
        assert found == pytest.approx(tuple(stats.binomtest(events, 50).proportion_ci()))


def test_a_quantile_has_the_interval_between_order_statistics():
    values = rng_of(0).normal(size=200)
    for p in (0.05, 0.5, 0.9):
        exact = stats.quantile_test(values, p=p).confidence_interval()
        assert on(qfgp.Quantile(p), values).interval() == pytest.approx(tuple(exact))


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_intervals_hold_the_truth_of_a_skewed_law_in_both_tails(objective):
    law = stats.lognorm(0.7)
    levels = (np.arange(100_000) + 0.5) / 100_000
    truth = weighted(objective, law.ppf(levels), np.full((1, len(levels)), 1 / len(levels)))[0]
    samples = law.rvs((400, 60), random_state=0)
    ends = np.array([on(objective, y, extremes=(0.1, 9.0)).interval() for y in samples])
    assert (ends[:, 0] > truth).mean() <= 0.04 and (ends[:, 1] < truth).mean() <= 0.04


@given(st.sampled_from(OBJECTIVES), st.integers(1, 80), st.integers(0, 99), st.booleans())
def test_an_interval_holds_its_estimate_and_nothing_impossible(objective, n, seed, whole):
    values = rng_of(seed).gamma(0.5, 3, n)
    values = values.round() if whole else values
    found = on(objective, values)
    (low, high), (least, most) = found.interval(), found.interval(0.001)
    assert least <= low <= found.value <= high <= most
    ends = (0, 1) if isinstance(objective, qfgp.Probability) else (values.min(), values.max())
    assert ends[0] - 1e-12 <= least and most <= ends[1] + 1e-12
    assert 0 <= found.chance(None, 0.9) <= 1


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_the_chance_of_meeting_a_limit_agrees_with_the_bounds(objective):
    found = on(objective, rng_of(0).normal(1.5, 1, 4000))
    low, high = found.interval(0.1)
    assert found.chance(None, high) == pytest.approx(0.9, abs=0.025)
    assert found.chance(low, high) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
@pytest.mark.parametrize("tie", [0.0, 0.99])
def test_a_difference_covers_its_truth_and_gains_from_common_runs(objective, tie):
    rng, widths, covered = rng_of(0), [], 0
    for _ in range(200):
        a, own = rng.normal(size=(2, 300))
        b = tie * a + (1 - tie**2) ** 0.5 * own
        first, second = on(objective, 1.5 + a), on(objective, 1.5 + b[:150])
        low, high = compare(first, second).interval()
        widths.append((high - low) / np.ptp(second.interval()))
        covered += low <= 0 <= high
    assert covered >= 184
    assert np.mean(widths) < 0.85 if tie else 1.1 < np.mean(widths) < 1.35


def test_the_chance_of_being_better_is_one_less_welchs_p_value():
    a, b = rng_of(0).normal([[0.1], [0]], [[1], [2]], (2, 2000))
    found = compare(on(qfgp.Mean(), a), on(qfgp.Mean(), b, first=9999))
    exact = stats.ttest_ind(a, b, equal_var=False, alternative="greater").pvalue
    assert found.chance(1) == pytest.approx(1 - exact, abs=0.03)
    assert found.chance(1) + found.chance(-1) == pytest.approx(1)
