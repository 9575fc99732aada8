"""An environment's laws, and samples of them, against SciPy and brute force."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qfgp
from qfgp._spaces.environment import Environment, as_environment
from qfgp._spaces.importance import Sampler
from qfgp._spaces.scenarios import Scenarios, stratify

LAWS = [stats.norm(2, 3), stats.uniform(1, 2), stats.lognorm(0.8), stats.poisson(4)]
RNG = np.random.default_rng(0)
FLOWS = pd.DataFrame(RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 9000), columns=[*"uv"])


def stored(laws):
    return Environment.from_dict(json.loads(json.dumps(as_environment(laws).to_dict())))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("idle", [0, 3])
def test_a_weighted_sample_has_the_laws_mean_and_its_far_tail(law, idle):
    environment = stored({"e": law} | {f"o{i}": stats.norm() for i in range(idle)})
    cut, sampler = law.isf(1e-4), Sampler.wide(environment)
    pilot = sampler.draw(4096, 0)
    target = pilot.weights * (pilot.states[:, 0] > law.isf(1e-3))
    states, _, weights = Sampler.fitted(environment, pilot.scores, target / target.sum()).draw(
        8192, 1
    )
    assert float(weights @ states[:, 0]) == pytest.approx(law.mean(), abs=0.04 * law.std())
    assert float(weights[states[:, 0] > cut].sum()) == pytest.approx(law.sf(cut), rel=0.1)


def test_a_table_keeps_its_rows_together_beside_an_independent_input():
    environment = stored({("u", "v"): FLOWS, "w": stats.norm()})
    states, _, weights = Sampler.wide(environment).draw(8192, 0)
    assert environment.names == ("u", "v", "w")
    assert set(map(tuple, states[:, :2].tolist())) <= set(map(tuple, FLOWS.to_numpy().tolist()))
    found = np.cov(states.T, aweights=weights)
    assert [found[0, 1], found[0, 2]] == pytest.approx([0.8, 0], abs=0.06)


def test_a_data_frame_may_have_categories_and_repeated_rows():
    frame = pd.DataFrame({"sky": ["wet", "dry", "dry", "dry"], "wind": [9, 2, 2, 5]})
    environment = stored(frame)
    (sky, wind), (states, mass) = environment.inputs, environment.states()
    found = {
        (sky.value(a), wind.value(b)): p for (a, b), p in zip(states.tolist(), mass, strict=True)
    }
    assert found == {("dry", 2): 0.5, ("dry", 5): 0.25, ("wet", 9): 0.25}


@pytest.mark.parametrize(
    ("laws", "words"),
    [
        ({("u", "v"): np.zeros((5, 3))}, "2 columns"),
        ({("u", "w"): FLOWS}, "no column 'w'"),
        (FLOWS[:0], "empty table"),
        (pd.DataFrame({"u": [1.0, np.nan]}), "NaN"),
        ({("a", "u"): np.eye(2)}, "distinct"),
        ([1, 2], "data frame of samples"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(laws, words):
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.Box({"a": (0, 1)}, environment=laws)


@settings(max_examples=30, deadline=None)
@given(st.integers(1, 40), st.integers(2, 30), st.integers(0, 99))
def test_strata_share_out_all_the_probability(size, count, seed):
    rng = np.random.default_rng(seed)
    mass, target = (torch.tensor(rng.dirichlet(np.full(size, 0.5)) + 1e-9) for _ in "pq")
    rows, shares = stratify(
        mass, target / target.sum(), torch.tensor(rng.random((size, 2))), count, seed
    )
    assert len(rows) == count and (shares > 0).all()
    assert float(shares.sum()) == pytest.approx(float(mass.sum()))


def test_an_average_is_unbiased_on_misguided_strata_and_its_variance_is_not_understated():
    environment, found = as_environment({"a": stats.norm(), "b": stats.expon()}), []
    for seed in range(200):
        states, _, weights = Sampler.wide(environment).draw(256, seed)
        target = weights * (1 + states[:, 0].abs())
        rows, mass = stratify(weights, target / target.sum(), states[:, :1], 32, seed)
        scenarios = Scenarios(environment, states[rows], mass, weights[rows])
        values = scenarios.nodes[:, 0] + scenarios.nodes[:, 1].sqrt()
        found.append([float(values @ mass), float(scenarios.variance(values))])
    means, variances = np.array(found).T
    assert means.mean() == pytest.approx(np.pi**0.5 / 2, abs=3 * stats.sem(means))
    assert 0.8 < variances.mean() / means.var() < 2.5
