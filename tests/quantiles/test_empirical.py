"""Empirical quantiles, their bias and their noise, against NumPy and Monte Carlo."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qfgp._laws.data import summarise_all
from qfgp._quantiles.empirical import expectation_matrix, summarise
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.noise import CurveNoise, draw_variance, slopes, steady_slopes
from qfgp._quantiles.pooling import pooled_shapes, steadied_scales
from qfgp._quantiles.support import Support, find_support

GRID = LevelGrid(default_levels(torch.device("cpu")))
P = GRID.levels.numpy()


@given(st.lists(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), min_size=1, max_size=5))
def test_ragged_samples_have_numpys_hazen_quantiles(rows):
    found = summarise_all([torch.tensor(row, dtype=torch.float64) for row in rows], GRID)
    assert_allclose(found.curves, [np.quantile(r, P, method="hazen") for r in rows], atol=1e-7)
    assert found.counts.tolist() == [len(row) for row in rows]
    assert all(set(steps) <= set(r) for steps, r in zip(found.steps.tolist(), rows, strict=True))


def test_ties_spread_equal_draws_evenly_over_their_cell():
    found = summarise(torch.tensor([[0.0] * 3000 + [1.0] * 7000], dtype=torch.float64), GRID)
    spread = np.interp(P, [0, 0.3, 1], [-0.5, 0.5, 1.5])
    assert_allclose((found.curves + found.ties)[0], spread, atol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 7, 60])
def test_the_bias_matrix_gives_the_mean_of_simulated_curves(count):
    draws = np.random.default_rng(count).exponential(size=(20_000, count))
    curves = np.quantile(draws, P[::8], axis=1, method="hazen")
    expected = expectation_matrix(GRID, count) @ torch.tensor(stats.expon.ppf(P))
    assert (abs(expected[::8].numpy() - curves.mean(1)) < 4 * curves.std(1) / 141 + 2e-3).all()


@pytest.mark.parametrize("count", [1, 5, 4999])
def test_the_bias_matrix_averages_and_knows_uniform_order_statistics(count):
    A = expectation_matrix(GRID, count)
    assert_allclose(A.sum(1), 1, atol=1e-9)
    assert A.min() > -1e-9
    rank = (P * count + 0.5).clip(1, count)
    assert_allclose(A @ GRID.levels, rank / (count + 1), atol=3e-5)


def test_the_noise_is_that_of_simulated_curves():
    law, count = stats.gumbel_r(), 1000
    curves = summarise(torch.tensor(law.rvs((2000, count), random_state=0)), GRID).curves
    slope = slopes(torch.tensor(law.ppf(P))[None], GRID)
    noise = CurveNoise(GRID, slope / count**0.5, torch.zeros(1, dtype=torch.float64))
    middle = (P > 0.02) & (P < 0.98)
    assert_allclose(noise.by_level()[0, middle], curves.var(0)[middle], rtol=0.12)
    low, high = GRID.matrix(torch.tensor([0.25, 0.75], dtype=torch.float64))
    weights = torch.stack([GRID.weights, high - low])
    assert_allclose(noise.along(weights)[0], (curves @ weights.T).var(0), rtol=0.1)
    assert_allclose(draw_variance(slope, GRID, weights)[0, 0], law.var(), rtol=0.01)


def test_the_three_views_of_the_noise_agree():
    rng = np.random.default_rng(0)
    noise = CurveNoise(GRID, torch.tensor(rng.random((3, len(P)))), torch.tensor(rng.random(3)))
    share, weights = torch.tensor([0.2, 0.3, 0.5]).double(), torch.tensor(rng.normal(size=(2, 137)))
    pooled = noise.pooled(share)
    assert_allclose(pooled.diagonal(), share @ noise.by_level())
    assert_allclose((weights @ pooled @ weights.T).diagonal(), share @ noise.along(weights))
    assert_allclose(noise.scaled(4).by_level(), 4 * noise.by_level())


@pytest.mark.parametrize("levels", [P, np.array([0.05, 0.5, 0.95])])
def test_slopes_are_exact_for_a_normal_law_on_any_grid(levels):
    law, grid = stats.norm(3, 2), LevelGrid(torch.tensor(levels))
    curve = torch.tensor(law.ppf(levels))
    assert_allclose(slopes(curve, grid), 1 / law.pdf(curve))
    assert_allclose(steady_slopes(curve, grid, 20), 1 / law.pdf(curve))


def test_pooling_single_draws_recovers_their_shape():
    rng = np.random.default_rng(0)
    steps = torch.tensor(rng.exponential(size=(500, 1)) - 1).expand(-1, len(P))
    view = torch.tensor(rng.random((500, 1)))
    shapes, worth = pooled_shapes(steps, torch.ones(500).double(), [view], GRID)
    middle = (P > 0.05) & (P < 0.9)
    assert_allclose(shapes.mean(0)[middle], np.quantile(steps[:, 0], P[middle]), atol=0.06)
    assert (shapes.diff() >= 0).all()
    assert 100 < worth.median() <= 499


@pytest.mark.parametrize(("slope", "gain"), [(0, 0.6), (1, 0.7), (30, 1.1)])
def test_scales_borrow_from_neighbours_as_far_as_those_are_alike(slope, gain):
    rng = np.random.default_rng(0)
    U = torch.tensor(rng.random((100, 1)))
    true = (slope * U).sin().exp()
    steps = summarise(true * torch.tensor(rng.normal(size=(100, 40))), GRID).steps
    found = steadied_scales(steps, torch.full((100,), 40.0).double(), U, GRID)
    plain = (steps.square() @ GRID.weights).sqrt()
    after, before = ((scale / true[:, 0]).log().norm() for scale in (found, plain))
    assert after < gain * before


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (lambda z: z, {"step": 0, "atoms": (), "lower": -np.inf}),
        (lambda z: z.round(), {"step": 1}),
        (lambda z: 0.1 + (4 * z).round() / 4, {"step": 0.25}),
        (lambda z: z.clip(0), {"step": 0, "atoms": (0,), "lower": 0, "upper": np.inf}),
        (lambda z: z * (abs(z) > 0.5), {"atoms": (0,), "lower": -np.inf}),
        (lambda z: 1.0 * (z > 0), {"step": 1, "lower": 0, "upper": 1}),
    ],
)
def test_the_support_is_read_off_the_draws(transform, expected):
    draws = torch.tensor(transform(np.random.default_rng(0).normal(size=(20, 200))))
    found = find_support(summarise(draws, GRID), GRID, -np.inf, np.inf)
    for name, value in expected.items():
        assert getattr(found, name) == pytest.approx(value)


def test_thresholds_on_a_lattice_tell_below_from_at_most():
    support, y = Support(step=1.0), torch.tensor([2.0, 2.3])
    assert_allclose(support.threshold(y, strict=True), [1.5, 2.5], atol=1e-5)
    assert_allclose(support.threshold(y, strict=False), [2.5, 2.5], atol=1e-5)
