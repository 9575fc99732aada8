"""Objectives against SciPy's laws, large samples and finite differences."""

import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from qfgp import Constraint, CVaR, InputError, Mean, Probability, Quantile
from qfgp._goals.objectives import margins_of, objective_from_dict, objective_to_dict, weights_of
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.mixture import Mixture

GRID = LevelGrid(default_levels(torch.device("cpu")))
LAW = stats.gamma(3)
CURVE = torch.tensor(LAW.ppf(GRID.levels))
EXACT = {
    Quantile(0.137): LAW.ppf(0.137),
    Mean(): 3.0,
    CVaR(0.1): LAW.expect(ub=LAW.ppf(0.1), conditional=True),
    CVaR(0.95, "upper"): LAW.expect(lb=LAW.ppf(0.95), conditional=True),
    Probability(below=2.0): LAW.cdf(2.0),
}
each = pytest.mark.parametrize("objective", EXACT, ids=lambda objective: objective.label)


def of_curves(objective, curves, grid):
    return objective._linearise(Mixture.single(curves, grid))[0][:, 0]


@each
def test_the_value_of_a_curve_and_of_a_sample(objective):
    sample = np.random.default_rng(0).permutation(LAW.ppf((np.arange(10_000) + 0.5) / 10_000))
    assert_allclose(of_curves(objective, CURVE[None], GRID), EXACT[objective], rtol=2e-3)
    assert_allclose(objective._of_draws(sample), EXACT[objective], rtol=1e-3)
    assert of_curves(objective, CURVE[None][:0], GRID).shape == (0,)
    assert objective_from_dict(json.loads(json.dumps(objective_to_dict(objective)))) == objective


@pytest.mark.parametrize("objective", list(EXACT)[:4], ids=lambda objective: objective.label)
def test_weights_give_the_value_on_any_grid(objective):
    assert_allclose(weights_of(objective, GRID) @ CURVE, EXACT[objective], rtol=2e-3)
    coarse = LevelGrid(torch.tensor([0.25, 0.5, 0.75]).double())
    expected = of_curves(objective, 1 + GRID.scores[None], GRID)
    assert_allclose(weights_of(objective, coarse) @ (1 + coarse.scores), expected)


@each
def test_a_mixture_has_the_value_of_its_pooled_sample_and_the_right_gradient(objective):
    other, mass = stats.norm(2, 1.5), torch.tensor([[0.25, 0.75]]).double()
    curves = torch.stack([CURVE, torch.tensor(other.ppf(GRID.levels))])[None]
    value, gradient = objective._linearise(Mixture(curves, mass, GRID))
    parts = [law.ppf((np.arange(n) + 0.5) / n) for law, n in ((LAW, 10_000), (other, 30_000))]
    assert_allclose(value, objective._of_draws(np.concatenate(parts)), atol=6e-3)

    change = torch.stack([1 + 0.3 * GRID.scores, 2 + GRID.scores.sin()])
    for moved, shifted in ((change, 0 * mass), (0 * change, torch.tensor([[1.0, -1.0]]))):
        up, down = (
            objective._linearise(Mixture(curves + h * moved, mass + h * shifted.double(), GRID))[0]
            for h in (1e-4, -1e-4)
        )
        slope = (gradient.by_curve * moved).sum() + (gradient.by_share * shifted).sum()
        assert_allclose(slope, (up - down).item() / 2e-4, rtol=0.02)


def test_an_atom_at_the_cut():
    curve = GRID.scores.clamp(min=0)[None]
    assert of_curves(Probability(below=0), curve, GRID) == 0
    assert of_curves(CVaR(0.3), curve, GRID) == 0
    assert_allclose(of_curves(CVaR(0.3, "upper"), curve, GRID), stats.norm.pdf(0) / 0.7, rtol=3e-3)


def test_cvar_of_a_few_draws_splits_the_draw_at_the_cut():
    assert CVaR(0.375)._of_draws(np.array([4.0, 1, 3, 2])) == pytest.approx((1 + 2 / 2) / 1.5)


@pytest.mark.parametrize("side", ["at_least", "at_most"])
@pytest.mark.parametrize("limit", [0.2, 0.5])
@pytest.mark.parametrize("objective", [Probability(below=2.0), Quantile(0.01)])
def test_a_constraints_floors_hold_exactly_when_it_does(objective, side, limit):
    value = float(of_curves(objective, CURVE[None], GRID))
    [(linear, sign, cut, *_)] = margins_of(Constraint(objective, **{side: limit}))
    floor = sign * cut
    holds = value >= limit if side == "at_least" else value <= limit
    assert (sign * float(of_curves(linear, CURVE[None], GRID)) >= floor) == holds


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Quantile(5), "5% is 0.05"),
        (lambda: Quantile("0.5"), "finite number"),
        (lambda: CVaR(0.1, "uper"), "Did you mean 'upper'"),
        (lambda: Probability(below=np.nan), "finite number"),
        (lambda: Constraint(Mean()), "no limit"),
        (lambda: Constraint(Mean(), at_least=2, at_most=1), "the smaller"),
        (lambda: Constraint(Probability(), at_most=10), "between 0 and 1"),
        (lambda: Constraint(0.5, at_most=1), "qfgp.Quantile"),
    ],
)
def test_bad_settings_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
