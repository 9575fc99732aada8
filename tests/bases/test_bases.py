"""The MMP basis against a plain one, and the principal basis on curves of known rank."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qfgp._bases.mmp import choose, mmp_basis
from qfgp._bases.principal import Size, principal_basis
from qfgp._bases.smoothing import roughness
from qfgp._quantiles.empirical import summarise
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.noise import CurveNoise, slopes

GRID = LevelGrid(default_levels(torch.device("cpu")))
W = GRID.weights.numpy()


def gamma_curves(seed):
    shape, shift, scale = np.random.default_rng(seed).uniform(0.5, 4, (3, 25, 1))
    return stats.gamma(shape, shift, scale).ppf(GRID.levels.numpy())


def project(curves, functions):
    return np.linalg.lstsq((functions * W**0.5).T, (curves * W**0.5).T)[0].T


@pytest.mark.parametrize("seed", range(3))
def test_mmp_chooses_and_projects_as_the_plain_algorithm_does(seed):
    curves = gamma_curves(seed)
    covariance = np.cov(curves, aweights=W)
    deviation = np.sqrt(covariance.diagonal())
    chosen = [int((covariance / np.outer(deviation, deviation)).sum(1).argmax())]
    while len(chosen) < 5:
        residual = curves - project(curves, curves[chosen]) @ curves[chosen]
        chosen.append(int((residual**2 @ W).argmax()))
    basis = mmp_basis(torch.tensor(curves), GRID, 5, None, False)
    assert_allclose(basis.functions, curves[chosen])
    assert_allclose(basis.coefficients, project(curves, curves[chosen]), atol=1e-7)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_tolerance_takes_the_fewest_functions_that_meet_it(tolerance):
    curves = gamma_curves(0)
    chosen = choose(torch.tensor(curves), GRID, 25, tolerance)

    def error(rows):
        residual = curves - project(curves, curves[rows]) @ curves[rows]
        return np.sqrt((residual**2 @ W) / (curves**2 @ W)).mean()

    assert error(chosen) <= tolerance < error(chosen[:-1])


def test_mmp_stops_when_nothing_is_left():
    mix = torch.tensor(np.random.default_rng(0).random((10, 2)))
    assert len(choose(mix[:, :1] + mix[:, 1:] * GRID.scores, GRID, 5, None)) == 2


def test_the_nonnegative_projection_is_the_best_in_the_cone():
    curves = gamma_curves(1)
    basis = mmp_basis(torch.tensor(curves), GRID, 3, None, True)
    design = (basis.functions.numpy() * W**0.5).T
    best = [optimize.lsq_linear(design, c * W**0.5, (0, np.inf), "bvls").x for c in curves]
    assert_allclose(basis.coefficients, best, atol=1e-7)
    assert (project(curves, basis.functions.numpy()) < 0).any()


def sampled(rank, count, n=60):
    """Inputs, exact curves of the given rank, empirical ones, and their noise."""
    rng = np.random.default_rng(rank)
    U = rng.random((n, rank)) - 0.5

    def quantile(z):
        ramps = [1 + 0 * z, *(np.tanh(2 * (z - c)) for c in np.linspace(-1.5, 1.5, rank - 1))]
        return z + sum(0.8 * (U[:, j, None] + 0.5) * ramp for j, ramp in enumerate(ramps))

    truth = torch.tensor(quantile(GRID.scores.numpy()))
    curves = summarise(torch.tensor(quantile(rng.normal(size=(n, count)))), GRID).curves
    noise = CurveNoise(GRID, slopes(truth, GRID) / count**0.5, torch.zeros(n).double())
    return torch.tensor(U), truth, curves, noise


def principal(U, curves, noise, exactly=None, focus=None):
    share = torch.full((len(U),), 1 / len(U), dtype=torch.float64)
    focus = curves[:0] if focus is None else focus
    return principal_basis(U, curves, noise, share, Size(exactly, 24), focus)


@pytest.mark.parametrize("rank", [2, 5])
def test_the_principal_basis_keeps_signal_and_drops_noise(rank):
    U, truth, curves, noise = sampled(rank, 5000)
    basis, _ = principal(U, curves, noise)
    projected = basis.centre + basis.coefficients @ basis.functions
    k = len(basis.functions)
    after, before = ((c - truth).square().mean(0) @ GRID.weights for c in (projected, curves))
    assert rank <= k <= rank + 3
    assert after < 0.95 * before
    assert_allclose(basis.functions @ basis.projector.T, np.eye(k), atol=1e-8)
    assert_allclose((curves - basis.centre) @ basis.projector.T, basis.coefficients, atol=1e-8)


def test_the_leftover_is_the_signal_that_a_short_basis_misses():
    U, truth, curves, noise = sampled(5, 5000)
    basis, leftover = principal(U, curves, noise, exactly=2)
    centred = truth - basis.centre
    missed = (centred - centred @ basis.projector.T @ basis.functions).square().mean(0)
    assert len(basis.functions) == 2
    assert_allclose(leftover.square().sum(0) @ GRID.weights, missed @ GRID.weights, rtol=0.15)


def test_a_summary_in_focus_is_reproduced_exactly():
    U, _, curves, noise = sampled(5, 500)
    focus = GRID.matrix(torch.tensor([0.033], dtype=torch.float64))
    basis, _ = principal(U, curves, noise, exactly=1, focus=focus)
    projected = basis.centre + basis.coefficients @ basis.functions
    assert_allclose(projected @ focus.T, curves @ focus.T, atol=1e-8)


def test_smoothing_takes_out_noise_and_leaves_a_normal_curve_or_a_real_jump():
    z, one = GRID.scores, torch.ones(1).double()
    covariance = CurveNoise(GRID, slopes(z[None], GRID) / 5000**0.5, 0 * one).pooled(one)
    seen = summarise(torch.tensor(np.random.default_rng(0).normal(size=(40, 5000))), GRID).curves
    smooth = seen - roughness(seen, covariance, one.expand(40), GRID)
    before, after = ((c - z).square().mean(0) @ GRID.weights for c in (seen, smooth))
    assert after < 0.8 * before
    clean = torch.stack([z, z + 3 * (z > 0.3)])
    rough = roughness(clean, covariance, one.expand(2), GRID).abs()
    assert rough[0].max() < 1e-9
    assert rough[1].max() < 0.03
