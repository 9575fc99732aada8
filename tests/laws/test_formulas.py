"""The formulas of a mixture of regimes, each against an independent oracle."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from qfgp._laws.dataset import Dataset
from qfgp._laws.regimes.cells import cells_of
from qfgp._laws.regimes.family import Shapes
from qfgp._laws.regimes.features import Features
from qfgp._laws.regimes.law import Parts
from qfgp._laws.regimes.likelihood import Mixtures
from qfgp._laws.regimes.scoring import Estimate, Working, smooth
from qfgp._laws.scores import crps, simplest
from qfgp._quantiles.empirical import summarise
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.mixture import Mixture
from qfgp._quantiles.order import order_moments
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

GRID = LevelGrid(default_levels(torch.device("cpu")))
NORMAL = Shapes(torch.zeros(2).double(), torch.ones(2).double())
TWO = [stats.norm(1, 1), stats.norm(6, 2)]  # with the shares 0.25 and 0.75
COEFFICIENTS = [1, 6, 0, np.log(2), 0, np.log(3)]


def tensor(values):
    return torch.tensor(np.asarray(values, dtype=float))


def encoding_of(X):
    return Encoding.covering(tuple(Input(f"x{j}", False) for j in range(X.shape[1])), X)


def table_of(draws):
    X = torch.arange(len(draws)).double()[:, None]
    return Dataset.of(X, {"y": [tensor(row) for row in draws]}).table("y", encoding_of(X))


def log_likelihood(draws, support, atoms=(), odds=()):
    cells = cells_of(table_of([draws]), support, Warp(), tensor(atoms))
    mixtures = Mixtures(torch.ones(2 + len(atoms), 1).double(), tensor(atoms))
    coefficients = tensor([*COEFFICIENTS, *odds]).expand(len(cells.at), -1)
    return float(mixtures.log_likelihood(coefficients, NORMAL, cells).sum()), cells.span


def mixed(name, y):
    return 0.25 * getattr(TWO[0], name)(y) + 0.75 * getattr(TWO[1], name)(y)


@given(st.floats(-1.5, 1.5), st.floats(0.5, 2.5))
def test_a_regimes_scores_invert_its_values(skew, tail):
    shapes, z = Shapes(tensor([skew]), tensor([tail])), torch.linspace(-4, 4, 17).double()[:, None]
    scores, slope = shapes.scores(shapes.standardised(z))
    rise = (shapes.standardised(z + 1e-6) - shapes.standardised(z - 1e-6)) / 2e-6
    assert_allclose(scores, z, atol=1e-9)
    assert_allclose(slope * rise, 1, rtol=1e-6)


@pytest.mark.parametrize(("skew", "tail"), [(0, 1), (0.6, 1), (-0.4, 1.6)])
def test_a_regimes_variance_and_information_are_those_of_its_density(skew, tail):
    shapes, u = Shapes(tensor([skew]), tensor([tail])), np.linspace(-90, 90, 400_001)
    scores, slope = (one[:, 0].numpy() for one in shapes.scores(tensor(u)[:, None]))
    density = stats.norm.pdf(scores) * slope
    derivative = np.gradient(-(scores**2) / 2 + np.log(slope), u)
    expected = [
        (u - integrate.trapezoid(u * density, u)) ** 2,
        derivative**2,
        (1 + u * derivative) ** 2,
    ]
    found = torch.cat([shapes.variance(), *shapes.information()])
    assert_allclose(found, integrate.trapezoid(np.array(expected) * density, u), rtol=0.01)


def test_the_likelihood_of_continuous_draws_with_an_atom_and_a_bound():
    y, support = np.array([-1.0, 0.3, 2.0, 2.0, 7.5]), Support(lower=-1)
    found, unit = log_likelihood(y, support, atoms=[2.0], odds=[0.0])
    expected = [0.8 * mixed("cdf", -1), 0.2, 0.2, *(0.8 * unit * mixed("pdf", y[[1, 4]]))]
    assert found == pytest.approx(np.log(expected).sum())


def test_the_likelihood_of_counts_is_that_of_their_cells():
    y = np.array([0.0, 1, 4, 4, 19])
    cells = mixed("sf", y - 0.5) - mixed("sf", y + 0.5)
    expected = np.log([mixed("cdf", 0.5), *cells[1:]]).sum()
    assert log_likelihood(y, Support(lower=0, step=1))[0] == pytest.approx(expected)


def test_grouping_thousands_of_draws_hardly_changes_their_likelihood():
    y = np.r_[TWO[0].rvs(2500, random_state=0), TWO[1].rvs(7500, random_state=1)]
    found, unit = log_likelihood(y, Support())
    assert found / len(y) == pytest.approx(np.log(unit * mixed("pdf", y)).mean(), abs=0.003)


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "rbf"])
def test_a_scoring_step_on_all_inputs_is_an_exact_gp_regression(kernel):
    rng = np.random.default_rng(0)
    X, y, information = (tensor(rng.random(shape)) for shape in ((15, 2), (3, 15), (3, 15)))
    deviations, zero = tensor(0.3 + rng.random((3, 2))), torch.zeros(3).double()

    def exact(log_lengths):
        features = Features(encoding_of(X), kernel, X, log_lengths)
        return features, features.gps(deviations, zero, zero + 1, X=X, y=y, noise=1 / information)

    def evidence(log_lengths):
        solver = exact(log_lengths)[1]
        return float(
            solver.root.diagonal(dim1=1, dim2=2).log().sum() - (y * solver.alpha).sum() / 2
        )

    features, solver = exact(lengths := tensor([-1.2, -0.7]))
    estimate = Estimate(0 * y, 0 * y, deviations, features, y[:2, :0])
    found = smooth(X, estimate, Working(information * y, information, y[:2, :0]))
    assert_allclose(found.mean.T, solver.moments(X)[0], atol=1e-6)
    assert_allclose(found.variance.T, solver.moments(X)[1], atol=1e-6)
    steps = 1e-5 * torch.eye(2).double()
    slopes = [(evidence(lengths + step) - evidence(lengths - step)) / 2e-5 for step in steps]
    assert_allclose(found.length_score, slopes, atol=1e-4)


def test_calibrated_shares_of_a_rare_part_are_its_posterior_mean():
    parts = Parts(Shapes(tensor([]), tensor([])), tensor([0, 1]), 0, tensor([0]), tensor([0, 0]))
    means, variances = tensor([[-5.0]]), tensor([[1.0]])
    parts = parts.calibrated(means, variances, tensor([10]))
    expected = stats.norm(-5).expect(stats.logistic.cdf)
    assert parts.split(means + parts.offsets)[2][0, 1] == pytest.approx(expected, rel=0.05)
    assert parts.mean_shares(means + parts.offsets, variances)[0, 1] == pytest.approx(
        expected, 0.05
    )


@given(
    st.lists(
        st.tuples(st.floats(-9, 9), st.sampled_from([0, 0.01, 1, 5]), st.floats(0.01, 1)),
        min_size=2,
        max_size=4,
    )
)
def test_a_mixtures_quantile_is_the_least_value_that_reaches_its_level(parts):
    location, scale, share = tensor(parts).T
    curves = location[:, None] + scale[:, None] * GRID.scores
    mixture = Mixture(curves[None], (share / share.sum())[None], GRID)
    p = tensor([1e-5, 0.013, 0.25, 0.5, 0.9, 0.99999])
    found = mixture.quantile(p)
    assert (found.diff() >= 0).all()
    assert (mixture.cdf(found + 1e-9) >= p - 1e-9).all()
    assert (mixture.cdf(found - 1e-5) <= p + 1e-9).all()
    rough = mixture.cdf(mixture.tabulated() + 1e-9)
    assert (rough >= GRID.levels - 0.02).all()


def test_the_crps_of_a_normal_law_has_its_closed_form():
    y = np.array([-2.0, 0.1, 0.7])
    found = crps(
        Mixture.single(GRID.scores.expand(3, -1), GRID),
        summarise(tensor(y)[:, None], GRID).steps,
        GRID,
    )
    expected = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    assert_allclose(found, expected, atol=1e-3)


def test_the_simplest_fit_is_kept_unless_either_score_speaks_against_it():
    noise, counts = tensor(np.random.default_rng(0).normal(size=100)), torch.ones(100).double()
    noise = noise - noise.mean()

    def chosen(score, loss, base=1):
        return simplest(
            *(base + torch.stack([one + noise, 0 * noise]) for one in (score, loss)), counts
        )

    assert [chosen(0.05, 0.2), chosen(0.2, 0), chosen(0.05, 0.5), chosen(np.nan, 0)] == [0, 1, 1, 1]
    assert chosen(0.05, 0.2, base=0.3) == 1


@pytest.mark.parametrize("count", [1, 7, 500])
def test_the_moments_of_order_statistics_are_those_of_simulated_ones(count):
    draws = tensor(stats.gamma(2).rvs((20_000, count), random_state=0))
    steps, inner = summarise(draws, GRID).steps, slice(20, -20)
    curve = tensor(stats.gamma(2).ppf(GRID.levels))[None]
    mean, deviation = order_moments(curve, GRID, tensor([count]))
    assert_allclose(mean[0, inner], steps.mean(0)[inner], rtol=0.02)
    assert_allclose(deviation[0, inner], steps.std(0)[inner], rtol=0.04)


def test_a_dataset_keeps_the_outputs_of_each_run_together():
    X = tensor([[1], [0], [1]])
    given = {"a": [tensor([3, 1]), tensor([5]), tensor([2])], "b": tensor([[30], [50], [20]])}
    dataset = Dataset.of(X, given)
    assert_allclose(list(dataset.outputs.values()), [[3, 1, 5, 2], [30, np.nan, 50, 20]])
    table = dataset.table("b", encoding_of(X))
    assert [one.tolist() for one in table.split()] == [[30, 20], [50]]
    assert table.ranges().tolist() == [[20, 50], [30, 50]]
