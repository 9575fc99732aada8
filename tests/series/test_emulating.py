"""Series, derived outputs and joint samples of an emulator, against the simulator itself."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import qfgp
from qfgp import plots

LEVELS = [0.1, 0.5, 0.9]


def test_sampled_runs_look_like_the_simulators_own(ward):
    runs, truth = ward.em.sample([1.0], 1500), ward.run(np.full(1500, 1.0), 1)
    beds, total = runs["beds"][0], runs["total"][0]
    assert (beds == beds.round()).all() and beds.min() == 0 and (np.diff(total) >= 0).all()
    over = beds[:, :-1] == 0
    assert over.any() and not beds[:, 1:][over].any() and not np.diff(total)[over].any()
    for summary in (np.max, np.sum, np.argmax, lambda y, _: np.abs(np.diff(y)).sum(1)):
        ours, theirs = summary(beds, 1), summary(truth["beds"], 1)
        assert stats.wasserstein_distance(ours, theirs) < 0.25 * theirs.std()
    assert np.corrcoef(beds.sum(1), runs["cost"][0])[0, 1] > 0.9
    np.testing.assert_allclose(
        np.quantile(runs["cost"], LEVELS), ward.em["cost"].quantile([1.0], LEVELS)[0], atol=2
    )


def test_figures_have_an_axis_of_steps_and_do_not_depend_on_the_other_points(ward):
    beds, X = ward.em["beds"], [0.7, 1.1]
    found, (low, high) = beds.quantile(X, LEVELS), beds.interval(X, LEVELS)
    assert found.shape == (2, 20, 3) and beds.index.tolist() == list(range(1, 21))
    np.testing.assert_allclose(beds.predict(X[1:]), found[1:, :, 1], atol=1)
    truth = np.quantile(ward.run(np.repeat([[0.7], [1.1]], 5000, 1), 2)["beds"], LEVELS, 1)
    assert ((low <= truth.transpose(1, 2, 0)) & (truth.transpose(1, 2, 0) <= high)).mean() > 0.85
    assert (low >= 0).all() and (high == high.round()).all() and (high - low).mean() < 8
    runs = beds.sample(torch.tensor([1.1]), 3000, seed=3)[0].numpy()
    np.testing.assert_allclose(beds.mean([1.1])[0], runs.mean(0), atol=1.2)
    np.testing.assert_allclose(beds.std([1.1])[0], runs.std(0), atol=1.2)
    np.testing.assert_allclose(beds.cdf([1.1], 10)[0], (runs <= 10).mean(0), atol=0.05)
    assert not np.array_equal(*beds.sample([1.1, 1.1], 5))


def test_a_derived_number_is_the_emulator_of_those_numbers(ward):
    days = (ward.runs["beds"] > 15).sum(-1)
    plain = qfgp.QuantileEmulator().fit(ward.x, days)
    objective = qfgp.Quantile(0.9, of="sum(beds > 15)")
    np.testing.assert_allclose(ward.em[objective.of].interval(1, 0.9), plain.interval(1, 0.9))
    np.testing.assert_allclose(ward.em.evaluate([1], objective), plain.quantile([1], 0.9))
    limit = [qfgp.Constraint(objective, at_most=2)]
    best = qfgp.optimize_emulator(
        ward.em, qfgp.Box({"x1": (0.5, 1.3)}), qfgp.Mean(of="cost"), constraints=limit
    )
    assert plain.quantile(best.x, 0.9) <= 2 < plain.quantile(best.x + 0.1, 0.9)


def test_a_derived_series_is_worked_out_from_sampled_runs(ward):
    well = ward.em["(total - beds)[5:11]"]
    parts = [ward.em[name].sample([0.9], 40)[..., 4:10] for name in ("total", "beds")]
    np.testing.assert_array_equal(well.sample([0.9], 40), parts[0] - parts[1])
    assert well.index.tolist() == list(range(5, 11))
    assert 0.3 < ward.em["beds / cost"].mean([1.2]).sum() < 3


def test_validation_tells_runs_that_it_predicts_from_runs_that_it_cannot(ward):
    found = ward.em["beds"].validate()
    assert found.trusted and 0.85 < found.draw_coverage < 0.95 and found.by_step.shape == (20,)
    assert set(found.to_dict()["whole_runs"]) == {"peak", "time of peak", "total", "roughness"}
    other = copy.deepcopy(ward.em["beds"])
    other._state.whole.dataset.series["beds"].values[:] *= 2
    assert not other.validate().trusted


def test_a_file_gives_the_same_runs_and_answers_new_questions(ward, tmp_path):
    for emulator in (ward.em, ward.em["beds"], ward.em["max(beds)"]):
        emulator.save(tmp_path / "m.qfgp")
        for twin in (
            qfgp.QuantileEmulator.load(tmp_path / "m.qfgp"),
            pickle.loads(pickle.dumps(emulator)),
        ):
            assert twin.output_names == emulator.output_names
            for name in twin.output_names:
                np.testing.assert_allclose(twin[name].sample(1, 9), emulator[name].sample(1, 9))
    ward.em.save(tmp_path / "m.qfgp")
    loaded = qfgp.QuantileEmulator.load(tmp_path / "m.qfgp")
    np.testing.assert_allclose(loaded["total[9]"].mean(1), ward.em["total[9]"].mean(1))


def test_a_joint_risk_allows_for_dependence_that_changes_with_the_input():
    x, rng = np.linspace(-0.9, 0.9, 60), np.random.default_rng(0)
    a, b = rng.normal(size=(2, 60, 30))
    runs = {"a": x[:, None] + a, "b": np.exp(x[:, None] * a + np.sqrt(1 - x[:, None] ** 2) * b)}
    em, points = qfgp.QuantileEmulator().fit(x, runs), [-0.7, 0.7]
    truth = [stats.multivariate_normal([-r, 0], [[1, r], [r, 1]]).cdf([0, 0]) for r in points]
    sampled = em.sample(points, 4000)
    np.testing.assert_allclose(((sampled["a"] > 0) & (sampled["b"] > 1)).mean(1), truth, atol=0.035)
    np.testing.assert_allclose(em["a > 0 and b > 1"].mean(points), truth, atol=0.035)


@pytest.mark.parametrize("shape", [(30, 16), (480, 1)])
def test_one_entry_of_a_list_is_weighted_by_the_lists_length_and_has_honest_bands(shape):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, shape[0])

    def waits(x):
        busy = rng.normal()
        return x + busy + 0.6 * rng.normal(size=30 if busy > 0 else 8)

    lists = qfgp.Series([[waits(one) for _ in range(shape[1])] for one in x], after="missing")
    em = qfgp.QuantileEmulator().fit(x, {"waits": lists})["each(waits)"]
    truth = np.quantile(np.concatenate([waits(0.5) for _ in range(20_000)]), LEVELS)
    low, high = em.interval([0.5], LEVELS, confidence=0.99)
    assert (low < truth).all() and (truth < high).all() and 0.1 < (high - low).mean() < 0.9


def test_a_fan_is_the_emulators_and_a_pair_is_its_runs(ward):
    ax = plots.series(ward.em, [1.0], of="beds", runs=3, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), ward.em["beds"].predict([1.0])[0])
    assert len(ax.lines) == 4 and ax.get_ylabel() == "beds"
    dots = plots.joint(ward.em, "sum(beds)", "cost", ax=Figure().subplots()).collections[0]
    assert np.corrcoef(dots.get_offsets().T)[0, 1] > 0.9


def fit(X, y, **settings):
    return qfgp.QuantileEmulator(**settings).fit(X, y)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda em: em["beds"].pdf([1], 3), r"is a series.*max\(beds\)"),
        (lambda em: em.sobol(qfgp.Mean(of="beds")), "is a series"),
        (lambda em: em["beds[40]"], "beyond the last step of any run, 20"),
        (lambda em: em.sample([1] * 1000, 10**6), "fewer at a time"),
        (lambda em: plots.fan(em, "x1", of="beds"), "is a series"),
        (lambda em: plots.series(em, of="cost"), "one number in each run"),
        (lambda em: plots.series(em), "Say which"),
        (lambda _: fit([0, 1], qfgp.Series(np.ones((3, 4)))), "3 rows, but X has 2"),
        (lambda _: fit([0, 1], qfgp.Series(np.ones((2, 4)), [1, 2])), "index has 2"),
        (lambda _: fit([0, 1], qfgp.Series(np.ones((2, 2)), [2, 1])), "does not rise"),
        (lambda _: fit([0, 1], qfgp.Series(np.ones((2, 2)), ["a", "b"])), "numbers or dates"),
        (lambda _: fit([0, 1], qfgp.Series([["a"], ["b"]])), "real numbers"),
        (lambda _: fit([0, 1], qfgp.Series([[1, np.inf], [1, 2]])), "infinite"),
        (lambda _: fit([0, 1], np.ones((2, 3, 4))), "pass qfgp.Series"),
        (lambda _: fit([0, 1], qfgp.Series(np.eye(2)), method="paper"), "method='auto'"),
        (lambda _: fit([0, 1], qfgp.Series(np.eye(2)), bounds=(0.5, None)), "outside bounds"),
        (lambda _: fit([0, 1], qfgp.Series(np.eye(2))).predict([0]), "at least 5"),
        (lambda _: fit(range(6), qfgp.Series(np.eye(6, 10_001))).predict([0]), "up to 10,000"),
        (
            lambda _: fit([0], qfgp.Series(np.broadcast_to(1, (10**5, 10**5)))),
            "at most 100,000,000",
        ),
        (
            lambda _: fit([0, 1], qfgp.Series([pd.Series([1, 2], [0, i]) for i in (1, 2)])),
            "entry 2 of its index is 2, where it was 1",
        ),
        (
            lambda _: qfgp.QuantileEmulator().fit_quantiles(
                [0, 1], np.eye(2).cumsum(1), [0.2, 0.8]
            )["output > 1"],
            "fitted to quantiles",
        ),
    ],
)
def test_what_a_series_cannot_be_or_answer_is_refused(ward, act, words):
    with pytest.raises(qfgp.InputError, match=words):
        act(ward.em)
