"""What the planner promises: repeats, stopping, budgets, batches, warm fits and clean globals."""

import numpy as np
import pytest
import torch

import qfgp
from qfgp._gp.fit import fit_gps
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input
from qfgp.simulators import risky, toy

TOY, MEDIAN = qfgp.Grid(toy.inputs), qfgp.Quantile(0.5)
FEW = qfgp.Candidates(np.linspace(0, 1, 9))


def hill(x, n, seed):
    return np.random.default_rng(seed).normal(-4 * (x[0] - 0.5) ** 2, 1.0, n)


def inputs(trials):
    return [tuple(trial.x) for trial in trials]


def test_the_papers_method_never_repeats_and_stops_when_candidates_run_out():
    result = qfgp.optimize(hill, FEW, MEDIAN, method="paper", n_initial=4, n_iterations=20)
    assert len(set(inputs(result.history))) == len(result.history) == 9
    assert "Every candidate" in result.stopped


def test_the_papers_answer_is_the_best_projected_quantile():
    options = qfgp.Options(n_basis=4, shared_seed=True)
    settings = {"method": "paper", "n_initial": 30, "n_iterations": 5, "options": options}
    result = qfgp.optimize(toy, TOY, qfgp.Quantile(0.4), **settings)
    levels, basis = result.emulator.level_grid.numpy(), result.emulator.basis.numpy()
    Q = [np.quantile(toy(t.x, t.n, t.seed), levels, method="hazen") for t in result.history]
    root = np.sqrt(result.emulator._law.grid.weights.numpy())
    projected = np.linalg.lstsq((basis * root).T, (Q * root).T)[0].T @ basis[:, levels == 0.4]
    assert len({trial.seed for trial in result.history}) == 1
    assert tuple(result.x) == inputs(result.history)[projected.argmax()]
    assert result.value == pytest.approx(projected.max(), abs=1e-3)


def test_points_are_run_again_and_their_draws_pooled():
    result = qfgp.optimize(hill, FEW, MEDIAN, n_initial=5, n_iterations=12, replications=100)
    counts = result.emulator._law.observed.counts
    assert counts.sum() == 1700 and counts.max() > 200
    assert len({trial.seed for trial in result.history}) == 17
    assert abs(result.x[0] - 0.5) <= 0.125


def test_a_lucky_sample_is_not_the_answer():
    study = qfgp.Study(FEW, qfgp.Mean(), n_initial=9)
    X = np.linspace(0, 1, 9)
    study.add(X[1:], [hill([x], 2000, i) for i, x in enumerate(X[1:])])
    study.add([0.0], [[0.2, 1.9]])
    assert study.result().x[0] == 0.5


def test_a_better_point_that_was_never_run_gets_run():
    study = qfgp.Study(qfgp.Grid({"x": np.linspace(0, 1, 41)}), qfgp.Mean(), n_initial=0)
    X = np.array([0, 0.1, 0.2, 0.3, 0.7, 0.8, 0.9, 1])
    study.add(X, [hill([x], 100_000, i) for i, x in enumerate(X)])
    assert abs(study.run(hill, 1).x[0] - 0.5) <= 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [(qfgp.Options(patience=3), "stayed the same"), (qfgp.Options(tolerance=0.02), "tolerance")],
)
def test_stopping_rules(options, words):
    result = qfgp.optimize(hill, FEW, MEDIAN, n_initial=5, n_iterations=60, options=options)
    assert words in result.stopped
    assert len(result.history) < 25


@pytest.mark.parametrize("cost", [0, 1500])
def test_adaptive_calls_grow_and_spend_just_the_budget(cost):
    settings = {"replications": "adaptive", "max_draws": 60_000, "n_initial": 6}
    options = qfgp.Options(call_cost=cost)
    result = qfgp.optimize(hill, FEW, MEDIAN, n_iterations=16, options=options, **settings)
    sizes = [trial.n for trial in result.history]
    assert sum(sizes) + cost * len(sizes) == pytest.approx(60_000, abs=cost + 2)
    assert sum(sizes) + cost * len(sizes) <= 60_000
    assert max(sizes[-4:]) > 2 * min(sizes[6:10])
    assert result.x[0] == 0.5


@pytest.mark.parametrize("objective", [MEDIAN, [MEDIAN, qfgp.Quantile(0.05)]])
def test_batches_and_outstanding_trials_give_different_good_points(objective):
    study = qfgp.Study(qfgp.Grid(risky.inputs), objective, n_initial=40)
    study.run(risky, 0)
    trials = [*study.ask_batch(3), study.ask()]
    assert len(set(inputs(trials))) == 4
    medians = risky.quantile([trial.x for trial in study.trials], 0.5)
    assert np.median(medians[40:]) > np.quantile(medians[:40], 0.75)


