"""Series in a study: from every kind of simulator, through storage, to a new question."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qfgp
from qfgp._draws.calls import call_draws, padded
from qfgp._draws.paths import Paths
from qfgp._storage.packing import described, layouts_in, packed, unpacked

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")]
SPACE, PEAK = qfgp.Box({"x": (0, 1)}), qfgp.Mean(of="max(beds)")
DATES = pd.date_range("2030-03-01", periods=6)


def ward(x, seed):
    rng = np.random.default_rng(seed)
    beds = rng.poisson(4 + 60 * (x - 0.4) ** 2, 6)
    waits = rng.exponential(1 + x) * rng.exponential(1, rng.integers(0, 25))
    listed = qfgp.Series(waits, after="missing")
    return {"beds": pd.Series(beds, DATES)[: rng.integers(5, 7)], "waits": listed, "cost": x}


def study(objective=PEAK, **more):
    return qfgp.Study(SPACE, objective, **{"replications": 4, "n_initial": 3} | more)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "ward.db"
    limit = qfgp.Constraint(qfgp.Quantile(0.8, of="each(waits)"), at_most=4)
    how = {"direction": "minimize", "constraints": [limit], "replications": 60, "n_initial": 8}
    return path, study(storage=path, **how).run(qfgp.per_run(ward), 5)


def test_a_search_on_derived_outputs_finds_their_optimum_and_answers_new_questions(finished):
    path, result = finished
    assert abs(result.params["x"] - 0.4) < 0.15 and result.feasible
    runs = [ward(**result.params, seed=seed) for seed in range(4000)]
    waits = np.concatenate([run["waits"].values for run in runs])
    opened = qfgp.Study.open(path).result()
    for objective, truth in {
        PEAK: np.mean([run["beds"].max() for run in runs]),
        qfgp.Quantile(0.8, of="each(waits)"): np.quantile(waits, 0.8),
        qfgp.Mean(of="each(waits > 1)"): np.mean(waits > 1),
        qfgp.Mean(of="beds['2030-03-02'] + cost"): np.mean(
            [r["beds"].iloc[1] + r["cost"] for r in runs]
        ),
    }.items():
        _, (low, high) = opened.estimate(objective)
        assert low < truth < high and high - low < 0.8 * truth
    assert opened.value == result.value and opened.runs % 60 == 0
    assert opened.emulator["beds"].index.tolist() == DATES.to_pydatetime().tolist()
    assert opened.emulator["sum(beds[:'2030-03-03'])"].mean([0.9]) == pytest.approx(38, rel=0.15)


def test_the_report_shows_the_course_and_another_study_takes_the_runs(finished, tmp_path):
    path, result = finished
    qfgp.write_report(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "The course of beds." in page and "end early, and are taken to keep" in page
    other = study(qfgp.Mean(of="count(waits)"))
    for _ in range(2):
        other.add(qfgp.Study.open(path))
    assert len(other.trials) == len(result.history) and 10 < other.result().value < 15


def test_the_interval_of_a_lists_entry_holds_the_truth_though_entries_go_together():
    rng, truth, covered = np.random.default_rng(0), stats.norm.ppf(0.9), []
    for _ in range(40):
        lists = 0.7 * rng.normal(size=(2, 40, 1)) + 0.51**0.5 * rng.normal(size=(2, 40, 50))
        one = qfgp.Study(qfgp.Grid({"k": ["a", "b"]}), qfgp.Quantile(0.9, of="each(output)"))
        one.add([{"k": "a"}, {"k": "b"}], qfgp.Series(lists + np.c_[[0, -9]][..., None]))
        result = one.result()
        covered.append(result.interval[0] < truth < result.interval[1])
    assert sum(covered) >= 35 and result.runs == 40


@given(
    runs=st.lists(st.none() | st.lists(st.floats(-9, 9), max_size=4), min_size=1, max_size=4),
    index=st.sampled_from([None, [0.5, 1, 2, 4], DATES[:4]]),
    after=st.sampled_from(["last", "missing"]),
)
def test_stored_draws_come_back_as_they_were(runs, index, after):
    series = qfgp.Series([[1.0], *runs], index, after=after)
    draws = padded(call_draws({"z": series, "a": [1, np.nan]}, 6), 6)
    record = json.loads(json.dumps(described(draws)))
    found = unpacked(packed(draws), 6, record["outputs"], layouts_in(record))
    assert list(found) == ["z", "a"] and found["z"].index.dtype == draws["z"].index.dtype
    np.testing.assert_equal(vars(found["z"]), vars(draws["z"]))
    np.testing.assert_equal(found["a"], draws["a"])


def test_other_steps_than_before_are_an_error_and_the_runs_are_kept():
    told = study()
    told.tell(told.ask(), {"beds": qfgp.Series(np.eye(4, 3), [1, 2, 3])})
    told.tell(told.ask(), {"beds": qfgp.Series(np.eye(4, 2), [1, 2])})
    with pytest.raises(qfgp.InputError, match=r"entry 2 of its index is 4, where it was 2.*keeps"):
        told.tell(told.ask(), {"beds": qfgp.Series(np.eye(4, 2), [1, 4])})
    assert told.trials[2].state == "failed" and list(told.draws(2)["beds"].index) == [1, 4]

    run = study()
    with pytest.raises(qfgp.SimulatorError, match="'beds' changed between runs"):
        run.run(qfgp.per_run(lambda x, seed: {"beds": pd.Series([1, 2], [0, 1 + seed])}), 1)
    assert np.isfinite(run.draws(0)["beds"].values).sum() == 8 and len(run.trials) == 1


def test_a_vector_of_one_entry_is_a_number_unless_it_is_known_as_a_series():
    def short(x, seed):
        return {"beds": [x] * (1 + (seed % 2) * int(x > 0.5)), "cost": np.array([x + seed % 3])}

    one = study(start=[{"x": 0.1}, {"x": 0.9}])
    assert one.run(qfgp.per_run(short), 0).value > 0.8
    assert isinstance(one.draws(0)["beds"], qfgp.Series) and one.draws(0)["cost"].shape == (4,)
    assert qfgp.per_run(lambda x, seed: [x])({"x": 2}, 3, 0).tolist() == [2, 2, 2]


def test_a_goal_on_a_series_itself_or_on_a_step_that_no_run_has_says_so():
    with pytest.raises(qfgp.InputError, match=r"Derive one, as in of='max\(beds\)'"):
        study(qfgp.Mean(of="beds")).run(qfgp.per_run(ward), 0)
    with pytest.warns(qfgp.QFGPWarning, match="beyond the last step of any run, 2030-03-06"):
        study(qfgp.Mean(of="beds['2031-01-01']")).run(qfgp.per_run(ward), 0)


def test_an_output_needs_no_name_beside_one_that_is_derived_from_it():
    def profit(x, n, seed):
        return x[0] + (0.1 + x[0]) * np.random.default_rng(seed).normal(size=n)

    band = qfgp.Constraint(qfgp.Mean(of="output < 0 or output > 1"), at_most=0.35)
    result = study(qfgp.Mean(), constraints=[band], replications=200, n_initial=8).run(profit, 3)
    assert 0.1 < result.value < 0.55 and result.feasible
    assert result.emulator.sample([0.3], 4000).mean() == pytest.approx(0.3, abs=0.05)


def test_workers_store_the_runs_that_one_process_does():
    alone, shared = study(), study()
    alone.run(qfgp.per_run(ward), 0)
    shared.run(qfgp.per_run(ward), 0, workers=2)
    for name in ("beds", "waits"):
        np.testing.assert_equal(alone.draws(1)[name].values, shared.draws(1)[name].values)


def test_a_fan_under_an_environment_mixes_its_states():
    def flow(x, n, seed):
        noise = np.random.default_rng(seed).normal(0, 0.1, (n, 3))
        return {"beds": qfgp.Series(x[0] + 10 * x[1] + noise)}

    space = qfgp.Box({"x": (0, 1)}, environment={"wet": {0: 0.8, 1: 0.2}})
    result = qfgp.optimize(flow, space, PEAK, n_iterations=0, n_initial=24, replications=10)
    ax = qfgp.plots.series(result, {"x": 0.5})
    assert ax.lines[0].get_ydata() == pytest.approx([0.53] * 3, abs=0.25)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(10.5, abs=0.5)


@pytest.mark.parametrize(
    ("printed", "n"),
    [
        ('{"beds": [[1, 2, 3], [4, 5]], "cost": [7, 8]}', 2),
        ('{"beds": [1, 2, 3], "cost": 7}\n{"beds": [4, 5], "cost": 8}', 2),
        ('{"beds": [1, 2, 3], "cost": 7}', 1),
        ("run,step,beds,cost\n1,0,1,7\n1,1,2,7\n1,2,3,7\n2,0,4,8\n2,1,5,8", 2),
    ],
)
def test_a_program_gives_series_as_json_or_as_a_long_table(printed, n, tmp_path):
    (tmp_path / "out.txt").write_text(printed)
    code = "import sys; print(open(sys.argv[1]).read())"
    command = qfgp.simulators.Command(
        [sys.executable, "-c", code, tmp_path / "out.txt", "{x}"], ["x"]
    )
    draws = call_draws(command([1], n, 0), n)
    assert isinstance(draws["beds"], Paths) and draws["cost"].tolist() == [7, 8][:n]
    np.testing.assert_equal(draws["beds"].values, [[1, 2, 3], [4, 5, np.nan]][:n])
