"""Studies of simulators as people write them: one run at a time, with names, losses and starts."""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import qfgp
from qfgp import InputError, QFGPWarning, Study

AXES = {"staff": range(1, 9), "rule": ["slow", "fast"], "spare": [False, True]}
SPACE = qfgp.Grid(AXES, subject_to=["staff + spare <= 8"])
TODAY = {"staff": 7, "rule": "slow", "spare": True}
COST, WAIT = qfgp.Mean(of="cost"), qfgp.Quantile(0.9, of="wait")


def mean_wait(staff, rule, spare):
    return 6 - 0.6 * staff - 0.9 * (rule == "fast") - 0.1 * spare


def centre(staff, rule, spare, seed):
    rng = np.random.default_rng(seed)
    wait = rng.normal(mean_wait(staff, rule, spare), 0.2)
    return {
        "cost": 10 * staff + 4 * spare + 3 * (rule == "fast"),
        "wait": wait,
        "calls": rng.normal(50),
    }


def make(storage=None, objective=COST, space=SPACE, **more):
    more = {"n_initial": 6, "replications": 20, "direction": "minimize"} | more
    return Study(space, objective, storage=storage, **more)


@pytest.fixture(scope="module")
def result():
    limit = qfgp.Constraint(qfgp.Probability(above=2.7, of="wait"), at_most=0.1)
    return qfgp.optimize(
        qfgp.per_run(centre), SPACE, COST, direction="minimize",
        constraints=[limit], start=[TODAY], max_draws=3000, n_iterations=8,
    )  # fmt: skip


def test_the_cheapest_plan_that_serves_well_enough(result):
    assert result.params == {"staff": 5, "rule": "fast", "spare": False}
    assert result.history[0].params == TODAY
    assert 2990 <= sum(trial.n for trial in result.history) <= 3000
    assert result.estimate(WAIT)[0] == pytest.approx(stats.norm.ppf(0.9, 2.1, 0.2), abs=0.05)
    assert result.quantile(0.5, of="calls") == pytest.approx(50, abs=0.2)
    assert result.history.to_frame()["rule"][0] == "slow"


def test_the_answer_is_compared_with_the_start(result):
    assert result.compare(TODAY).value == pytest.approx(53 - 74, abs=0.01)
    low, high = result.compare(TODAY, WAIT).interval
    assert low < 2.1 - 1.7 < high < low + 0.3
    assert result.compare(result.params).interval == (0, 0)
    assert "better by 21" in str(result)
    assert result.to_dict()["start"]["x"] == TODAY


def test_the_interval_of_a_comparison_covers_its_truth():
    def line(x, n, seed):
        return np.random.default_rng(seed).normal(np.sin(2 * x[0]), 1, n)

    space, covered = qfgp.Grid({"x": np.linspace(0, 1, 6)}), 0
    for seed in range(20):
        found = qfgp.optimize(line, space, qfgp.Mean(), n_iterations=0, replications=60, seed=seed)
        low, high = found.compare({"x": 0}).interval
        covered += low <= np.sin(2 * found.x[0]) <= high < low + 1.6
    assert covered >= 17


def test_only_the_goals_outputs_are_fitted_until_another_is_asked_for():
    study = make()
    found = study.run(qfgp.per_run(centre), 1)
    assert list(study._ledger.storage.progress.memory["whole"]["fit"]) == ["cost"]
    assert list(study.draws(0)) == list(found.emulator.output_names) == ["cost", "wait", "calls"]
    assert found.emulator["calls"].mean(TODAY) == pytest.approx(50, abs=0.6)


def test_pareto_sets_and_environments_work_across_outputs():
    space = qfgp.Grid({"staff": range(1, 5), "spare": [False]}, environment={"rule": AXES["rule"]})
    found = make(None, [COST, qfgp.Mean(of="wait")], space, n_initial=8, replications=100)
    pareto = found.run(qfgp.per_run(centre), 1).pareto
    assert [choice.params["staff"] for choice in pareto] == [1, 2, 3, 4]
    for staff, choice in enumerate(pareto, 1):
        assert choice.value == pytest.approx((10 * staff + 1.5, 5.55 - 0.6 * staff), abs=0.06)


