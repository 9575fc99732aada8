"""Many noisy inputs: the test for a quadratic's lack of fit, and the runs that locate its peak."""

from dataclasses import replace

import numpy as np
import torch
from numpy.testing import assert_allclose
from scipy import stats

import qfgp
from qfgp._gp.fit import fit_gps
from qfgp._gp.newton import has_signal
from qfgp._optimum import search
from qfgp._optimum.peak import gain_weights
from qfgp._spaces.space import domain_of

MEAN, PEAK = qfgp.Mean(), np.array([0.4, 0.6, 0.5, 0.35])
CURVATURE = np.diag([1.0, 2, 4, 8]) + 0.5


def cube(d):
    return qfgp.Box({f"x{j}": (0, 1) for j in range(d)})


def bowl(X, peak=PEAK):
    return -((X - peak) @ CURVATURE * (X - peak)).sum(-1)


def steered(function, monkeypatch):
    """The surrogates that a study gives to `locate_peak`, after 60 inputs of this function."""
    rng, found = np.random.default_rng(0), []
    monkeypatch.setattr(search, "locate_peak", lambda surrogate, call: found.append(surrogate))
    study, X = qfgp.Study(cube(4), MEAN, replications=50, n_initial=5), rng.random((60, 4))
    study.add(X, function(X)[:, None] + 0.03 * rng.normal(size=(60, 50)))
    study.ask_batch(3)
    return found


def test_a_kernel_is_kept_where_the_quadratic_lacks_fit_and_seldom_elsewhere():
    rng = np.random.default_rng(0)
    X, turn = rng.random((80, 8)), stats.ortho_group.rvs(8, random_state=rng)
    y = (((X - 0.4) @ turn * np.geomspace(1, 3, 8)) ** 2).sum(1)
    Y = np.c_[y, y + 1.5 * np.sin(8 * X[:, 0])].repeat(6, 1) + 0.3 * rng.normal(size=(80, 12))
    X, Y = torch.from_numpy(X), torch.from_numpy(Y)
    linear, noise = domain_of(cube(8)).encoding(X), torch.full_like(Y, 0.09)
    fit = fit_gps(curved := replace(linear, curved=True), X, Y, noise, ["matern52"])
    kept = has_signal(fit.theta)
    assert kept[:6].sum() <= 1 and kept[6:].all()
    warm = fit_gps(curved, X[:70], Y[:70], noise[:70], ["matern52"], start=fit.start)
    assert has_signal(warm.theta).equal(kept)
    assert has_signal(fit_gps(linear, X, Y[:, :1], noise[:, :1], ["matern52"]).theta).all()


def test_the_gain_is_that_of_moving_to_the_peak_of_a_tilted_surface(monkeypatch):
    (surrogate,) = steered(bowl, monkeypatch)
    predicted = surrogate.qfei.predicted
    peak = torch.tensor(qfgp.optimize_emulator(surrogate.emulator, cube(4), MEAN).x)
    stencil, weights = gain_weights(surrogate, peak[None])
    for tilt in np.random.default_rng(1).normal(0, 0.2, (3, 4)):
        moved = peak + torch.from_numpy(np.linalg.solve(2 * CURVATURE, tilt))
        ends, tilt = torch.stack([peak, moved]), torch.from_numpy(tilt)
        gain = (predicted(ends)[:, 0] + ends @ tilt).diff()
        assert_allclose((weights @ stencil @ tilt).square().sum(), gain, rtol=0.05)


def test_an_input_that_is_held_at_its_bound_gains_nothing(monkeypatch):
    (surrogate,) = steered(lambda X: bowl(X, PEAK - [0, 0, 0, 0.6]), monkeypatch)
    peak = torch.tensor(qfgp.optimize_emulator(surrogate.emulator, cube(4), MEAN).x)
    stencil, weights = gain_weights(surrogate, peak[None])
    gains = (weights @ stencil).square().sum(0)
    assert peak[3] == 0 and gains[3] < 1e-6 * gains[:3].max()


def test_a_response_that_is_not_quadratic_is_searched_as_any_other(monkeypatch):
    assert not steered(lambda X: bowl(X) + np.sin(8 * X[:, 0]), monkeypatch)


def test_on_a_noisy_bowl_most_runs_measure_the_slope_from_afar():
    def run(seed, **x):
        rng = np.random.default_rng([seed, int(1e9 * x["x0"])])
        return -(((np.array([*x.values()]) - 0.4) ** 2).sum()) + 0.2 * rng.normal()

    result = qfgp.optimize(qfgp.per_run(run), cube(8), MEAN, max_draws=500, n_iterations=30)
    X = np.array([trial.x for trial in result.history if trial.kind == "search"][:-6])
    assert (abs(X - 0.4).min(1) > 0.15).mean() > 0.5
    assert ((result.x - 0.4) ** 2).sum() < 0.04  # the middle of the space has 0.08
