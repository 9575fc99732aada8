"""Studies that must not be sure and wrong."""

import numpy as np
import pytest

import qfgp
from qfgp import QFGPWarning, Study

rng_of = np.random.default_rng
AXIS = np.linspace(0, 1, 31)
LINE, SQUARE = qfgp.Grid({"a": AXIS}), qfgp.Grid({"a": AXIS, "b": AXIS})
BUDGET = {"n_initial": 10, "n_iterations": 14, "replications": 200}


def bowl(x):
    return ((x - [0.3, 0.6]) ** 2).sum()


@pytest.mark.parametrize("objective", [qfgp.Quantile(0.1), qfgp.Mean()], ids=repr)
def test_a_penalty_in_one_corner_does_not_blind_the_search(objective):
    def simulator(x, n, seed):
        return np.full(n, -1e10) if x.sum() > 1.4 else rng_of(seed).normal(-10 * bowl(x), 0.3, n)

    result = qfgp.optimize(simulator, SQUARE, objective, **BUDGET)
    assert any(trial.values[0] == -1e10 for trial in result.history)
    assert 10 * bowl(result.x) <= 0.05
    assert result.interval[1] - result.interval[0] < 0.3


def test_an_axis_that_nobody_called_logarithmic():
    def loss(x):
        return (np.log10(x[0]) + 4) ** 2 / 2 + 10 * (x[1] - 0.6) ** 2

    space = qfgp.Grid({"rate": np.logspace(-6, 0, 31), "b": AXIS})
    result = qfgp.optimize(
        lambda x, n, seed: rng_of(seed).normal(-loss(x), 0.3, n),
        space,
        qfgp.Quantile(0.1),
        **BUDGET,
    )
    assert loss(result.x) <= 0.05


def test_a_search_with_transforms_resumes_exactly(tmp_path):
    def simulator(x, n, seed):
        return 1e4 ** (4 * bowl(x)) * rng_of(seed).lognormal(0, 0.2, n)

    def study(storage):
        return Study(SQUARE, qfgp.Mean(), direction="minimize", n_initial=14, storage=storage)

    for count in range(1, 5):
        result = study(tmp_path / "run.db").run(simulator, count)
    assert result.emulator._law.warp.scale
    assert list(result.history) == list(study(None).run(simulator, 4).history)
    assert bowl(result.x) < 0.005


def test_flat_data_keep_the_search_spreading_out_and_say_so():
    study, design = (Study(SQUARE, qfgp.Mean(), n_initial=n, replications=9) for n in (4, 12))
    result = study.run(lambda x, n, seed: np.zeros(n), 8)
    assert [t.params for t in study.trials] == [t.params for t in design.ask_batch(12)]
    assert not result.trusted and "same values" in str(result)


def test_a_mean_includes_losses_beyond_the_last_level():
    def simulator(x, n, seed):
        rng = rng_of(seed)
        return x[0] + 0.1 * rng.normal(size=n) - 5e4 * (rng.random(n) < 4e-5 * x[0])

    sizes = {"n_initial": 10, "n_iterations": 2, "replications": 200_000}
    result = qfgp.optimize(simulator, LINE, qfgp.Mean(), seed=1, **sizes)
    assert result.x[0] < 0.3 and result.interval[0] <= -result.x[0] <= result.interval[1]
    seen = np.mean([trial.values for trial in result.history if trial.x[0] > 0.7])
    assert result.emulator.mean([0.9]) == pytest.approx(seen, abs=0.3) and seen < 0


@pytest.mark.parametrize(("allowed", "feasible"), [(0.2, True), (0.002, False)])
def test_a_limit_on_the_chance_of_a_no(allowed, feasible):
    def simulator(x, n, seed):
        return rng_of(seed).random(n) < 0.90 + 0.09 * x[0]

    limit = qfgp.Constraint(qfgp.Probability(below=1), at_most=allowed)
    result = qfgp.optimize(simulator, LINE, qfgp.Mean(), constraints=[limit], n_iterations=1)
    assert result.feasible == feasible == (result.chance_feasible > 0.5)


@pytest.mark.parametrize("spike", [-3, 3])
def test_an_inputs_own_draws_overrule_the_emulator(spike):
    centre = -((AXIS - 0.5) ** 2) + spike * (AXIS == 0.5)
    study = Study(LINE, qfgp.Mean(), options=qfgp.Options(kernel="rbf"))
    study.add(AXIS, centre[:, None] + 0.1 * rng_of(0).normal(size=(31, 400)))
    result = study.result()
    assert (result.x[0] == 0.5) == (spike > 0)
    assert result.interval[0] <= centre[round(30 * result.x[0])] <= result.interval[1]
    assert result.interval[1] - result.interval[0] < 0.06


def test_doubt_reaches_the_result_the_status_and_the_report(qfgp_command, tmp_path):
    study = Study(SQUARE, qfgp.Mean(), n_initial=12, replications=100, storage="run.db")
    result = study.run(lambda x, n, seed: rng_of(seed).normal(bowl(x), 3, n), 0)
    assert not result.trusted and "not been run again" in result.cautions[0]
    assert result.cautions[0] in qfgp_command("status", "run.db").out
    assert qfgp_command("status", "run.db", "--json").json()["result"]["trusted"] is False
    qfgp.write_report(result, tmp_path / "page.html")
    assert f'<li class="warning">{result.cautions[0]}' in (tmp_path / "page.html").read_text()


