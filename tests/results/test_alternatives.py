"""Choosing among named alternatives, and defending a plan."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import qfgp
from qfgp._emulator.emulator import outputs_of

pytestmark = pytest.mark.slow

COSTS = np.random.default_rng(1).permutation(40)


def names(count):
    return [f"carrier {i}" for i in range(count)]


def cost(x, n, seed):
    return np.random.default_rng([seed, int(x[0])]).normal(COSTS[int(x[0]) % 40] / 2, 1, n)


def choose(run=cost, count=40, objective=None, **how):
    space = qfgp.Grid({"carrier": names(count)})
    return qfgp.optimize(run, space, objective or qfgp.Mean(), direction="minimize", **how)


@pytest.mark.parametrize(
    "how",
    [{"max_draws": 20_000}, {"max_draws": 600}, {"replications": 20, "n_iterations": 50}],
    ids=str,
)
def test_every_alternative_is_run_before_any_is_run_again(how):
    result = choose(**how)
    assert len({trial.x[0] for trial in result.history[:40]}) == 40
    assert COSTS[int(result.x[0])] == 0 and result.never_run == 0 and result.trusted
    assert sum(trial.n for trial in result.history) <= how.get("max_draws", np.inf)
    later = Counter()
    for trial in result.history[40:]:
        later[COSTS[int(trial.x[0])] < 5] += trial.n
    assert later[True] > later[False]


def test_a_small_budget_says_how_many_were_never_run_and_still_selects():
    result = choose(count=500, max_draws=300)
    tried = len({trial.x[0] for trial in result.history})
    assert 50 < tried < 100 and result.never_run == 500 - tried and result.runs >= 17
    assert f"{result.never_run} of the alternatives" in str(result)


def test_common_seeds_tell_apart_what_the_noise_would_hide():
    def run(carrier, seed):
        own = np.random.default_rng([seed, i := int(carrier.split()[1])]).normal(0, 0.05)
        return COSTS[i] / 20 + 3 * np.random.default_rng(seed).normal() + own

    found = [choose(qfgp.per_run(run), max_draws=600, seed=seed) for seed in range(3)]
    assert [COSTS[int(one.x[0])] for one in found] == [0, 0, 0]


@pytest.fixture(scope="module")
def limited():
    """The cheapest is too often late, the next crashes, and the third is the answer."""

    def run(x, n, seed):
        rng, i = np.random.default_rng([seed, int(x[0])]), int(x[0])
        if i == 1:
            raise RuntimeError("no depot")
        return {"cost": rng.normal(i, 1, n), "late": 1.0 * (rng.random(n) < (0.05 if i else 0.2))}

    limit = [qfgp.Constraint(qfgp.Mean(of="late"), at_most=0.1)]
    start = [{"carrier": "carrier 5"}]
    return choose(run, 6, qfgp.Mean(of="cost"), constraints=limit, start=start, max_draws=3000)


def test_the_ranking_is_best_first_and_agrees_with_the_result(limited):
    table = limited.ranking()
    assert [name[-1] for name in table["carrier"]] == [*"234501"]
    assert table["could_be_best"].tolist() == [True] + [False] * 5
    assert table["failures"].tolist() == [0] * 5 + [1] and table["runs"][5] == 0
    ends = table.loc[0, ["mean of cost", "mean of cost lower", "mean of cost upper"]].tolist()
    assert ends == [limited.value, *limited.interval] and limited.trusted
    assert table["mean of late lower"][4] > 0.1 and table["chance_feasible"][4] < 0.01


def test_the_start_gets_enough_runs_for_a_sharp_comparison(limited):
    found = limited.compare({"carrier": "carrier 5"})
    assert found.runs and found.interval[0] < -3 < found.interval[1] < -2


def test_a_search_of_numbers_measures_its_start_in_a_far_tail_too():
    run = qfgp.per_run(lambda a, seed: a + np.random.default_rng([seed, int(99 * a)]).normal())
    how = {"start": [{"a": 0.0}], "max_draws": 2000}
    result = qfgp.optimize(run, qfgp.Grid({"a": np.linspace(0, 4, 9)}), qfgp.Quantile(0.05), **how)
    assert result.compare({"a": 0.0}).runs >= 72


def test_a_plan_that_runs_have_beaten_is_not_trusted(limited):
    mine = limited.at({"carrier": "carrier 5"})
    assert mine.params == {"carrier": "carrier 5"} and mine.interval[0] < 5 < mine.interval[1]
    assert mine.cautions[0] == "Another input's own runs are credibly better."
    assert mine.ranking().equals(limited.ranking())


def test_a_runner_up_names_the_constraint_that_it_lost_by(tmp_path):
    limit = qfgp.Constraint(qfgp.Mean(of="late"), at_most=0.1)
    space, rng = qfgp.Grid({"carrier": names(5)}), np.random.default_rng(0)
    study = qfgp.Study(space, qfgp.Mean(of="cost"), direction="minimize", constraints=[limit])
    late = [1.0 * (np.arange(200) < count) for count in (19, 2, 2, 2, 2)]
    runs = {"cost": rng.normal([[0], [0.5], [9], [19], [29]], 1, (5, 200)), "late": late}
    study.add(pd.DataFrame({"carrier": names(5)}), runs)
    result = study.result()
    assert result.params == {"carrier": "carrier 1"}
    assert result.runners_up[0].lost_by == limit.label and result.runners_up[0].chance_better > 0.99
    qfgp.write_report(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "may break the constraint that the mean of late is at most 0.1" in page
    assert "Too close to call" not in page
    assert "more inputs" not in page + str(result.emulator["cost"].validate())


def test_a_design_has_every_category_beside_a_number():
    space = qfgp.Box({"carrier": names(30), "load": (0, 1)})
    trials = qfgp.Study(space, qfgp.Mean(), replications=10, max_draws=1000).ask_batch(30)
    assert len({trial.params["carrier"] for trial in trials}) == 30


def test_a_fit_has_weights_for_the_categories_that_were_run_alone(tmp_path):
    space = qfgp.Box({"carrier": names(3000), "load": (0, 1)})
    result = qfgp.optimize(cost, space, qfgp.Mean(), replications=5, n_initial=12, n_iterations=1)
    assert outputs_of(result.emulator).encoding.layout.width < 20
    result.emulator.save(tmp_path / "m.qfgp")
    points = pd.DataFrame({"carrier": [result.params["carrier"], "carrier 7"], "load": 0.5})
    again = qfgp.QuantileEmulator.load(tmp_path / "m.qfgp")
    assert again.mean(points) == pytest.approx(result.emulator.mean(points))


def test_a_mean_that_rests_on_one_rare_loss_is_not_trusted():
    study = qfgp.Study(qfgp.Grid({"a": [0, 1, 2]}), qfgp.Mean(), direction="minimize")
    draws = np.random.default_rng(0).normal(size=(2, 3, 150))
    draws[0, :, 0] = 300
    for part in draws:
        study.add([0, 1, 2], part)
    result = study.result()
    assert "Rare outcomes" in result.cautions[0] and result.more_runs > 600
