"""Rare, huge losses under a mean: their rate is pooled, so they do not drown the other draws."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import qfgp
from qfgp._laws.kriging.rare import expected_events, laplace

LINE = torch.linspace(0, 1, 40).double()[:, None]


def test_the_mode_is_the_posteriors_and_the_evidence_is_near_the_integral():
    K, events, exposure = np.array([[1, 0.6], [0.6, 2]]), np.array([9.0, 30]), np.array([4.0, 5])
    prior = stats.multivariate_normal(cov=K)

    def log_joint(f):
        return prior.logpdf(f) + (events * f - exposure * np.exp(f)).sum(-1)

    weights, evidence = laplace(*map(torch.from_numpy, (K[None], events, exposure)))
    mode = optimize.minimize(lambda f: -log_joint(f), [0, 0]).x
    assert_allclose(K @ weights[0].numpy(), mode, atol=1e-3)
    axis = np.linspace(-2, 4, 301)
    density = np.exp(log_joint(np.stack(np.meshgrid(axis, axis), -1)))
    total = integrate.trapezoid(integrate.trapezoid(density, axis), axis)
    assert_allclose(evidence, np.log(total), atol=0.03)


@given(st.integers(0, 2**32), st.floats(1e-4, 0.3))
def test_the_events_are_shared_out_and_none_is_lost(seed, rate):
    rng = np.random.default_rng(seed)
    counts = rng.integers(4, 10 ** rng.integers(1, 6), 40).astype(float)
    events = rng.poisson(rate * counts) + np.eye(40)[rng.integers(40)]
    found = expected_events(LINE, torch.from_numpy(events), torch.from_numpy(counts), None)
    assert (found > 0).all() and float(found.sum()) == pytest.approx(events.sum())


def test_one_loss_leaves_the_rate_nearly_flat_and_many_show_its_slope():
    counts = torch.full((40,), 20.0).double()
    lone = expected_events(LINE, torch.eye(40).double()[20], counts, None)
    assert lone.max() < 2 * lone.min()
    rate = 0.5 * (3 * LINE[:, 0]).exp()
    events = torch.from_numpy(np.random.default_rng(0).poisson(rate)).double()
    assert_allclose(expected_events(LINE, events, counts, None), rate, rtol=0.4)


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_a_loss_that_fell_at_the_optimum_does_not_drive_the_search_away(direction):
    rng, sign = np.random.default_rng(0), 1 if direction == "maximize" else -1
    X = np.r_[[[0.32, 0.58]], rng.random((39, 2))]
    draws = -4 * ((X - [0.3, 0.6]) ** 2).sum(1)[:, None] + 0.1 * rng.normal(size=(40, 20))
    draws[0, 0] -= 100
    space = qfgp.Box({"a": (0, 1), "b": (0, 1)})
    study = qfgp.Study(space, qfgp.Mean(), direction=direction, replications=20, n_initial=5)
    study.add(X, sign * draws)
    assert np.linalg.norm(study.result().x - [0.3, 0.6]) < 0.15
