"""Studies under an environment, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qfgp

pytestmark = pytest.mark.slow

SURGE = stats.gumbel_r(3, 0.5)
UNKNOWN = {"surge": SURGE, "u": stats.uniform(), "v": stats.uniform()}
TOPPED = qfgp.Probability(above=0, of="over")
GOAL = {"direction": "minimize", "constraints": [qfgp.Constraint(TOPPED, at_most=0.001)]}


def wall(x, n, seed):
    noise = np.random.default_rng(seed).normal(0, 0.3, n)
    return {"cost": np.full(n, x[0]), "over": x[1] + noise - x[0]}


def risk(height):
    return SURGE.expect(lambda surge: stats.norm.sf(height - surge, scale=0.3))


def wall_study(**how):
    space = qfgp.Grid({"wall": np.arange(4, 9, 0.1)}, environment=UNKNOWN)
    return qfgp.Study(space, qfgp.Mean(of="cost"), n_initial=20, **GOAL, **how)


@pytest.fixture(scope="module")
def results():
    study = wall_study()
    early = study.run(wall, n_iterations=8)
    return early, study.confirm(wall, 4000, inputs=[early.at({"wall": 6.8}), {"wall": 6.0}])


def test_a_prediction_has_the_right_tail_and_is_not_trusted(results):
    early = results[0]
    value, (low, high) = early.estimate(TOPPED)
    assert 6.45 < early.x[0] < 6.85 and low < risk(early.x[0]) < high < 2 * value
    assert not early.trusted and not early.runs and early.more_runs


def test_weighted_runs_confirm_a_risk_far_sharper_than_plain_ones_could(results):
    result = results[1]
    value, (low, high) = result.estimate(TOPPED)
    assert result.x == pytest.approx([6.8]) and result.trusted and result.runs > 1000
    assert low < risk(result.x[0]) < high < low + value  # 2,000 plain runs would see two events


def test_a_plan_of_ones_own_has_its_figures_and_its_verdict(results):
    mine = results[1].at({"wall": 6.0})
    low, high = mine.estimate(TOPPED)[1]
    assert low < risk(6.0) < high and mine.runs and not (mine.feasible or mine.trusted)
    assert results[1].compare(mine).value == pytest.approx(results[1].x[0] - 6)
    assert mine.at(results[1]) is results[1] and "The study's answer" in str(mine)


def test_idle_inputs_have_no_share_in_the_risk(results):
    found = results[1].sensitivity(n=512)
    assert found.label == TOPPED.label and found.names == ("surge", "u", "v")
    assert found.total == pytest.approx([1, 0, 0], abs=0.03)


def test_the_ranking_has_a_row_for_each_plan(results):
    table = results[1].ranking()
    assert table["wall"].is_unique and table["wall"][0] == results[1].x[0]
    assert table["runs"].sum() == sum(trial.n for trial in results[1].history)
    assert table["mean of cost upper"].tolist() == pytest.approx(table["wall"].tolist(), abs=1e-12)
    assert table["measured"].sum() == 2 and not table["could_be_best"][table["wall"] < 6.2].any()


def test_a_study_that_is_cut_short_among_its_weighted_calls_goes_on_alike(tmp_path):
    def study(storage=None):
        space = qfgp.Grid({"a": [0, 1, 2]}, environment={"e": {0: 0.9, 3: 0.1}})
        return qfgp.Study(space, qfgp.Mean(), max_draws=100, storage=storage)

    def run(x, n, seed):
        return x[1] - (x[0] - 1) ** 2 + np.random.default_rng(seed).normal(0, 0.1, n)

    def stop(study, trial):
        if len(study.trials) == len(whole.history) - 10:
            raise qfgp.StudyFinished

    whole = study().run(run)
    assert not study(tmp_path / "s.db").run(run, callback=stop).runs
    again = study(tmp_path / "s.db").run(run)
    assert list(again.history) == list(whole.history) and again.interval == whole.interval
    assert whole.trusted and whole.interval[0] < 0.3 < whole.interval[1]
    assert sum(trial.n for trial in whole.history) <= 100


def test_a_simulator_without_noise_is_confirmed_over_a_table_of_samples():
    flows = pd.DataFrame(
        np.random.default_rng(0).lognormal(size=(3000, 1)) * [1, 2], columns=[*"uv"]
    )
    space, worst = qfgp.Grid({"a": [1, 2]}, environment=flows), qfgp.CVaR(0.99, "upper")
    run = qfgp.per_run(lambda a, u, v, seed: a * (u + v))
    result = qfgp.optimize(run, space, worst, direction="minimize", max_draws=400)
    truth = np.sort(flows.sum(axis=1))[-30:].mean()
    assert result.params == {"a": 1} and result.runs
    assert 0.7 * truth < result.interval[0] < truth < result.interval[1] < 1.5 * truth


def test_failures_in_the_tail_are_not_taken_for_safety():
    def fragile(x, n, seed):
        if x[1] > 6:
            raise OverflowError("the mesh broke")
        return wall(x, n, seed)

    study = wall_study(replications=50)
    study.run(fragile, n_iterations=0)
    result = study.confirm(fragile, 100, inputs=[{"wall": 6.0}]).at({"wall": 6.0})
    assert result.estimate(TOPPED)[1][1] > SURGE.sf(6) > 0.001
    assert any("failed in environments" in one for one in result.cautions)


def test_the_tail_of_a_rare_event_is_its_chance_over_the_tails():
    def run(x, n, seed):
        return (np.random.default_rng(seed).random(n) < 0.001 * (1 + x.sum())).astype(float)

    space = qfgp.Grid({"a": np.linspace(0, 1, 11)}, environment={"weather": [0, 0.5, 1]})
    how = {"direction": "minimize", "replications": 5000, "n_initial": 12, "n_iterations": 0}
    result = qfgp.optimize(run, space, qfgp.Probability(above=0.5), **how)
    truth = 0.02 * (1.5 + result.x[0])
    assert result.estimate(qfgp.CVaR(0.95, "upper"))[0] == pytest.approx(truth, abs=0.015)


@pytest.fixture(scope="module")
def linear():
    X = (rng := np.random.default_rng(0)).uniform(-4, 4, (40, 3))
    runs = rng.normal((X @ [5.0, 1.0, 2.0])[:, None], 0.05, (40, 10))
    return qfgp.QuantileEmulator().fit(pd.DataFrame(X, columns=[*"auv"]), runs)


def test_sobol_fixes_inputs_and_takes_laws(linear):
    laws = {"v": stats.norm(0, 0.5), "u": [-(3**0.5), 3**0.5]}
    found = linear.sobol(qfgp.Mean(), fixed={"a": 1}, laws=laws)
    assert found.names == ("u", "v")
    assert [*found.first_order, *found.total] == pytest.approx([0.75, 0.25] * 2, abs=0.02)


def test_sobol_of_dependent_inputs_has_their_closed_form(linear):
    samples = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000)
    found = linear.sobol(qfgp.Mean(), fixed={"a": 0}, laws={("u", "v"): samples})
    variance = 1 + 4 + 4 * 0.6
    assert found.first_order == pytest.approx(np.array([2.2, 2.6]) ** 2 / variance, abs=0.05)
    assert found.total == pytest.approx(np.array([1, 4]) * 0.64 / variance, abs=0.04)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"fixed": {"b": 1}}, "'b' is no input"),
        ({"fixed": {"a": 1}, "laws": {"a": [1, 2]}}, "both fixed"),
        ({"fixed": {"a": 1, "u": 0, "v": 0}}, "Every input is fixed"),
        ({"laws": {"u": ["low", "high"]}}, "category in only one"),
    ],
)
def test_sobol_refuses_what_does_not_fit_the_inputs(linear, how, words):
    with pytest.raises(qfgp.InputError, match=words):
        linear.sobol(qfgp.Mean(), **how)


def test_a_cvar_of_the_good_tail_warns_unless_the_tail_is_given(recwarn):
    space = qfgp.Box({"a": (0, 1)})
    qfgp.Study(space, qfgp.CVaR(0.99, "lower"), direction="minimize")
    qfgp.Study(space, qfgp.CVaR(0.05), constraints=[qfgp.Constraint(qfgp.CVaR(0.1), at_least=0)])
    assert not recwarn
    with pytest.warns(qfgp.QFGPWarning, match="minimises the mean of the lowest 99%"):
        qfgp.Study(space, qfgp.CVaR(0.99), direction="minimize")
    with pytest.warns(qfgp.QFGPWarning, match=r"caps .* give p = 0\.95 and tail = 'upper'"):
        qfgp.Study(space, qfgp.Mean(), constraints=[qfgp.Constraint(qfgp.CVaR(0.05), at_most=1)])
