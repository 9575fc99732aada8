"""Kinds of problem on which an answer that rests on the emulator alone goes wrong."""

import numpy as np
import pytest

import qfgp

pytestmark = pytest.mark.slow

rng_of = np.random.default_rng
UNIT = (0.0, 1.0)
SQUARE, MEAN = qfgp.Box({"a": UNIT, "b": UNIT}), qfgp.Mean()


def lowest(cost, spread, inputs, seed, objective=MEAN):
    def run(seed, **x):
        return cost(**x) + spread(**x) * rng_of([seed, int(1e9 * x["a"])]).normal()

    sizes = {"max_draws": 1500, "n_iterations": 36, "seed": seed}
    return qfgp.optimize(
        qfgp.per_run(run), qfgp.Box(inputs), objective, direction="minimize", **sizes
    )


@pytest.mark.parametrize("seed", range(2))
def test_an_overload_is_never_the_answer(seed):
    def cost(a, b):
        return 4 * a - 5 * b + (1 / (a - b / 2) if a > b / 2 + 1e-6 else 1e6)

    result = lowest(cost, lambda **x: 0.03 * max(10, cost(**x)), {"a": (0.0, 2.0), "b": UNIT}, seed)
    assert cost(**result.params) < 1.3 and result.trusted  # the best is 1
    assert result.interval[0] < cost(**result.params) < result.interval[1]
    assert result.possible_gain < 5


def test_categories_that_each_read_another_setting():
    def cost(policy, a, b, c):
        each = {"p": 3 + 8 * (a - 0.3) ** 2, "q": 2.5 + 20 * (b - 0.7) ** 2}
        return each.get(policy, 2.8 + 10 * (c - 0.2) ** 2)

    inputs = {"policy": ["p", "q", "r"], "a": UNIT, "b": UNIT, "c": UNIT}
    result = lowest(cost, lambda **x: 0.5, inputs, 0)
    assert cost(**result.params) < 2.9
    assert result.interval[0] < cost(**result.params) < result.interval[1]


def test_the_search_goes_up_to_the_edge_of_where_runs_crash(tmp_path):
    def run(a, b, seed):
        return np.nan if a + b > 1.1 else a + 2 * b + 0.1 * rng_of(seed).normal()

    result = qfgp.optimize(qfgp.per_run(run), SQUARE, MEAN, max_draws=1500, n_iterations=36)
    assert 2.1 - result.x @ [1, 2] < 0.1 and result.trusted
    failed = [trial.params for trial in result.history if trial.state == "failed"]
    assert failed and not any(one.params in failed for one in result.runners_up)
    assert all(one.x.sum() < 1.15 for one in result.runners_up)


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_the_lower_of_two_valleys_is_found(seed):
    def cost(a):
        return (6 * a - 2) ** 2 * np.sin(12 * a - 4)

    def run(x, n, seed):
        return cost(x[0]) + 0.1 * rng_of(seed).normal(size=n)

    how = {"start": [{"a": 0.0}, {"a": 0.5}, {"a": 1.0}], "n_initial": 3, "replications": 1}
    space = qfgp.Box({"a": UNIT})
    result = qfgp.optimize(
        run, space, MEAN, direction="minimize", n_iterations=25, seed=seed, **how
    )
    assert cost(result.x[0]) < -5.9


def test_a_good_median_is_trusted_whatever_the_tails():
    def run(a, b, seed):
        noise = rng_of([seed, int(1e9 * a)]).standard_cauchy()
        return -5 * ((a - 0.3) ** 2 + (b - 0.6) ** 2) + noise

    sizes = {"max_draws": 2000, "n_iterations": 18}
    result = qfgp.optimize(qfgp.per_run(run), SQUARE, qfgp.Quantile(0.5), **sizes)
    assert result.trusted and result.runs > 100 and ((result.x - [0.3, 0.6]) ** 2).sum() < 0.05


def test_a_run_that_ignores_its_seed_is_not_repeated():
    made = []

    def run(a, b, seed):
        made.append((a, b))
        return -((a - 0.3) ** 2) - (b - 0.6) ** 2 + 0.01 * rng_of(42).normal()

    with pytest.warns(qfgp.QFGPWarning, match="seed"):
        result = qfgp.optimize(qfgp.per_run(run), SQUARE, MEAN, max_draws=1500)
    searched = made[sum(t.n for t in result.history if t.kind == "initial") :]
    assert len(searched) == len(set(searched)) < 100 and "not random" in result.stopped
    assert result.trusted and result.interval[0] == result.interval[1]


def test_a_call_that_ignores_its_seed_is_repeated_once_and_not_trusted():
    def simulator(x, n, seed):
        return -((x[0] - 0.5) ** 2) + rng_of(42).normal(size=n)

    study = qfgp.Study(qfgp.Grid({"a": np.linspace(0, 1, 9)}), MEAN, replications=50)
    result = study.run(simulator, 12)
    assert len(result.history) == 10 and result.runs == 50
    assert "same draws for another seed" in result.cautions[0] and result.more_runs is None
    with pytest.raises(qfgp.InputError, match="tells nothing"):
        study.confirm(simulator, 500)


def test_a_tail_that_few_runs_cannot_measure_has_no_impossible_interval():
    X = np.linspace(0.05, 1, 12)
    study = qfgp.Study(qfgp.Candidates(X), MEAN, direction="minimize")
    study.add(X, draws := 8.9 + np.exp(8 * X[:, None] * rng_of(0).random((12, 60)) + 0.3))
    value, (low, high) = study.result().estimate(qfgp.CVaR(0.99, "upper"))
    assert np.quantile(draws[0], 0.8) <= low <= value <= high


@pytest.mark.parametrize("seed", [12, 13])
@pytest.mark.parametrize(("objective", "runs"), [(MEAN, 120), (qfgp.Quantile(0.95), 600)])
def test_closing_calls_that_can_just_measure_the_answer_do_so(objective, runs, seed):
    """A fifth of the budget is 24 runs where 17 are needed, and 120 where 72 are."""

    def bowl(a, b, seed):
        return (a - 0.3) ** 2 + (b - 0.6) ** 2 + 0.05 * rng_of([seed, int(1e9 * a)]).normal()

    result = qfgp.optimize(
        qfgp.per_run(bowl), SQUARE, objective, direction="minimize", max_draws=runs, seed=seed
    )
    assert result.trusted and np.hypot(*(result.x - [0.3, 0.6])) < 0.2
