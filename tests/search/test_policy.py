"""The search's rule: local models, closing in, the final calls, constraints and the budget."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qfgp._search.policy import POLICIES, Policy
from qfgp._search.step import Decision
from scipy import stats

import qfgp
from qfgp._errors import StudyFinished
from qfgp._search.budget import Budget
from qfgp._search.totals import Totals
from qfgp._storage.trial import Trial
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


def test_a_local_model_answers_where_it_does_better_and_only_there():
    wild = added(valley).result()
    assert len(wild._views.near.main.X) <= 35 < len(wild.emulator.model.X)
    assert valley(wild.x) == valley(runs_of(valley)[0]).max()
    assert wild.interval[0] < valley(wild.x) < wild.interval[1] < wild.interval[0] + 0.002
    assert np.linalg.norm(wild.runners_up[0].x - BEST) < 0.1
    far = wild.history[0]
    assert wild.compare(far.params).value == pytest.approx(-far.values[0], abs=0.1)

    smooth = added(lambda X: -((X - BEST) ** 2).sum(1)).result()
    assert smooth._views.near is smooth._views.whole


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


PRODUCT = {"a": (0, 8), "b": range(0, 40, 2), "c": qfgp.Log(0.1, 100), "kind": ["x", "y", "z"]}
SPACES = [
    qfgp.Box(PRODUCT),
    qfgp.Box(PRODUCT, subject_to=["a + b == 20"]),
    qfgp.Grid(PRODUCT | {"a": [0, 1, 2, 4, 8]}, subject_to=["a + b <= 30"]),
    qfgp.Candidates(np.random.default_rng(0).random((200, 4))),
]


@given(st.sampled_from(SPACES), st.integers(0, 99), st.floats(1e-4, 0.7))
def test_a_part_of_a_space_holds_its_centre_and_only_points_of_the_space(space, seed, reach):
    x, encoding = next(space._design(seed, "random")), space._encoding()
    low, high = encoding.unscale(encoding.scale(x) + reach * torch.tensor([[-1], [1]]))
    part = space._around(x, low.minimum(x), high.maximum(x))
    assert part._snap(x[None])[1] and part.names == space.names
    points = torch.stack([one for one, _ in zip(part._design(0, "random"), range(9), strict=False)])
    assert space._snap(points)[1].all()
    for j, axis in enumerate(getattr(part, "_axes", ())):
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
    value, (_, high) = result.estimate(qfgp.Mean(of="load"))
    assert 0.9 < result.chance_feasible < 0.995
    chance = stats.norm.cdf(2 * (0.5 - value) / (high - value))
    assert result.chance_feasible == pytest.approx(chance, abs=0.02)


def test_the_policy_is_one_replaceable_object(monkeypatch):
    class Middle(Policy):
        def decide(self, now, call):
            return Decision(torch.tensor([0.5, 0.01 * now.complete], dtype=torch.float64))

    monkeypatch.setitem(POLICIES, "auto", Middle())
    assert added(valley).ask().params == pytest.approx({"a": 0.5, "b": 0.7})


@given(
    st.integers(40, 10**6),
    st.none() | st.integers(1, 200),
    st.sampled_from([0, 0, 1.5]),
    st.integers(1, 12),
)
def test_the_plan_spends_the_budget_and_ends_with_its_final_calls(total, iterations, cost, block):
    options = qfgp.Options(call_cost=cost)
    settings = make_settings(
        SQUARE, MEAN, replications="adaptive", max_draws=total, options=options
    )
    trials, finals, searched = [], [], 0
    while searched != iterations:
        searching = len(trials) >= settings.n_initial
        try:
            allowed = Budget().allowance(
                settings, Totals(cost, trials), searching, iterations, block
            )
        except StudyFinished:
            break
        assert 2 <= allowed.n <= allowed.most
        trials.append(Trial(0, BEST, allowed.n, 0, "search" if searching else "initial"))
        searched += searching
        finals += [allowed.finals_after] * (allowed.finals_after is not None)
    assert 0 <= total - sum(trial.n + cost for trial in trials) < 2 + cost + 1
    assert finals in ([], [0], [1, 0], [2, 1, 0])
    assert bool(finals) or searched < 20


def test_a_fixed_budget_keeps_a_final_call_in_fifteen():
    settings, trial = make_settings(SQUARE, MEAN), Trial(0, BEST, 1000, 0, "search")
    for iterations, expected in ((14, []), (15, [0]), (99, [2, 1, 0])):
        found = [
            Budget().allowance(settings, Totals(0, [trial] * i), True, iterations)
            for i in range(iterations)
        ]
        assert [one.finals_after for one in found if one.finals_after is not None] == expected
    limited = replace(settings, max_draws=30_500)
    assert Budget().allowance(limited, Totals(0, [trial] * 28), True, None).finals_after == 1
