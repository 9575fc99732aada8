"""Weighted figures and the allocation of runs, against known laws and brute force."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats.mstats import hdquantiles

import qfgp
from qfgp._confirmation.comparison import compare
from qfgp._confirmation.runs import Pool
from qfgp._confirmation.smoothed import smoothed
from qfgp._confirmation.stratified import Survey, stratified

NOISE = 0.4
LAW = stats.norm(0, np.hypot(1, NOISE))
CUT = LAW.isf(0.001)
TRUTHS = [
    (qfgp.Probability(above=CUT), 0.001),
    (qfgp.Quantile(0.999), CUT),
    (qfgp.CVaR(0.99, "upper"), LAW.pdf(LAW.isf(0.01)) * LAW.var() / 0.01),
    (qfgp.Mean(), 0.0),
]


def survey(seed, calls=120, n=5, shift=0.0, sign=1, failed=0.0):
    """A standard normal environment in strata that crowd into its upper tail, plus noise."""
    rng = np.random.default_rng(seed)
    edges = np.r_[1, special.ndtr(-np.linspace(-1.5, 4.3, calls - 1)), 0]
    mass = -np.diff(edges)
    states = -special.ndtri(edges[1:] + mass * rng.random(calls))
    values = sign * (states[:, None] + NOISE * rng.normal(size=(calls, n)) + shift).ravel()
    return Survey(
        values,
        np.arange(calls),
        (values.min(), values.max()),
        call=np.arange(calls).repeat(n),
        sample=np.zeros(calls),
        mass=mass,
        pooled=np.zeros(calls),
        failed=failed * mass,
    )


@pytest.mark.parametrize(("objective", "truth"), TRUTHS)
def test_intervals_hold_the_truth_without_being_idle(objective, truth):
    found = [stratified(objective, survey(seed)) for seed in range(150)]
    values, (low, high) = (
        np.array([e.value for e in found]),
        np.array([e.interval() for e in found]).T,
    )
    assert np.mean([one.enough for one in found]) > 0.9
    assert ((low <= truth) & (truth <= high)).mean() >= 0.93
    assert values.mean() == pytest.approx(truth, abs=4 * stats.sem(values))
    assert (high - low).mean() < 8 * values.std()


@pytest.mark.parametrize(
    ("upper", "lower", "sign"),
    [
        (qfgp.Probability(above=CUT), qfgp.Probability(below=-CUT), 1),
        (qfgp.Quantile(0.999), qfgp.Quantile(0.001), -1),
        (qfgp.CVaR(0.99, "upper"), qfgp.CVaR(0.01), -1),
    ],
)
def test_a_lower_tail_mirrors_an_upper_one(upper, lower, sign):
    ours, theirs = stratified(upper, survey(0)), stratified(lower, survey(0, sign=-1))
    assert sorted(sign * end for end in theirs.interval()) == pytest.approx(ours.interval())


def test_a_limit_is_seldom_confirmed_when_it_is_just_broken():
    chance = qfgp.Probability(above=CUT)
    found = [stratified(chance, survey(seed)).chance(None, 0.001 / 1.2) for seed in range(200)]
    assert np.mean(np.array(found) > 0.95) <= 0.01


def test_an_event_that_no_run_had_is_bounded_by_the_runs_that_came_nearest():
    found = stratified(qfgp.Probability(above=9), survey(0))
    assert found.value == 0 < found.interval()[1] < 1e-4


def test_failed_calls_may_have_hidden_the_event():
    found = stratified(qfgp.Probability(above=CUT), survey(0, failed=0.01))
    assert found.interval()[1] > 0.01 and found.chance(None, 0.005) <= 0.5


def test_calls_in_the_same_environments_are_compared_in_pairs():
    first, second = (stratified(qfgp.Mean(), survey(0, shift=shift)) for shift in (0.01, 0))
    low, high = compare(first, second).interval()
    assert low < 0.01 < high and high - low < np.ptp(first.interval())


@pytest.mark.parametrize("objective", [qfgp.Mean(), qfgp.Quantile(0.95), qfgp.CVaR(0.1)])
@pytest.mark.parametrize("n", [6, 400])
def test_smoothed_estimates_are_nearly_unbiased_and_know_their_variance(objective, n):
    draws = np.random.default_rng(0).normal(5, 2, (400, n))
    pools = [Pool(y, np.arange(n), y.min(), np.median(y), y.max()) for y in draws]
    values, variances, _ = smoothed(objective, pools, random=True)
    score = {qfgp.Mean: 0, qfgp.Quantile: 1.6449, qfgp.CVaR: -1.755}[type(objective)]
    assert values.mean() == pytest.approx(5 + 2 * score, abs=0.15)
    assert 0.7 < variances.mean() / n / values.var() < 2.5
    if n > 100 and isinstance(objective, qfgp.Quantile):
        assert values == pytest.approx(hdquantiles(draws, [0.95], axis=1)[:, 0].data, abs=0.02)
