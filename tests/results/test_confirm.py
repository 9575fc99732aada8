"""`Study.confirm`, the verdict that asks for it, and one figure wherever an input is shown."""

import numpy as np
import pytest

import qfgp

rng_of = np.random.default_rng
LINE, MEAN = qfgp.Grid({"a": np.linspace(0, 1, 11)}), qfgp.Mean()
CONFIG = """
replications = 100
n_initial = 11
n_iterations = 0
[objective]
mean = true
[simulator]
function = "model:hill"
[grid]
a = { from = 0.0, to = 1.0, step = 0.1 }
"""
MODEL = """
import numpy as np
def hill(x, n, seed):
    return np.random.default_rng(seed).normal(-4 * (x[0] - 0.5) ** 2, 1, n)
"""


def hill(x, n, seed):
    return rng_of(seed).normal(-4 * (x[0] - 0.5) ** 2, 1, n)


def designed(objective=MEAN, simulator=hill, **more):
    study = qfgp.Study(LINE, objective, **{"n_initial": 11, "replications": 100} | more)
    return study, study.run(simulator, 0)


def test_an_answer_that_was_run_once_says_how_many_runs_would_confirm_it():
    study, first = designed(max_draws=1100)
    assert not first.trusted and f"About {first.more_runs} more runs" in first.cautions[-1]
    result = study.confirm(hill)
    added = study.trials[11:]
    assert result.trusted and result.more_runs is None and result.runs > 100
    assert sum(t.n for t in added) == first.more_runs and {t.kind for t in added} == {"confirm"}
    assert len({t.seed for t in study.trials}) == len(study.trials)
    assert study.confirm(hill).trusted and len(study.trials) == 11 + len(added)


def test_the_runs_go_to_the_finalists_and_most_to_the_answer():
    study, _ = designed()
    result = study.confirm(hill, 1600)
    inputs = [trial.x[0] for trial in study.trials[11:]]
    assert len(inputs) == 16 and max(inputs, key=inputs.count) == result.x[0]
    assert len(set(inputs)) > 1 and abs(np.array(inputs) - 0.5).max() < 0.35


@pytest.mark.slow
def test_more_runs_settle_a_constraint():
    def run(a, seed):
        return {"gain": a, "load": rng_of(seed).normal(a, 0.5)}

    limit, simulator = qfgp.Constraint(qfgp.Mean(of="load"), at_most=0.55), qfgp.per_run(run)
    how = {"constraints": [limit], "replications": 20}
    study, first = designed(qfgp.Mean(of="gain"), simulator, **how)
    assert not first.trusted and first.more_runs % 20 == 0
    result = study.confirm(simulator, 4000)
    assert result.params == {"a": 0.5} and result.trusted and result.chance_feasible > 0.9875


def test_named_inputs_share_the_runs_and_their_seeds():
    def run(a, seed):
        return -((a - 0.5) ** 2) + rng_of(seed).normal()

    study, simulator = qfgp.Study(LINE, MEAN, max_draws=300), qfgp.per_run(run)
    study.run(simulator, 0)
    plans = [{"a": 0.5}, {"a": 0.47}]  # the second is no point of the space
    result = study.confirm(simulator, 600, inputs=plans)
    first, second = study.trials[-2:]
    assert [first.params, second.params] == plans and (first.n, first.seed) == (300, second.seed)
    found = result.compare(plans[1])
    assert result.params == plans[0] and found.runs == 300
    assert found.value == pytest.approx(0.03**2) and np.ptp(found.interval) < 0.08


def test_a_confirmation_that_is_cut_short_goes_on(tmp_path):
    def stop(study, trial):
        if trial.id == 13:
            raise KeyboardInterrupt

    study, _ = designed(storage=tmp_path / "cut.db")
    with pytest.raises(KeyboardInterrupt):
        study.confirm(hill, 800, callback=stop)
    resumed = qfgp.Study.open(tmp_path / "cut.db").confirm(hill, 800)
    assert list(resumed.history) == list(designed()[0].confirm(hill, 800).history)