def test_each_run_of_a_call_has_its_own_seed():
    def seeds(**options):
        study = make(objective=qfgp.Mean(), options=qfgp.Options(**options))
        study.run(qfgp.per_run(lambda staff, rule, spare, seed: seed), 0)
        return np.array([study.draws(trial) for trial in study.trials])

    assert len(np.unique(seeds(common_seeds=False))) == 120
    shared = seeds(shared_seed=True)
    assert (shared == shared[0]).all() and len(np.unique(shared)) == 20


def test_workers_share_a_calls_runs_and_change_no_result():
    def traced(staff, rule, spare, seed):
        time.sleep(0.005)
        return {"wait": np.random.default_rng(seed).normal(staff), "process": os.getpid()}

    alone, shared = make(objective=WAIT), make(objective=WAIT)
    alone.run(qfgp.per_run(traced), 1)
    shared.run(qfgp.per_run(traced), 1, workers=2)
    assert shared.trials == alone.trials
    assert (shared.draws(6)["wait"] == alone.draws(6)["wait"]).all()
    assert len(set(shared.draws(6)["process"])) == 2
    by_hand = qfgp.per_run(traced)(alone.trials[6].params, 20, alone.trials[6].seed)
    assert (by_hand["wait"] == alone.draws(6)["wait"]).all()


