"""The law of a next value against SciPy and its own samples, and the rules of sampled runs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import qfgp
from qfgp._goals.objectives import of_draws
from qfgp._laws.sequence.network import MEMBERS, Given, Rows, fit_network
from qfgp._laws.series import statistic_of

X = np.linspace(0, 1, 150)


def sampled(Y, x=0.5, **more):
    given = {k: qfgp.Series(v, **more) for k, v in Y.items()}
    return qfgp.QuantileEmulator().fit(X, given).sample([x], 600)


def test_the_likelihood_is_that_of_a_rounded_censored_mixture_and_of_its_samples():
    values, count = torch.arange(-2.0, 4), 40_000
    features, regressors = torch.ones(6, 2), torch.ones(6, 1)
    flags = torch.stack([values == -2, values == 3, values == 0, values < 9, values > 9], 1)
    rows = Rows(features, regressors, values, torch.ones(6), flags)
    network = fit_network(Rows(*(one[:0] for one in rows)), torch.zeros(0))
    noise = torch.randn(network.weights.shape, generator=torch.Generator().manual_seed(1)) / 8
    network = replace(network, weights=network.weights + noise, possible=torch.ones(2).bool())
    given = Given(features[0].expand(MEMBERS, count, -1), regressors[0].expand(MEMBERS, count, -1))
    rows = Rows(*network.standardised(Given(features, regressors)), *rows[2:])
    rows = Rows(*(one.expand(MEMBERS, *one.shape) for one in rows))
    found, free = network.log_likelihood(rows).exp()[0], torch.ones(MEMBERS, count).bool()

    logits, locations, scales, end = (
        one[0, 0] for one in network.mixture(Given(*rows[:2]), free[:, :6])
    )
    edges, shares = np.r_[-np.inf, np.arange(-1.5, 3), np.inf], logits.softmax(0).numpy()
    z = (edges[:, None] - locations.numpy()) / scales.exp().numpy()
    laws = np.c_[stats.norm.cdf(z[:, :3] / 1.5976), stats.logistic.cdf(z[:, 3])]
    expected = np.diff(laws @ shares[:-1])
    expected[2] += shares[-1]
    np.testing.assert_allclose(found, expected * float(1 - end.sigmoid()), atol=3e-4)

    uniform = torch.rand(MEMBERS, count, 3, generator=torch.Generator().manual_seed(2))
    changes, ends = (one[0] for one in network.sample(given, free, uniform))
    counted = (changes[~ends].round().clamp(-2, 3) + 2).long().bincount() / count
    np.testing.assert_allclose(counted, found, atol=0.008)


def test_runs_keep_a_total_a_capacity_a_lattice_and_a_closed_night():
    rng = np.random.default_rng(0)
    open_hours = np.arange(10) % 5 < 4
    busy = np.minimum(rng.poisson(3 + 4 * X[:, None], (150, 10)), 6) * open_hours / 4
    waiting = rng.poisson(2, (150, 10)) / 4
    runs = sampled({"busy": busy, "waiting": waiting, "free": 9 - busy - waiting})
    np.testing.assert_allclose(sum(runs.values()), 9)
    assert set(np.unique(4 * runs["busy"])) == set(range(7))
    assert not runs["busy"][..., ~open_hours].any() and runs["busy"][..., open_hours].mean() > 1


def test_runs_end_as_often_as_the_simulators_and_then_have_what_was_assumed():
    rng = np.random.default_rng(0)
    runs = [27e6 + 1e3 * rng.normal(size=min(rng.geometric(0.2), 8)).cumsum() for _ in X]
    listed, held = (sampled({"y": runs}, after=after)[0] for after in ("missing", "last"))
    lengths = np.isfinite(listed).sum(1)
    assert lengths.mean() == pytest.approx(np.mean([len(one) for one in runs]), abs=0.6)
    np.testing.assert_array_equal(held[:, -1], listed[np.arange(600), lengths - 1])
    assert np.nanstd(np.diff(listed)) == pytest.approx(1e3, rel=0.2)


@pytest.mark.parametrize(
    "objective",
    [qfgp.Mean(), qfgp.CVaR(0.8, "upper"), qfgp.CVaR(0.15), qfgp.Probability(below=3)],
)
def test_a_statistic_at_each_step_is_that_of_the_runs_which_have_the_step(objective):
    runs = np.random.default_rng(0).poisson(3.0, (1, 50, 3)).astype(float)
    runs[0, 37:, 2] = np.nan
    expected = [of_draws(objective, own[np.isfinite(own)]) for own in runs[0].T]
    np.testing.assert_allclose(statistic_of(objective)(torch.tensor(runs)).ravel(), expected)