def test_runners_up_come_from_the_whole_space_with_what_they_could_gain():
    run, study = AXIS[::5], Study(LINE, qfgp.Mean())
    study.add(run, -((run[:, None] - 0.58) ** 2) + 0.02 * rng_of(0).normal(size=(7, 1000)))
    result = study.result()
    assert result.x[0] == 0.5
    assert all(0.5 < one.x[0] < 0.66 and one.chance_better > 0.9 for one in result.runners_up[:3])
    assert 0.08**2 <= result.possible_gain < 0.012


def test_a_design_that_cannot_be_filled_says_so():
    space = qfgp.Box({f"w{i}": (0, 1) for i in range(9)}, where=lambda X: X.sum(1) <= 1)
    with pytest.warns(QFGPWarning, match="initial design of 45.*subject_to"):
        Study(space, qfgp.Mean()).ask_batch(45)


def test_a_study_opened_without_its_where_recommends_nothing_forbidden(tmp_path):
    space, x = qfgp.Grid({"a": range(10)}, where=lambda X: X[:, 0] <= 5), np.array([0.0, 3, 5, 9])
    study = Study(space, qfgp.Mean(), storage=tmp_path / "run.db")
    study.add(x, x[:, None] + rng_of(0).normal(0, 0.1, (4, 50)))
    result = qfgp.Study.open(tmp_path / "run.db", read_only=True).result()
    assert [one.x[0] for one in (result, *result.runners_up)] == [5, 3, 0]


@pytest.mark.parametrize(
    ("second", "held"),
    [(np.arange(30), 30), (np.arange(30)[::-1], 30), (np.arange(20), 20), (np.arange(15, 30), 35)],
)
def test_rows_added_again_count_once(second, held):
    study, draws = Study(LINE, qfgp.Mean()), rng_of(0).normal(size=30)
    for rows in (np.arange(20), second, second):
        study.add(np.zeros(len(rows)), draws[rows])
    assert sum(trial.n for trial in study.trials) == held


def test_new_counts_that_share_values_with_old_ones_are_kept():
    study, rng = Study(LINE, qfgp.Mean()), rng_of(0)
    for size in (20, 200):
        study.add(np.zeros(size), rng.poisson(2, size))
    assert sum(trial.n for trial in study.trials) == 220


@pytest.mark.filterwarnings("ignore:The draws of each call")
@pytest.mark.parametrize("replications", [2, 10])
def test_a_deterministic_simulator_is_soon_known(replications):
    sizes = {"n_initial": 8, "n_iterations": 8, "replications": replications}
    result = qfgp.optimize(
        lambda x, n, seed: [-((x[0] - 0.3) ** 2)] * n, LINE, qfgp.Mean(), **sizes
    )
    assert len({trial.x[0] for trial in result.history}) == 16
    assert result.interval == pytest.approx((0, 0), abs=1e-12)


def test_refitting_a_results_emulator_changes_neither_it_nor_the_study():
    study = Study(LINE, qfgp.Mean(), n_initial=5, replications=50)
    first = study.run(lambda x, n, seed: rng_of(seed).normal(x[0], 0.1, n), 0)
    before = first.estimate(qfgp.Mean())
    first.emulator.fit(AXIS, -AXIS[:, None] + rng_of(0).normal(0, 0.1, (31, 50)))
    assert first.estimate(qfgp.Mean()) == before
    study.result().emulator.model.train_targets.neg_()
    assert study.result().to_dict() == first.to_dict()


def test_a_space_that_was_run_whole_needs_no_emulator_to_be_trusted():
    def simulator(x, n, seed):
        return rng_of(seed).normal(5 * x[0], 1, n)

    space = qfgp.Grid({"rule": ["a", "b", "c"]})
    result = qfgp.optimize(simulator, space, qfgp.Mean(), n_initial=3, n_iterations=0)
    assert result.params == {"rule": "c"} and result.trusted


@pytest.mark.parametrize("objective", [qfgp.Mean(), qfgp.CVaR(0.95, "upper")])
def test_a_sample_that_missed_the_rare_loss_is_not_taken_for_safe(objective):
    def simulator(x, n, seed):
        rng = rng_of(seed)
        return 10 + 5 * x[0] + rng.normal(size=n) + 200 * (rng.random(n) < 0.03 * (1 - x[0]))

    sizes = {"n_initial": 40, "n_iterations": 0, "replications": 33}
    for seed in range(3):
        found = qfgp.optimize(
            simulator, SQUARE, objective, direction="minimize", seed=seed, **sizes
        )
        draws = np.sort(simulator(found.x, 200_000, 0))
        truth = (draws if objective == qfgp.Mean() else draws[-10_000:]).mean()
        assert found.interval[0] <= truth <= found.interval[1]
