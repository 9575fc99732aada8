"""The noise of one sample quantile, against the binomial law of its order statistics."""

import pytest
import torch
from scipy import stats

from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.noise import quantile_variance

GRID = LevelGrid(default_levels(torch.device("cpu")))


@pytest.mark.parametrize("atom", [float("inf"), -0.6])
def test_three_deviations_span_the_order_statistics_even_from_an_atom(atom):
    p, n = 0.3, 400
    ranks = stats.binom.ppf(stats.norm.cdf([-3, 0, 3]), n, p)
    low, middle, high = stats.norm.ppf(ranks / n).clip(max=atom)
    curve, counts = GRID.scores.clamp(max=atom)[None], GRID.levels.new_tensor([n])
    deviation = float(quantile_variance(curve, GRID, p, counts).sqrt())
    assert 3 * deviation == pytest.approx(max(middle - low, high - middle), abs=0.035)
    assert deviation > 0.03
