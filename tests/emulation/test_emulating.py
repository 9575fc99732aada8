"""`emulate`, from a simulator to its emulator and to where it is safe."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qfgp
from qfgp import Constraint, Mean, Quantile
from qfgp._emulation import budget
from qfgp._study.emulation_settings import emulation_settings

LINE, SQUARE = qfgp.Box({"a": (0, 1)}), qfgp.Box({"a": (0, 1), "b": (0, 1)})
SAFE = Constraint(Quantile(0.9), at_most=1.0)
EDGE = 1 - 0.1 * stats.norm.ppf(0.9)  # of a + b


def own_noise(x, n, seed):
    return np.random.default_rng([seed, int(1e9 * x[0])]).normal(size=n)


def plane(x, n, seed):
    return x.sum() + 0.1 * own_noise(x, n, seed)


def calls(em, kind=None):
    return [trial for trial in em.history if kind in (None, trial.kind)]


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    path = tmp_path_factory.mktemp("emulation") / "plane.db"
    return path, qfgp.emulate(plane, SQUARE, boundary=SAFE, max_draws=400, storage=path)


def test_the_runs_go_to_the_boundary_and_the_shares_hold_the_truth(mapped):
    em = mapped[1]
    off = {
        k: np.median([abs(t.x.sum() - EDGE) for t in calls(em, k)]) for k in ("initial", "search")
    }
    assert off["search"] < off["initial"] / 3
    assert sum(trial.n for trial in em.history) == 400 and "400 draws is spent" in em.stopped
    assert sum(em.shares) == pytest.approx(1) and em.boundary == (SAFE,)
    assert em.shares.safe < EDGE**2 / 2 < em.shares.safe + em.shares.undecided < 0.45
    X = np.random.default_rng(0).random((4000, 2))
    assert np.mean(em.chance(X, SAFE) >= 0.95) == pytest.approx(em.shares.safe, abs=0.02)
    assert "% safe" in str(em) and "<table>" in em._repr_html_()


def test_a_study_by_ask_and_tell_that_is_reopened_repeats_it(mapped, tmp_path):
    for _ in range(4):
        study = qfgp.Study.emulating(
            SQUARE, boundary=SAFE, max_draws=400, storage=tmp_path / "s.db"
        )
        for trial in (study.ask() for _ in range(12)):
            study.tell(trial, plane(trial.x, trial.n, trial.seed))
    assert study.trials == calls(mapped[1])[:48]


def test_a_stored_study_gives_the_same_emulator_and_so_does_its_file(mapped, tmp_path):
    path, em = mapped
    again = qfgp.Study.open(path, read_only=True).result()
    assert again.to_dict() == em.to_dict()
    em.save(tmp_path / "m.qfgp")
    loaded = qfgp.QuantileEmulator.load(tmp_path / "m.qfgp")
    assert loaded.chance([[0.4, 0.47]], SAFE) == pytest.approx(em.chance([[0.4, 0.47]], SAFE))
    with pytest.raises(AttributeError, match="fitted again"):
        again.fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]]).shares  # noqa: B018


def test_its_runs_seed_a_search_but_its_file_holds_no_search(mapped):
    study = qfgp.Study(SQUARE, Mean(), constraints=[SAFE])
    study.add(qfgp.Study.open(mapped[0], read_only=True))
    assert study.ask().kind == "search" and len(study.trials) == len(mapped[1].history) + 1
    with pytest.raises(qfgp.InputError, match="made to emulate, and this one is to optimize"):
        qfgp.Study(SQUARE, Mean(), storage=mapped[0])
    with pytest.raises(qfgp.InputError, match="no finalists"):
        qfgp.Study.open(mapped[0]).confirm(plane, 100)


def test_the_map_shows_the_boundary_where_the_emulator_has_it(mapped, tmp_path):
    ax = qfgp.plots.boundary(mapped[1])
    line = ax.collections[1].get_paths()[0].vertices
    assert mapped[1].quantile(line, 0.9) == pytest.approx(1, abs=2e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    for names, words in ((("a", "a"), "two different"), (("c",), "'c'")):
        with pytest.raises(qfgp.InputError, match=words):
            qfgp.plots.boundary(mapped[1], *names, ax=ax)
    qfgp.write_report(mapped[1], tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "Where it is safe" in page and f"{mapped[1].shares.safe:.0%}" in page


def test_the_runs_go_where_any_output_is_noisy_and_the_error_is_about_right():
    def run(x, n, seed):
        return {"cost": np.full(n, 2 * x[0]), "wait": np.exp(4 * x[0]) * own_noise(x, n, seed)}

    em, at = qfgp.emulate(run, LINE, max_draws=400), np.linspace(0, 1, 50)
    assert np.median([trial.x[0] for trial in calls(em, "search")]) > 0.6
    levels = np.arange(0.025, 1, 0.05)
    true = np.exp(4 * at[:, None]) * stats.norm.ppf(levels)
    error = np.abs(em["wait"].quantile(at, levels) - true).mean() / true.std()
    assert error / 2.5 < em.error["wait"] < 2.5 * error and em.error["cost"] < 1e-3


def test_calls_share_seeds_in_pairs_and_only_while_that_helps(mapped):
    def run(x, n, seed):
        return np.sin(4 * x).sum() + np.random.default_rng(seed).normal(size=n)

    em = qfgp.emulate(run, SQUARE, max_draws=240)
    tied, untied = ([t.seed for t in calls(own, "search")] for own in (em, mapped[1]))
    assert len(set(tied)) < 0.7 * len(tied) and len(set(untied)) > 0.8 * len(untied)
    assert max(map(tied.count, tied)) == 2


@pytest.mark.slow
def test_it_stops_at_the_accuracy_and_goes_on_to_a_finer_one(tmp_path):
    how = {"max_draws": 10**6, "n_initial": 10, "storage": tmp_path / "s.db"}
    rough = qfgp.emulate(plane, LINE, accuracy=0.1, **how)
    assert len(rough.history) == 10 and "within the accuracy of 0.1" in rough.stopped
    finer = qfgp.emulate(plane, LINE, accuracy=(wanted := 0.9 * rough.error["output"]), **how)
    assert finer.error["output"] <= wanted and 400 < sum(t.n for t in finer.history) < 2000


def test_an_accuracy_that_the_budget_does_not_reach_is_said():
    with pytest.warns(qfgp.QFGPWarning, match="accuracy of 0.001 was not reached. The budget"):
        em = qfgp.emulate(plane, LINE, max_draws=40, n_initial=8, replications=5, accuracy=0.001)
    assert "0.001, not reached" in str(em)


def test_where_calls_fail_is_left_alone_and_never_called_safe():
    def run(x, n, seed):
        if x[0] > 0.7:
            raise RuntimeError("overflow")
        return plane(x, n, seed)

    em = qfgp.emulate(run, LINE, boundary=Constraint(Mean(), at_least=0.3), max_draws=240)
    assert np.mean([trial.state == "failed" for trial in calls(em, "search")]) < 0.1
    assert em.shares.safe == pytest.approx(0.4, abs=0.08) and em.shares.undecided > 0.25
    with pytest.warns(qfgp.QFGPWarning, match="1 of 2 points lie where the simulator's calls fail"):
        em.quantile([0.5, 0.9], 0.5)


def test_an_environment_is_mixed_in_by_a_state_for_each_run():
    space = qfgp.Box({"a": (0, 1)}, environment={"load": stats.uniform(0, 2)})
    study = qfgp.Study.emulating(space, max_draws=200, start=[{"a": 0.5}])
    em = study.run(qfgp.per_run(lambda a, load, seed: a + load))
    assert {trial.n for trial in em.history} == {1} and em.input_names == ("a",)
    assert stats.kstest([trial.x[1] / 2 for trial in em.history], "uniform").pvalue > 0.01
    assert em.quantile([0.5], [0.25, 0.75])[0] == pytest.approx([1, 2], abs=0.2)
    with pytest.raises(qfgp.InputError, match="not drawn so"):
        study.add([[0.1, 1.0]], [[1.1]])


@pytest.mark.filterwarnings("ignore:The draws of each call are identical")
def test_a_simulator_that_is_not_random_is_run_once_at_each_point():
    space = qfgp.Grid({"a": range(14)})
    em = qfgp.emulate(qfgp.per_run(lambda a, seed: a**0.5), space, max_draws=150)
    assert sorted(trial.x[0] for trial in em.history) == list(range(14))
    assert {t.n for t in calls(em, "search")} == {1} and "tell nothing" in em.stopped


def test_limits_categories_and_workers_are_kept_to(tmp_path):
    def run(staff, rule, seed):
        return staff + len(rule) + random.Random(seed).gauss(0, 1)

    space = qfgp.Box({"staff": range(9), "rule": ["x", "yy"]}, where=lambda X: X[:, 0] != 4)
    safe, path = Constraint(Mean(), at_most=4.5), tmp_path / "s.db"
    em = qfgp.emulate(
        qfgp.per_run(run), space, boundary=safe, max_draws=120, workers=2, storage=path
    )
    assert {trial.params["staff"] for trial in em.history} <= set(range(9)) - {4}
    assert em.shares.safe <= 7 / 16 <= em.shares.safe + em.shares.undecided
    assert qfgp.Study.open(path).result().shares == em.shares  # though it lacks the `where`


def test_every_output_must_be_there_and_a_series_counts_by_its_summaries():
    study, rng = qfgp.Study.emulating(LINE, max_draws=400, n_initial=8), np.random.default_rng(0)
    for trial in study.ask_batch(8):
        beds = qfgp.Series(rng.normal(5 * trial.x[0], 1, (trial.n, 3)))
        study.tell(trial, {"beds": beds, "cost": rng.random(trial.n)})
    assert list(study.result().error) == ["mean(beds)", "max(beds)", "cost"]
    beds = qfgp.Series(np.ones(((trial := study.ask()).n, 3)))
    for draws, words in (({}, "no output 'cost'"), ({"cost": np.full(trial.n, np.nan)}, "NaN")):
        with pytest.raises(qfgp.InputError, match=words):
            study.tell(trial, {"beds": beds, **draws})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"max_draws": None}, "needs a budget"),
        ({"max_draws": 3}, "initial design alone"),
        ({"boundary": Mean()}, "boundary holds Mean"),
        ({"accuracy": 5}, "accuracy"),
        ({"options": qfgp.Options(patience=3)}, "Give accuracy"),
        ({"bondary": SAFE}, "mean 'boundary'"),
        ({"boundary": Constraint(Mean(of="wait"), 1)}, "no output 'wait'"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.emulate(plane, LINE, **{"max_draws": 100} | arguments)


@given(st.integers(40, 10**7), st.integers(1, 30), st.sampled_from([0, 0.5, 3]), st.booleans())
def test_the_design_leaves_half_of_any_budget_and_the_rounds_are_few(total, d, cost, stops):
    space, options = qfgp.Box({f"x{j}": (0, 1) for j in range(d)}), qfgp.Options(call_cost=cost)
    own = emulation_settings(space, max_draws=total, options=options, accuracy=stops * 0.1 or None)
    made, rounds = own.n_initial * (budget.design_draws(own) + cost), 0
    assert made <= total / 2
    while made < total:
        made, rounds = made + budget.round_budget(made, total - made), rounds + 1
    assert made == pytest.approx(total) and rounds <= (26 if stops else 5)
