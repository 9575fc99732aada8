"""The chance that a constraint holds, and the expected error, against sampled coefficients."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qfgp
from qfgp import Constraint, Mean, Probability, Quantile
from qfgp._emulator.emulator import outputs_of
from qfgp._laws.distance import expected_distance
from qfgp._laws.feasibility import feasibility
from qfgp._laws.forecast import Forecast
from qfgp._spaces.scenarios import NO_ENVIRONMENT

X, AT = np.linspace(0, 1, 30), np.linspace(0.02, 0.98, 25)


@pytest.fixture(scope="module")
def smooth():
    draws = np.random.default_rng(0).normal(3 * X[:, None], 0.5 + X[:, None], (30, 12))
    return qfgp.QuantileEmulator().fit(X, draws)


@pytest.fixture(scope="module")
def outbreak():
    rng = np.random.default_rng(1)
    large = rng.random((30, 20)) < 0.7 * X[:, None]
    return qfgp.QuantileEmulator().fit(X, rng.normal(10 * large, 0.5))


def sampled_quantiles(law, levels, count=1500):
    """(count, m, P) under the GPs' posterior."""
    means, variances = law.model.moments(torch.tensor(AT[:, None]))
    normals = torch.randn(count, *means.shape, generator=torch.Generator().manual_seed(0))
    mixture = law.mixture((means + normals * variances.sqrt()).flatten(0, 1))
    return law.values(mixture.quantile(torch.tensor(levels))).unflatten(0, (count, -1)).numpy()


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.998])
def test_the_chance_at_an_intervals_end_is_its_level(smooth, confidence):
    low, high = (float(end[0]) for end in smooth.interval([0.4], 0.8, confidence))
    tail, one = (1 - confidence) / 2, Quantile(0.8)
    assert 1 - smooth.chance([0.4], Constraint(one, at_most=high)) == pytest.approx(tail, rel=0.02)
    assert smooth.chance([0.4], Constraint(one, low, high)) == pytest.approx(confidence, rel=0.01)


def test_a_chance_and_its_quantile_are_one_constraint(smooth):
    by_chance = smooth.chance(AT, Constraint(Probability(above=2), at_most=0.2))
    assert by_chance == pytest.approx(smooth.chance(AT, Constraint(Quantile(0.8), at_most=2)))
    assert by_chance[0] > 0.99 and by_chance[-1] < 0.01


def test_several_constraints_multiply_and_tensors_stay_tensors(smooth):
    both = [Constraint(Mean(), at_least=1), Constraint(Quantile(0.9), at_most=2.5)]
    found = smooth.chance(torch.tensor(AT), both)
    assert found.numpy() == pytest.approx(smooth.chance(AT, both[0]) * smooth.chance(AT, both[1]))


@pytest.mark.parametrize("limit", [1.5, 5.0, 9.5])
def test_a_quantile_that_may_change_its_regime(outbreak, limit):
    law = outputs_of(outbreak).main
    assert "regimes" in law.summary
    sampled = (sampled_quantiles(law, [0.7], 300)[..., 0] <= limit).mean(0)
    found = outbreak.chance(AT, Constraint(Quantile(0.7), at_most=limit))
    assert np.abs(found - sampled).max() < 0.15
    assert sampled[found > 0.95].min() > 0.92 and sampled[found < 0.05].max() < 0.08


def test_between_the_runs_at_a_jump_either_side_is_possible():
    x = np.r_[np.linspace(0, 0.4, 12), np.linspace(0.6, 1, 12)]
    draws = np.random.default_rng(0).normal(100 * (x[:, None] > 0.5), 1, (24, 6))
    em, safe = qfgp.QuantileEmulator().fit(x, draws), Constraint(Mean(), at_most=50)
    low, middle, high = em.chance([0.2, 0.5, 0.8], safe)
    assert low > 0.9 and 0.2 < middle < 0.8 and high < 0.1
    met = feasibility(outputs_of(em), [safe], torch.tensor(AT[:, None]))[0]
    assert met.tolist() == (em.mean(AT) <= 50).tolist()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([], "at least one"),
        (Mean(), "expected qfgp.Constraint"),
        (Constraint(Mean(of="z"), 1), "'z'"),
    ],
)
def test_what_is_no_constraint_is_refused(smooth, given, words):
    with pytest.raises(qfgp.InputError, match=words):
        smooth.chance([0.5], given)


@pytest.mark.parametrize("name", ["smooth", "outbreak"])
def test_the_expected_distance_is_that_of_sampled_laws(name, request):
    em, levels = request.getfixturevalue(name), (np.arange(60) + 0.5) / 60
    law = replace(outputs_of(em).main, shared_error=0.0)
    law = replace(law, leftover=law.leftover[:0]) if name == "smooth" else law
    found = expected_distance(Forecast(law, NO_ENVIRONMENT), torch.tensor(AT[:, None]))
    predicted = em.quantile(AT, levels)
    sampled = np.abs(sampled_quantiles(law, levels, 100) - predicted).mean() / predicted.std()
    assert float(found.values.mean()) == pytest.approx(sampled, rel=0.25)
    # The distance grows as the root of the variances, so their weighted sum is half of it.
    variances = law.model.moments(torch.tensor(AT[:, None]))[1] + law.fit.nugget
    assert float((found.weights * variances.T).sum() / found.values.sum()) == pytest.approx(
        0.5, 0.1
    )


def test_a_regime_that_is_next_to_absent_does_not_make_a_safe_input_doubtful():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    long = rng.random((40, 12)) < 1 / (1 + np.exp(20 * (0.75 - x[:, None])))
    em = qfgp.QuantileEmulator().fit(x, np.where(long, rng.gamma(3, 2, long.shape), 0))
    safe = Constraint(Quantile(0.9), at_most=2)
    assert "atom" in repr(em) and (em.interval([0.1, 0.3], 0.9)[1] == 0).all()
    assert em.chance([0.1, 0.3], safe).min() > 0.99


def test_under_an_environment_a_limit_on_an_atom_has_a_decided_chance():
    def spill(x, n, seed):
        return (x[1] * np.random.default_rng(seed).lognormal(0, 0.3, n) - x[0]).clip(0)

    space = qfgp.Grid({"size": range(1, 9)}, environment={"rain": [1, 2, 3]})
    rare = qfgp.Constraint(qfgp.Probability(above=0), at_most=0.1)
    study = qfgp.Study(space, qfgp.Mean(), constraints=[rare])
    X = [[size, rain] for size in range(1, 9) for rain in (1, 2, 3)]
    study.add(X, [spill(x, 300, seed) for seed, x in enumerate(X)])
    result = study.result()
    assert result.at({"size": 1}).chance_feasible < 0.01
    assert result.at({"size": 7}).chance_feasible > 0.95
