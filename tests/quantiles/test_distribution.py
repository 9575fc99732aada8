"""From curves to distributions, against SciPy's laws."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qfgp._quantiles import distribution, mixture
from qfgp._quantiles.levels import LevelGrid, default_levels

GRID = LevelGrid(default_levels(torch.device("cpu")))
LAWS = [stats.norm(3, 2), stats.gamma(2), stats.beta(2, 5), stats.lognorm(0.5), stats.t(8)]
ASKED = torch.tensor([0.003, 0.0617, 0.333, 0.5, 0.905, 0.9977], dtype=torch.float64)
ROWS = arrays(float, (3, 12), elements=st.floats(-100, 100)).map(torch.tensor)


def curve_of(law, grid=GRID):
    return torch.tensor(law.ppf(grid.levels))


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_quantiles_cdf_pdf_and_moments_match_the_law(law):
    curve, y = curve_of(law), torch.tensor(law.ppf(ASKED))
    assert_allclose(GRID.at(curve, ASKED), y, atol=5e-3 * law.std())
    assert_allclose(distribution.cdf(curve, GRID, y), ASKED, atol=1e-4)
    assert_allclose(distribution.pdf(curve, GRID, y), law.pdf(y), rtol=0.02)
    assert_allclose(
        distribution.moments(curve, GRID), [law.mean(), law.std()], rtol=3e-3, atol=1e-9
    )


def test_a_normal_law_is_exact_between_and_beyond_any_levels():
    law, grid = stats.norm(3, 2), LevelGrid(torch.tensor([0.2, 0.3, 0.7], dtype=torch.float64))
    p = torch.tensor([1e-12, 0.25, 0.5, 1 - 1e-6], dtype=torch.float64)
    assert_allclose(grid.at(curve_of(law, grid), p), law.ppf(p))
    assert_allclose(grid.densify(curve_of(law, grid)), curve_of(law))


@given(st.integers(0, 999), st.lists(st.floats(1e-7, 1 - 1e-7), min_size=1, max_size=6))
def test_the_cdf_inverts_the_curve_and_the_matrix_reads_it(seed, levels):
    curve = torch.tensor(np.random.default_rng(seed).uniform(0.01, 1, len(GRID)).cumsum())
    p = torch.tensor(sorted(levels), dtype=torch.float64)
    y = GRID.at(curve, p)
    assert (y.diff() >= 0).all()
    assert_allclose(distribution.cdf(curve, GRID, y), p, rtol=1e-8)
    assert_allclose(GRID.matrix(p) @ curve, y, atol=1e-10)


def test_an_atom_is_a_jump_of_the_cdf():
    curve, zero = curve_of(stats.norm(0.5)).clamp(min=0), torch.zeros(1, dtype=torch.float64)
    assert distribution.cdf(curve, GRID, zero, strict=True) == 0
    assert_allclose(distribution.cdf(curve, GRID, zero), stats.norm.cdf(-0.5), atol=0.01)


def test_integrals_of_a_curve():
    assert_allclose(GRID.integral(ASKED) @ GRID.levels, ASKED**2 / 2, atol=1e-8)
    assert_allclose(GRID.integral(torch.ones(()).double()), GRID.weights, atol=1e-15)


@given(ROWS, ROWS)
def test_repair_never_moves_away_from_an_increasing_curve(curves, other):
    truth, repaired = other.sort().values, distribution.repair(curves)
    assert distribution.is_monotone(repaired).all()
    assert torch.equal(distribution.repair(truth), truth)
    assert ((repaired - truth).norm(dim=1) <= (curves - truth).norm(dim=1) + 1e-9).all()


@given(ROWS, st.floats(0, 50))
def test_restraint_leaves_valid_curves_and_may_skip_rows(curves, size):
    error = size * torch.linspace(1, 3, 12).double()
    curves[0] = curves[0].sort().values
    found = distribution.restrain(curves, error)
    assert torch.equal(found[0], curves[0])
    assert_allclose(found, distribution._restrain(curves, error), atol=1e-12)


def test_an_overshoot_at_a_doubtful_level_does_not_displace_the_others():
    curve, error = torch.arange(10.0)[None], torch.full((10,), 0.1)
    curve[0, 0], error[0] = 50, 100
    assert_allclose(distribution.repair(curve)[0, 5], 6)
    assert_allclose(distribution.repair(distribution.restrain(curve, error))[0, 5], 5)


def test_mixture_quantiles_are_the_roots_of_the_mixed_cdf():
    laws, mass = [stats.norm(-2, 0.5), stats.gamma(3)], torch.tensor([0.3, 0.7]).double()
    curves = torch.stack([curve_of(law) for law in laws])[None]

    def root(p):
        return optimize.brentq(lambda y: 0.3 * laws[0].cdf(y) + 0.7 * laws[1].cdf(y) - p, -9, 40)

    found = mixture.Mixture(curves, mass[None], GRID).quantile(ASKED)[0]
    assert_allclose(found, [root(p) for p in ASKED.tolist()], atol=3e-3)
