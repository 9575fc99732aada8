"""The search: its trust region, closing calls, constraints and budget."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._base.errors import StudyFinished
from qfgp._optimum.region import TrustRegion
from qfgp._search.budget import Allowance, allowance
from qfgp._search.purpose import Decision
from qfgp._search.totals import Totals
from qfgp._spaces.space import domain_of
from qfgp._storage.trial import Trial
from qfgp._study.resuming import PURPOSES
from qfgp._study.settings import make_settings

SQUARE, MEAN = qfgp.Box({"a": (0, 1), "b": (0, 1)}), qfgp.Mean()
BEST = np.array([0.3, 0.6])


def valley(x):
    """Smooth around its optimum, and wild far from it."""
    far = np.linalg.norm(x - BEST, axis=-1)
    return -(far**2) - 3 * (far > 0.2) * (1.1 + np.sin(300 * x.sum(-1)))


def runs_of(function, noise=0.003):
    rng = np.random.default_rng(0)
    X = np.r_[rng.random((45, 2)), BEST + rng.uniform(-0.12, 0.12, (25, 2))]
    return X, function(X)[:, None] + noise * rng.normal(size=(70, 50))


def added(function, space=SQUARE, **more):
    study = qfgp.Study(space, MEAN, replications=50, **more)
    study.add(*runs_of(function))
    return study


def test_there_is_a_trust_region_only_where_its_own_emulator_does_better():
    wild, smooth = added(valley), added(lambda X: -((X - BEST) ** 2).sum(1))
    result = wild.result()
    assert valley(result.x) == valley(runs_of(valley)[0]).max()
    assert result.interval[0] < valley(result.x) < result.interval[1] < result.interval[0] + 0.004
    far = result.history[0]
    assert result.compare(far.params).value == pytest.approx(-far.values[0], abs=0.01)
    for study, local in ((wild, True), (smooth, False)):
        study.ask()
        region = study._ledger.storage.progress.memory["region"]
        assert region["count"] <= 35 if local else region is None


def test_a_local_search_resolves_the_optimum_and_still_looks_afar(tmp_path):
    def simulator(x, n, seed):
        return np.random.default_rng(seed).normal(valley(x), 0.003, n)

    whole = added(valley).run(simulator, 7)
    assert np.linalg.norm(whole.x - BEST) < 0.01
    distances = [np.linalg.norm(trial.x - BEST) for trial in whole.history[70:]]
    assert np.median(distances) < 0.1 < max(distances)
    added(valley, storage=tmp_path / "run.db").run(simulator, 3)
    assert list(qfgp.Study.open(tmp_path / "run.db").run(simulator, 7).history) == list(
        whole.history
    )


def test_a_far_run_that_is_surely_better_is_the_answer():
    study = added(valley)
    study.ask()
    study.add([[0.95, 0.05]], np.random.default_rng(1).normal(0.5, 0.003, (1, 50)))
    assert study.result().params == {"a": 0.95, "b": 0.05}


def test_a_trust_region_learns_from_its_runs_of_another_category():
    space = domain_of(qfgp.Box({"a": (0, 1), "kind": ["x", "y"]}))
    X = torch.tensor([[0.4, 0], [0.45, 0], [0.5, 0], [0.6, 0], [0.5, 1], [0.9, 1]]).double()
    assert TrustRegion([0.5, 0.0], 4, [0.0, 0.0]).window(space, X).rows == [0, 1, 2, 3, 4]


PRODUCT = {"a": (0, 8), "b": range(0, 40, 2), "c": qfgp.Log(0.1, 100), "kind": ["x", "y", "z"]}
SPACES = [
    qfgp.Box(PRODUCT),
    qfgp.Box(PRODUCT, subject_to=["a + b == 20"]),
    qfgp.Grid(PRODUCT | {"a": [0, 1, 2, 4, 8]}, subject_to=["a + b <= 30"]),
    qfgp.Candidates(np.random.default_rng(0).random((200, 4))),
]


@given(st.sampled_from(SPACES), st.integers(0, 99), st.floats(1e-4, 0.7))
def test_a_part_of_a_space_holds_its_centre_and_only_points_of_the_space(space, seed, reach):
    x, encoding = next(domain_of(space).design(seed, "random")), domain_of(space).encoding()
    low, high = encoding.unscale(encoding.scale(x) + reach * torch.tensor([[-1], [1]]))
    part = domain_of(space).around(x, low.minimum(x), high.maximum(x))
    assert part.snap(x[None])[1] and part.names == space.names
    points = torch.stack([one for one, _ in zip(part.design(0, "random"), range(9), strict=False)])
    assert domain_of(space).snap(points)[1].all()
    for j, axis in enumerate(getattr(part, "axes", ())):
        if axis.size is None:
            assert low[j] - 1e-9 <= points[:, j].min() <= points[:, j].max() <= high[j] + 1e-9
        else:
            assert axis.size >= (3 if j == 3 else 2)


def test_many_whole_number_and_mixed_inputs():
    centre = np.arange(10) + 5

    def run(seed, kind, **x):
        gap = (np.array(list(x.values())) - centre) / 10
        return (gap**2).sum() + (kind != "y") + np.random.default_rng(seed).normal()

    axes = {f"x{j}": range(21) if j % 2 else (0, 20) for j in range(10)} | {"kind": list("xyz")}
    sizes = {"max_draws": 600, "n_iterations": 35, "direction": "minimize"}
    result = qfgp.optimize(qfgp.per_run(run), qfgp.Box(axes), MEAN, **sizes)
    assert result.params["kind"] == "y"
    assert (((result.x[:10] - centre) / 10) ** 2).sum() < 0.05  # a random input has 4.5


def test_a_barely_feasible_optimum_is_learnt_and_chosen():
    def run(size, seed):
        return {"cost": size, "late": np.random.default_rng(seed).normal(6.95 - size, 1)}

    limit, space = qfgp.Constraint(qfgp.Mean(of="late"), at_most=0), qfgp.Grid({"size": range(16)})
    sizes = {"max_draws": 20_000, "n_iterations": 12, "direction": "minimize"}
    result = qfgp.optimize(
        qfgp.per_run(run), space, qfgp.Mean(of="cost"), constraints=[limit], **sizes
    )
    assert result.params == {"size": 7} and result.chance_feasible > 0.95
    searched = [trial for trial in result.history if trial.kind == "search"]
    assert len({trial.seed for trial in searched}) == len(searched)  # a level needs new seeds


def test_an_answer_keeps_a_margin_from_a_limit():
    X = np.linspace(0, 1, 101)
    study = qfgp.Study(
        qfgp.Candidates(X),
        qfgp.Mean(of="gain"),
        constraints=[qfgp.Constraint(qfgp.Mean(of="load"), at_most=0.5)],
    )
    load = X[:, None] + np.random.default_rng(0).normal(size=(101, 40))
    study.add(X, {"gain": X[:, None] + 0 * load, "load": load})
    result = study.result()
    assert result.emulator["load"].mean(result.x + 0.02) <= 0.5 < result.x[0] + 0.1
    assert result.estimate(qfgp.Mean(of="load"))[0] <= 0.5 and not result.trusted


def test_a_purpose_is_one_replaceable_object(monkeypatch):
    class Counting:
        """It runs along a line, and its answer is the number of steps that it took."""

        outputs = (None,)
        restore = store = staticmethod(dict)

        def __init__(self, settings, load_draws, device):
            pass

        def summarise(self, draws):
            return (float(draws[None].max()),)

        def allowance(self, totals, evidence, n_iterations, largest):
            return Allowance(3, 3)

        def step(self, evidence, call, state):
            steps = state.get("steps", 0) + 1
            return Decision(torch.tensor([0.5, steps / 8]).double()), {"steps": steps}

        def answer(self, evidence, state, stopped):
            return state["steps"], len(evidence.runs.calls)

    monkeypatch.setitem(PURPOSES, "optimize", Counting)
    study = qfgp.Study(SQUARE, MEAN, n_initial=4, replications=3)
    assert study.run(lambda x, n, seed: x[1] + np.arange(n), 2) == (2, 6)
    assert (study.trials[-1].params, study.trials[-1].values) == ({"a": 0.5, "b": 0.25}, (2.25,))


@given(
    st.integers(40, 10**6),
    st.none() | st.integers(1, 200),
    st.sampled_from([0, 0, 1.5]),
    st.booleans(),
)
def test_the_plan_spends_the_budget_and_ends_with_its_closing_calls(
    total, iterations, cost, common
):
    options = qfgp.Options(call_cost=cost, common_seeds=common)
    settings = make_settings(
        SQUARE, MEAN, replications="adaptive", max_draws=total, options=options
    )
    trials, closing, searched = [], [], 0
    while searched != iterations:
        searching = len(trials) >= settings.n_initial
        try:
            allowed = allowance(settings, Totals(cost, trials), searching, iterations, 10**9, True)
        except StudyFinished:
            break
        assert 2 <= allowed.n <= allowed.most
        trials.append(Trial(0, BEST, allowed.n, 0, "search" if searching else "initial"))
        searched += searching
        closing += [allowed] * bool(closing or allowed.closing)
    assert 0 <= total - sum(trial.n + cost for trial in trials) < 2 + cost + 1
    assert all(one.closing for one in closing) and (closing or searched < 6)
    if closing and total > 1000:
        assert sum(one.n + cost for one in closing) == pytest.approx(total / 5, rel=0.1)


def test_a_fixed_budget_keeps_one_call_in_five_to_close_with():
    settings, trial = make_settings(SQUARE, MEAN), Trial(0, BEST, 1000, 0, "search")

    def closing(settings, done, iterations):
        return allowance(settings, Totals(0, [trial] * done), True, iterations, 10**9, True).closing

    for iterations, count in ((3, 0), (6, 1), (24, 5), (99, 9)):
        found = [closing(settings, i, iterations) for i in range(iterations)]
        assert found == [0] * (iterations - count) + list(range(count, 0, -1))
    assert closing(replace(settings, max_draws=30_500), 28, None) == 2