def test_a_study_sizes_its_calls_for_single_runs_and_its_script_resumes_it(tmp_path):
    def script():
        return Study(SPACE, WAIT, max_draws=40_000, storage=tmp_path / "run.db")

    def stopping(seed, **params):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        script().run(qfgp.per_run(stopping))
    assert [trial.n for trial in script().pending] == [40_000 // 10 // 15]
    with pytest.raises(InputError, match="needs a budget"):
        qfgp.optimize(qfgp.per_run(centre), SPACE, WAIT)


def flaky(seed, **params):
    if seed % 20 == 0:
        raise RuntimeError("no convergence")
    return centre(**params, seed=seed) | ({"wait": math.nan} if seed % 20 == 1 else {})


@pytest.mark.parametrize("threads", [False, True])
def test_lost_runs_are_counted_and_the_rest_are_used(threads):
    study = make(objective=WAIT, replications=50, options=qfgp.Options(max_lost=0.3))
    with ThreadPoolExecutor(2) as pool:
        found = study.run(qfgp.per_run(flaky), 0, pool if threads else None)
    lost = [int(np.isnan(study.draws(trial)["wait"]).sum()) for trial in study.trials]
    assert (
        [trial.lost for trial in study.trials] == found.history.to_frame()["lost"].tolist() == lost
    )
    assert f"{sum(lost)} of them lost" in str(found) and sum(lost) > 10
    assert found.emulator["wait"]._law.observed.counts.sum() == 300 - sum(lost)


def test_a_call_that_stops_at_a_raising_run_keeps_the_runs_before_it(tmp_path):
    def run(seed, **params):
        return seed % 7 / int(seed != last)

    study = make(tmp_path / "run.db", qfgp.Mean())
    trial = study.ask()
    last = qfgp.per_run(lambda seed, **params: seed)(trial.params, 20, trial.seed)[-1]
    failed = study.run(qfgp.per_run(run), 0).history[0]
    assert "ZeroDivisionError" in failed.reason and "max_lost" in failed.reason
    resumed = make(tmp_path / "run.db", qfgp.Mean(), options=qfgp.Options(max_lost=0.05))
    assert (resumed.trials[0].state, resumed.trials[0].lost) == ("complete", 1)


def test_a_run_that_times_out_is_one_lost_run():
    def stalling(seed, **params):
        time.sleep(60 * (seed == first))
        return seed % 7

    study = make(objective=qfgp.Mean(), replications=4, options=qfgp.Options(max_lost=0.25))
    trial = study.ask()
    first = qfgp.per_run(lambda seed, **params: seed)(trial.params, 1, trial.seed)[0]
    study.run(qfgp.per_run(stalling), 0, timeout=0.5)
    assert [trial.lost for trial in study.trials] == [1, 0, 0, 0, 0, 0]


def test_raising_max_lost_recovers_the_calls_that_had_failed(tmp_path):
    def short(x, n, seed):
        return np.random.default_rng(seed).normal(x[0], 1, n - 1)

    with pytest.raises(qfgp.SimulatorError, match="max_lost"):
        make(tmp_path / "run.db", qfgp.Mean()).run(short, 0)
    study = make(tmp_path / "run.db", qfgp.Mean(), options=qfgp.Options(max_lost=0.05))
    assert [(trial.state, trial.lost) for trial in study.trials] == [("complete", 1)] * 5
    with pytest.raises(InputError, match=r"2 of the 20 draws .* max_lost=0\.05"):
        study.tell(study.ask(), np.arange(18))


def test_a_wrong_output_name_stops_the_first_call_and_can_be_corrected(tmp_path):
    with pytest.raises(InputError, match=r"no output 'wiat'.*Did you mean 'wait'"):
        make(tmp_path / "run.db", qfgp.Mean(of="wiat")).run(qfgp.per_run(centre), 0)
    study = make(tmp_path / "run.db", qfgp.Mean(of="wait"))
    assert [trial.state for trial in study.trials] == ["complete"]
    with pytest.raises(InputError, match="other settings"):
        make(tmp_path / "run.db", COST)
    with pytest.raises(InputError, match=r"no output 'wait'.*has 'cost'.*unchanged"):
        study.tell(study.ask(), {"cost": np.arange(20)})


def test_the_budget_can_be_raised_and_the_first_script_still_resumes(tmp_path):
    def spent(budget):
        study = make(tmp_path / "run.db", WAIT, replications=50, max_draws=budget)
        return sum(trial.n for trial in study.run(qfgp.per_run(centre)).history)

    assert [spent(budget) for budget in (350, 450, 350)] == [350, 450, 450]
    with pytest.raises(InputError, match="max_draws is 350 there and 300 here"):
        spent(300)


def test_a_raised_adaptive_budget_is_spread_over_many_calls(tmp_path):
    def sizes(budget):
        space = qfgp.Grid({"x": range(3)})
        study = Study(space, qfgp.Mean(), replications="adaptive", max_draws=budget, storage=path)
        with pytest.raises(qfgp.StudyFinished):
            while trial := study.ask():  # with no results, the design goes round
                study.fail(trial)
        return [trial.n for trial in study.trials]

    path = tmp_path / "run.db"
    first, second = sizes(600), sizes(1200)
    assert sum(second) == 1200 and len(second) > len(first) + 3


def test_a_wider_study_starts_from_a_narrower_one():
    narrow = make()
    narrow.run(qfgp.per_run(centre), 0)
    axes = {"rule": ["other", "fast", "slow"], "spare": [False, True], "staff": range(1, 20)}
    wide = make(None, WAIT, qfgp.Box(axes))
    for _ in range(2):
        wide.add(narrow)
    assert [trial.params for trial in wide.trials] == [trial.params for trial in narrow.trials]
    assert wide.trials[2].values == (np.quantile(narrow.draws(2)["wait"], 0.9, method="hazen"),)
    assert (trial := wide.ask()).kind == "search"
    assert trial.seed not in {one.seed for one in narrow.trials}
    with pytest.warns(QFGPWarning, match="4 of that study's trials were left out"):
        make(space=qfgp.Grid(AXES | {"rule": ["fast"]})).add(narrow)


def test_a_loop_that_reuses_its_seed_is_noticed():
    def looped(x, n, seed):
        return [np.random.default_rng(seed).normal(x[0]) for _ in range(n)]

    with pytest.warns(QFGPWarning, match="identical.*same seed"):
        make(objective=qfgp.Mean()).run(looped, 0)


def test_a_start_outside_the_space_is_run_but_is_not_the_answer():
    with pytest.warns(QFGPWarning, match=r"breaks 'staff \+ spare <= 8'"):
        study = make(objective=WAIT, start=[TODAY | {"staff": 8, "rule": "fast"}])
    assert study.run(qfgp.per_run(centre), 0).params != study.trials[0].params


@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        (centre, r"qfgp\.per_run"),
        (qfgp.per_run(lambda staf, rule, spare, seed: 0), "'staf' meant to be 'staff'"),
        (qfgp.per_run(lambda staff, rule, spare: 0), "seed"),
        (qfgp.per_run(lambda seed, **params: [[1, 2]]), "One run returned"),
        (qfgp.per_run(lambda seed, **params: None), "returned None"),
        (qfgp.per_run(lambda seed, **params: 1), "no output 'cost'.*without a name"),
    ],
)
def test_a_simulator_of_the_wrong_form_is_explained(simulator, words):
    with pytest.raises(qfgp.QFGPError, match=words):
        make().run(simulator, 0)
