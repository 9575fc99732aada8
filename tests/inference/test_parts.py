"""The regression, the densities and the sampler, each against a plain oracle."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qfgp._inference import ridge
from qfgp._inference.density import fit_density
from qfgp._inference.gaussians import fit_gaussians
from qfgp._inference.observations import Observation, as_observations
from qfgp._inference.randoms import Randoms
from qfgp._inference.sampler import bridged
from qfgp._laws.sequence.chain import by_members
from qfgp._laws.sequence.filtering import Course, continued
from qfgp._laws.sequence.steps import fit_steps
from qfgp._spaces.plain import space_from_dict, space_to_dict
from qfgp._spaces.priors import as_priors

CPU = torch.device("cpu")


@pytest.mark.parametrize("repeats", [1, 3])
def test_left_out_predictions_are_those_of_a_fit_without_the_group(repeats, monkeypatch):
    monkeypatch.setattr(ridge, "_PENALTIES", (0.1,))
    randoms = Randoms(0, CPU)
    X = randoms.normal(20, 2).repeat_interleave(repeats, 0)
    Y = (2 * X[:, :1]).sin() + 0.1 * randoms.normal(len(X), 1)
    fit = ridge.fit_ridge(X, Y, torch.full((20,), repeats))
    ((features, *_),) = fit.parts
    width, A, y = features.width, X.numpy(), Y.numpy()[:, 0]
    K = 1 + A @ A.T / 2 + np.exp(-((A[:, None] - A) ** 2).sum(2) / (2 * width**2))
    for group in range(20):
        out = np.arange(len(A)) // repeats == group
        solved = np.linalg.solve(K[~out][:, ~out] + 0.1 * np.eye((~out).sum()), K[~out][:, out])
        variance = K[out][:, out] - K[out][:, ~out] @ solved
        np.testing.assert_allclose(fit.held_out.mean[out, 0], y[~out] @ solved, atol=1e-4)
        np.testing.assert_allclose(fit.held_out.doubt[out, 0], variance[0] / 0.1, rtol=1e-3)


def test_a_mixture_is_recovered_and_has_scipys_density():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(0, 1, (700, 2)), rng.normal([6, 0], [0.3, 0.5], (300, 2))]
    found = fit_gaussians(torch.tensor(X), torch.ones(1, 1000).double(), 2, 1e-3, 60)
    shares, means, roots = (own[0].numpy() for own in found)
    np.testing.assert_allclose(sorted(np.exp(shares)), [0.3, 0.7], atol=0.01)
    parts = zip(np.exp(shares), means, np.linalg.inv(roots @ roots.swapaxes(1, 2)), strict=True)
    density = sum(share * stats.multivariate_normal(m, C).pdf(X) for share, m, C in parts)
    np.testing.assert_allclose(found.log_density(torch.tensor(X))[0].exp(), 2 * np.pi * density)


def test_a_density_follows_its_noise_and_samples_itself():
    randoms = Randoms(0, CPU)
    X = 2 * randoms.uniform(600, 1) - 1
    Y = X + X.exp() * 0.3 * randoms.normal(600, 1)
    density = fit_density(X, Y, torch.tensor([True]), torch.ones(600).long(), 200)
    grid, at = torch.linspace(-5, 5, 1001).double(), torch.tensor([[-0.7], [0.7]]).double()
    pdf = density.by_member(at, grid[:, None, None]).exp().mean(1) / (2 * np.pi) ** 0.5
    np.testing.assert_allclose(pdf.sum(0) / 100, 1, atol=0.01)
    for j, x in enumerate(at[:, 0].tolist()):
        cdf = pdf[:, j].cumsum(0).numpy() / 100
        assert abs(cdf - stats.norm.cdf(grid, x, 0.3 * np.exp(x))).max() < 0.08
        drawn = density.sample(at[j].expand(4000, 1), randoms)[:, 0].numpy()
        assert abs(cdf - (drawn[:, None] <= grid.numpy()).mean(0)).max() < 0.04


def test_the_sampler_gives_each_of_two_narrow_modes_its_share():
    modes = torch.tensor([[1.5, 0.5], [-1.0, -1.0]]).double()
    logs = torch.tensor([0.8, 0.2]).log()

    def likelihood(Z):
        return (logs - torch.cdist(Z, modes).square() / (2 * 0.02**2)).logsumexp(1)

    randoms = Randoms(0, CPU)
    Z = bridged(randoms.normal(2000, 2), lambda Z: 0 * Z[:, 0], likelihood, 2, randoms)
    first = Z[:, 0] > 0
    share = (logs - modes.square().sum(1) / 2).softmax(0)[0].item()
    assert float(first.double().mean()) == pytest.approx(share, abs=0.04)
    np.testing.assert_allclose(Z[first].std(0), 0.02, rtol=0.1)


@pytest.fixture(scope="module")
def walk():
    Y = Randoms(0, CPU).normal(800, 8, 1).cumsum(1)
    return fit_steps(torch.zeros(800, 1), Y, torch.full((800,), 8), torch.arange(800) % 5, 1)


@pytest.mark.parametrize("error", [0.0, 0.1, 1.5])
def test_a_continued_random_walk_has_the_kalman_smoothers_law(walk, error):
    seen = torch.tensor([0.5, np.nan, np.nan, 2.5, 2.0, *[np.nan] * 3]).double()[:, None]
    course, generator = Course(seen, torch.full_like(seen, error)), torch.Generator().manual_seed(0)
    runs, lengths = by_members(
        walk,
        torch.zeros(999, 1),
        torch.zeros(0),
        lambda law, c: continued(law, c, course, generator),
    )
    K, at = np.minimum.outer(*[np.arange(1.0, 9)] * 2), [0, 3, 4]
    gain = np.linalg.solve(K[at][:, at] + error**2 * np.eye(3), K[at])
    deviations = np.sqrt((K - K[:, at] @ gain).diagonal().clip(0))
    np.testing.assert_allclose(runs[..., 0].mean(0), seen[at, 0].numpy() @ gain, atol=0.3)
    np.testing.assert_allclose(runs[..., 0].std(0), deviations, rtol=0.2, atol=1e-6)
    assert (lengths == 8).all()


CELLS = st.one_of(st.floats(-1e12, 1e12), st.just(np.nan))


@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), max_size=3), st.sampled_from([0, 2, "5%"]))
def test_observations_survive_json(rows, error):
    (one,) = as_observations({"y": [[1.0, 2.0, np.nan], *rows]}, error)
    back = Observation.from_dict(json.loads(json.dumps(one.to_dict(), allow_nan=False)))
    np.testing.assert_array_equal(back.values, one.values)
    assert (back.error, back.relative) == ((0.05 if error == "5%" else error,), error == "5%")


def test_each_kind_of_prior_is_drawn_from_its_own_law_after_it_was_stored():
    laws = [stats.lognorm(0.5), stats.uniform(2, 3), stats.randint(5, 9), stats.poisson(3)]
    laws += [stats.randint(0, 10**6), stats.bernoulli(0.2), stats.randint(7, 8)]
    given_as = [laws[0], (2, 5), range(5, 9), laws[3], range(10**6), {"no": 0.8, "yes": 0.2}, 7]
    space = as_priors({f"x{j}": own for j, own in enumerate(given_as)})
    space = space_from_dict(json.loads(json.dumps(space_to_dict(space))), None)
    levels = torch.linspace(0.003, 0.997, 50).double()
    X = space.drawn(levels[:, None].expand(-1, len(laws)))
    for law, x in zip(laws, X.T, strict=True):
        np.testing.assert_allclose(x, law.ppf(levels), rtol=0.005)
    assert [one.log for one in space.inputs] == [True] + [False] * 6
