"""GPs whose inputs share some of their noise, against the joint normal law written out."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qfgp._gp.fit import rough_fit, solve_gps
from qfgp._gp.likelihood import Problem, likelihood
from qfgp._gp.tuned import TunedSolver
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

N = 9


def case(seed):
    """A solver for all but the last input, and the noise's covariance for all."""
    rng = np.random.default_rng(seed)
    X, root = torch.tensor(rng.random((N, 2))), torch.tensor(rng.normal(0, 0.3, (N, 3)))
    shared, one = root @ root.T, torch.ones(1, dtype=torch.float64)
    solver = TunedSolver(
        coordinates=Encoding.covering([Input("a"), Input("b")], X),
        X=X[:-1],
        y=torch.tensor(rng.normal(size=(1, N - 1))),
        noise=0.02 * one.expand(1, N - 1),
        signal=one,
        trend=0 * one.expand(1, 3),
        trend_variance=0.5 * one.expand(1, 3),
        shared=shared[None, :-1, :-1],
        kernel="matern52",
        lengthscale=0.6 * one.expand(1, 2),
    )
    return solver, X, shared.numpy() + 0.02 * np.eye(N)


def conditioned(solver, X, noise, rows):
    """The mean and covariance of the truth at X and then its observations, given some of those."""
    K = solver.prior_covariance(X, X)[0].numpy()
    joint, seen = np.block([[K, K], [K, K + noise]]), N + np.array(rows)
    gain = joint[:, seen] @ np.linalg.inv(joint[np.ix_(seen, seen)])
    return gain @ solver.y[0, rows].numpy(), joint - gain @ joint[seen]


@given(st.integers(0, 10**6))
def test_moments_and_held_out_values_are_the_conditional_laws(seed):
    solver, X, noise = case(seed)
    rows = list(range(N - 1))
    mean, covariance = conditioned(solver, X, noise, rows)
    assert_allclose(solver.mean(X)[:, 0], mean[:N], atol=1e-9)
    assert_allclose(solver.moments(X)[1][:, 0], covariance.diagonal()[:N], atol=1e-9)
    assert_allclose(solver.fitted()[:, 0], mean[: N - 1], atol=1e-9)
    for i in rows:
        mean, covariance = conditioned(solver, X, noise, [j for j in rows if j != i])
        found = [*(part[i, 0] for part in solver.held_out), solver.misses[0, i]]
        assert_allclose(found, [mean[i], covariance[i, i], solver.y[0, i] - mean[N + i]], atol=1e-9)


@given(st.integers(0, 10**6))
def test_a_new_run_that_shares_the_noise_is_foreseen(seed):
    solver, X, noise = case(seed)
    mean, covariance = conditioned(solver, X, noise, list(range(N - 1)))
    moves = covariance[:N, -1] / covariance[-1, -1] ** 0.5
    last = torch.tensor(noise[None, -1:])
    assert_allclose(
        solver.news(X, X[-1:], last[..., -1], last[..., :-1])[0, :, 0], moves, atol=1e-9
    )

    own = torch.full_like(last[..., -1], 0.02)
    after = solver.expecting(X[-1:], own, last - 0.02 * torch.eye(N)[-1])
    assert_allclose(after.mean(X)[:, 0], mean[:N], atol=1e-7)
    assert_allclose(after.moments(X)[1][:, 0], covariance.diagonal()[:N] - moves**2, atol=1e-6)


def test_the_likelihoods_gradient_is_its_slope():
    solver = case(0)[0]
    problem = Problem(solver.coordinates.layout, solver.U, solver.y, solver.noise, solver.shared)
    theta = torch.tensor([[-0.5, 0.2, 0.1, -1, 0.3, -3]], dtype=torch.float64)
    at = likelihood("matern52", problem, theta)
    for j, step in enumerate(1e-6 * torch.eye(6, dtype=torch.float64)):
        low, high = (likelihood("matern52", problem, theta + s * step).loss for s in (-1, 1))
        assert float(high - low) / 2e-6 == pytest.approx(float(at.gradient[0, j]), abs=1e-6)
    assert at.loss != likelihood("matern52", replace(problem, shared=None), theta).loss


def test_a_fit_takes_each_blocks_offset_out_and_gives_its_noise_back():
    rng, block = np.random.default_rng(0), np.arange(30) % 6
    X = torch.tensor(rng.random((30, 1)))
    truth, encoding = (3 * X).sin(), Encoding.covering([Input("a")], X)
    Y = truth + torch.tensor(rng.normal(size=6)[block] + 0.01 * rng.normal(size=30))[:, None]
    noise, shared = torch.full_like(Y, 1e-4), torch.tensor(block[:, None] == block).double()[None]
    fit = solve_gps(encoding, X, Y, noise, ["matern52"], shared=shared).modelled()
    for fitted in (fit.model.fitted(), rough_fit(encoding, X, Y, noise, shared).fitted):
        assert (fitted - truth).std() < 0.02
    assert_allclose(fit.stated_noise[0], noise.T, rtol=0.01)
    assert_allclose(fit.stated_noise[1], shared, atol=1e-12)
