"""Warps, the gaps that they close, and the cells that hold every draw."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qfgp._quantiles.empirical import summarise
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.warp import Warp

GRID = LevelGrid(default_levels(torch.device("cpu")))
VALUES = torch.linspace(-30, 30, 601, dtype=torch.float64) + 0.013


@given(
    gaps=st.sets(st.sampled_from([(-20.0, -9.0), (-4.0, -1.0), (2.0, 8.0)])),
    fixed=st.sampled_from([-25.0, -9.0, 0.0, 2.0, 8.0]),
    scale=st.sampled_from([0.0, 0.1, 5.0]),
)
def test_a_warp_rises_and_has_its_inverse_and_slope(gaps, fixed, scale):
    warp = Warp(tuple(sorted(gaps)), 0.1, fixed).transformed(1.0, scale, VALUES[250:350])
    values = VALUES.clone().requires_grad_()
    latent = warp.forward(values)
    assert (latent.diff() > 0).all()
    assert_allclose(warp.inverse(latent.detach()), VALUES, atol=1e-8)
    (slope,) = torch.autograd.grad(latent.sum(), values)
    assert_allclose(warp.slope(latent.detach()) * slope, 1, rtol=1e-8)


def gaps_of(draws):
    steps = summarise(torch.tensor(np.array(draws, float)), GRID).steps
    return find_gaps(steps, steps.flatten().sort().values)


def test_a_remote_penalty_costs_the_other_values_no_digit():
    draws = np.random.default_rng(0).normal(size=(20, 50))
    draws[:3], draws[3] = -1e30, -1e6
    warp = gaps_of(draws)
    assert torch.equal(warp.forward(torch.tensor(draws[4:])), torch.tensor(draws[4:]))
    assert -5 < warp.forward(torch.tensor(draws[0, 0])) < warp.forward(torch.tensor(draws[3, 0]))


@pytest.mark.parametrize("law", ["standard_normal", "standard_exponential", "random"])
@pytest.mark.parametrize("count", [1, 30, 2000])
def test_an_unbroken_law_has_no_gap(law, count):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        assert not gaps_of(getattr(rng, law)((40, count)) + 3 * rng.random((40, 1)))
    assert not gaps_of(rng.poisson(2, (40, count)))


@given(count=st.sampled_from([1, 2, 7, 300, 30_000]))
def test_the_cells_hold_the_mean_and_variance_of_all_draws(count):
    draws = 1e4 + np.random.default_rng(count).standard_cauchy((2, count))
    found = summarise(torch.tensor(draws), GRID)
    assert_allclose(found.cells @ GRID.weights, draws.mean(1), rtol=1e-10)
    squares = (found.cells - torch.tensor(draws.mean(1))[:, None]) ** 2 + found.spreads**2
    assert_allclose(squares @ GRID.weights, draws.var(1), rtol=1e-6, atol=1e-9)