def test_asking_for_the_result_changes_no_trial():
    def trials(peek):
        study = qfgp.Study(TOY, MEDIAN, n_initial=10, replications=300)
        for i in range(14):
            trial = study.ask()
            study.tell(trial, toy(trial.x, trial.n, trial.seed))
            if peek and i > 8:
                study.result()
        return study.trials

    assert trials(True) == trials(False)


def test_the_units_of_the_output_do_not_matter():
    def history(scale, shift):
        def simulator(x, n, seed):
            return shift + scale * toy(x, n, seed)

        return inputs(qfgp.optimize(simulator, TOY, MEDIAN, n_iterations=4).history)

    assert history(1, 0) == history(1e-9, 0) == history(1, 1e6)


def test_a_constant_simulator_is_no_error():
    result = qfgp.optimize(lambda x, n, seed: np.full(n, 2.0), TOY, MEDIAN, n_iterations=3)
    assert (result.value, result.interval) == (2.0, (2.0, 2.0))


def test_warm_fits_stay_as_good_as_cold_ones():
    rng = np.random.default_rng(0)
    X = torch.from_numpy(rng.random((400, 3)))
    truth = torch.stack([(5 * X[:, 0]).sin() * X[:, 1], X[:, 2] ** 2], 1)
    Y, noise = (
        truth + torch.from_numpy(rng.normal(0, 0.05, (400, 2))),
        torch.full_like(truth, 0.05**2),
    )
    start, encoding = None, Encoding.covering([Input(name) for name in "abc"], X)
    for n in range(20, 71, 2):
        warm = fit_gps(encoding, X[:n], Y[:n], noise[:n], ["matern52"], start=start)
        start = warm.start
    cold = fit_gps(encoding, X[:70], Y[:70], noise[:70], ["matern52"])
    errors = [(fit.model.mean(X) - truth).square().mean(0) for fit in (warm, cold)]
    assert (errors[0] <= 1.1 * errors[1]).all()


def test_no_global_setting_is_changed():
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return (
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
            generators,
        )

    before = state()
    qfgp.optimize(hill, qfgp.Box({"x": (0, 1)}), MEDIAN, n_initial=5, n_iterations=2)
    assert state() == before


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"direction": "maximise"}, "Did you mean 'maximize'"),
        ({"replications": "adaptive"}, "max_draws"),
        ({"replications": 0}, "replications"),
        ({"max_draws": 100}, "initial design alone"),
        ({"method": "paper", "replications": "adaptive", "max_draws": 10**5}, "method='auto'"),
        ({"constraints": [MEDIAN]}, "qfgp.Constraint"),
        ({"direction": ["maximize", "minimize"]}, "one per objective"),
        ({"options": {"patience": 3}}, "qfgp.Options"),
        ({"device": "cuda:99"}, "CUDA"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(settings, words):
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.Study(TOY, MEDIAN, **settings)


def test_a_space_too_small_to_emulate_is_refused_before_any_call():
    with pytest.raises(qfgp.InputError, match="too few points"):
        qfgp.Study(qfgp.Grid({"a": [0.5]}), MEDIAN)


def test_a_deterministic_simulator_is_never_run_twice():
    result = qfgp.optimize(
        lambda x, n, seed: np.full(n, hill(x, 1, 0)[0]), FEW, MEDIAN, n_initial=4
    )
    assert len(set(inputs(result.history))) == len(result.history) == 9
    assert result.x[0] == 0.5


def test_a_settled_answer_is_confirmed():
    result = qfgp.optimize(hill, FEW, MEDIAN, n_initial=9, n_iterations=10, replications=20_000)
    assert inputs(result.history[-5:]) == [(0.5,)] * 5


def test_calls_are_not_spent_on_plainly_infeasible_points():
    def risky_slope(x, n, seed):
        return np.random.default_rng(seed).normal(2 - 4 * (x[0] - 0.8) ** 2, 0.2 + 1.5 * x[0], n)

    limit = qfgp.Constraint(qfgp.Probability(below=0), at_most=0.05)
    space = qfgp.Grid({"x": np.linspace(0, 1, 21)})
    result = qfgp.optimize(risky_slope, space, MEDIAN, constraints=[limit], n_iterations=15)
    assert np.mean([trial.x[0] > 0.75 for trial in result.history[10:]]) < 0.3


def test_with_nothing_feasible_the_answer_misses_by_least():
    def slope(x, n, seed):
        return np.random.default_rng(seed).normal(x[0], 0.1 + x[0], n)

    limit = qfgp.Constraint(qfgp.Mean(), at_most=-0.5)
    assert qfgp.optimize(slope, FEW, MEDIAN, constraints=[limit], n_iterations=2).x[0] == 0


def test_the_result_mentions_added_runs_outside_the_space():
    study, X = qfgp.Study(FEW, MEDIAN), [0, 0.25, 0.49, 1]
    study.add(X, [hill([x], 300, i) for i, x in enumerate(X)])
    assert study.result().x[0] == 0.25
    assert "Not in the space" in str(study.result())