def test_by_hand_the_next_trials_confirm_and_then_the_search_goes_on():
    study, _ = designed()
    study.confirm(None, 300)
    trials = study.ask_batch(4)
    assert [trial.kind for trial in trials] == ["confirm"] * 3 + ["search"]
    for trial in trials:
        study.tell(trial, hill(trial.x, trial.n, trial.seed))
    assert study.result().trusted


def test_a_pareto_set_is_measured_and_confirmed():
    def spread(x, n, seed):
        return rng_of(seed).normal(x[0], 0.1 + x[0], n)

    goals = [MEAN, qfgp.Quantile(0.1)]
    study, _ = designed(goals, spread, replications=400)
    result = study.confirm(spread, 2400)
    assert result.trusted and result.runs > 400 and len(result.pareto) > 4
    for one in result.pareto:
        truth = one.x[0], one.x[0] - 1.2816 * (0.1 + one.x[0])
        assert one.runs >= 400 and one.value == pytest.approx(truth, abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"max_draws": 50}, "one call takes 100"),
        ({"max_draws": 100, "inputs": [[0.1], [0.2]]}, "each of the 2 inputs"),
        ({"max_draws": 100, "inputs": {"b": 1}}, "inputs: .*no input"),
        ({"max_draws": 2.5}, "max_draws"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(arguments, words):
    study, _ = designed()
    with pytest.raises(qfgp.InputError, match=words):
        study.confirm(hill, **arguments)
    assert study.ask().kind == "search"


def test_a_plan_that_was_never_run_gets_the_runs_that_its_result_advises():
    study, _ = designed()
    advised = study.result().at([0.123]).more_runs
    assert study.confirm(hill, inputs=[[0.123]]).at([0.123]).runs == advised > 0
    with pytest.raises(qfgp.InputError, match="needs max_draws"):
        study.confirm(hill, inputs=[[0.123]])


def test_single_runs_give_a_prediction_that_says_so():
    X = np.linspace(0, 1, 200)
    study = qfgp.Study(qfgp.Box({"a": (0, 1)}), MEAN)
    study.add(X, -4 * (X - 0.5) ** 2 + 0.2 * rng_of(0).normal(size=200))
    result = study.result()
    assert result.runs == 0 and "predicted by the emulator" in str(result) and not result.trusted
    assert result.value == pytest.approx(result.emulator.mean(result.x).item())


def test_the_command_confirms_and_every_view_gives_the_same_figure(qfgp_command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(CONFIG)
    assert "no study" in qfgp_command("confirm", "study.toml", code=3).err
    assert "qfgp confirm" in qfgp_command("run", "study.toml").out
    confirmed = qfgp_command("confirm", "study.toml", "--draws", 500, "--json").json()
    assert confirmed["trusted"] and confirmed["runs"] > 100
    assert qfgp_command("status", "study.toml", "--json").json()["result"] == confirmed
    result = qfgp.Study.open("study.db").result()
    assert result.estimate(MEAN) == (confirmed["value"], tuple(confirmed["interval"]))
    assert result.quantile(0.3) == result.estimate(qfgp.Quantile(0.3))[0]
    for rival in (one for one in result.runners_up if one.runs):
        assert result.compare(rival.x).value == pytest.approx(result.value - rival.value)
    qfgp_command("report", "study.toml")
    assert f"measured on {result.runs} runs" in (tmp_path / "study.html").read_text()
    assert "--ask" in qfgp_command("confirm", "study.db", code=2).err
    qfgp_command("confirm", "study.db", "--ask", "--draws", 100)
    assert qfgp_command("ask", "study.toml", "--json").json()[0]["trial"] == 16


def test_running_a_poor_plan_on_request_does_not_make_it_the_answer():
    study, first = designed(replications=20)
    assert study.confirm(hill, 40, inputs=[{"a": 0.1}]).params == first.params
