"""Tables of more inputs than an exact fit takes."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qfgp
from qfgp import InputError, QuantileEmulator
from qfgp._laws.curves import scattered
from qfgp._laws.dataset import Dataset
from qfgp._laws.table import Table
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.regions import regions
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::qfgp.QFGPWarning")]

LEVELS, TEST = np.arange(0.025, 1, 0.05), np.random.default_rng(9).random((200, 3))


def skewed(X, p):
    skew = 0.9 * X[:, 2:] - 0.4 + 1e-9
    return np.sin(4 * X[:, :1]) + (0.2 + X[:, 1:2]) * np.expm1(skew * stats.norm.ppf(p)) / skew


def runs(n, count=1, law=skewed):
    rng = np.random.default_rng(n)
    return (X := rng.random((n, 3))), law(X, rng.random((n, count)))


def error(emulator, law=skewed):
    truth = law(TEST, LEVELS[None])
    return np.square(emulator.quantile(TEST, LEVELS) - truth).mean() / truth.var()


@pytest.fixture(scope="module")
def large():
    return QuantileEmulator().fit(*runs(20_000))


def test_one_draw_at_each_tells_a_shape_that_changes(large):
    low, high = large.interval(TEST, LEVELS)
    truth = skewed(TEST, LEVELS[None])
    assert error(large) < 6e-3
    assert 0.88 < ((low <= truth) & (truth <= high)).mean() < 0.999
    ends = large.quantile([[0.5, 0.5, 0.05], [0.5, 0.5, 0.95]], [0.05, 0.5, 0.95])
    assert np.sign(np.diff(ends, 2)[:, 0]).tolist() == [-1, 1]


def test_all_else_works_on_a_sample_or_the_summary(large, tmp_path):
    found = large.validate()
    assert found.trusted and len(found.observed) <= 5000
    assert found.draw_coverage == pytest.approx(0.9, abs=0.02)
    assert large.sobol(qfgp.Quantile(0.5), 256).total[0] > 0.95
    assert "20000 inputs" in repr(large)
    assert large.model.train_targets.shape[-1] < 600
    qfgp.write_report(large, tmp_path / "page.html")
    assert "20,000 settings" in (tmp_path / "page.html").read_text()
    large.save(tmp_path / "m")
    again = QuantileEmulator.load(tmp_path / "m")
    np.testing.assert_allclose(again.interval(TEST, 0.3), large.interval(TEST, 0.3), rtol=1e-7)
    assert again.validate().error == pytest.approx(found.error)


@pytest.mark.parametrize("count", [5, 20, 100])
def test_more_inputs_with_several_draws_beat_fewer(count):
    X, Y = runs(1500, count)
    assert error(QuantileEmulator().fit(X, Y)) < error(QuantileEmulator().fit(X[:100], Y[:100]))


def test_short_samples_at_very_many_inputs_leave_no_bias_in_a_long_tail():
    def long_tail(X, p):
        return X[:, :1] + np.exp(0.7 * stats.norm.ppf(p))

    emulator = QuantileEmulator().fit(*runs(3000, 50, long_tail))
    miss = emulator.quantile(TEST, [0.995]) - long_tail(TEST, 0.995)
    assert abs(miss.mean()) < 0.12  # the pooled draws' own error is 0.05
    found = emulator.validate()
    assert found.trusted and found.draw_coverage == pytest.approx(0.9, abs=0.01)


def test_short_samples_with_a_penalty_keep_it_where_it_is():
    def penalised(X, p):
        return np.where(X[:, :1] > 0.8, 1e8, X[:, 1:2] + p + 6 * (p > 0.7))

    emulator = QuantileEmulator().fit(*runs(700, 16, penalised))
    assert emulator.quantile(TEST[TEST[:, 0] < 0.6], 0.9).max() < 10


def test_a_probability_is_fitted_to_every_run():
    X, Y = runs(20_000, law=lambda X, p: 1.0 * (p < 0.02 + 0.3 * X[:, :1] ** 2))
    emulator, truth = QuantileEmulator().fit(X, Y), 0.02 + 0.3 * TEST[:, 0] ** 2
    np.testing.assert_allclose(emulator.mean(TEST), truth, atol=0.025)
    np.testing.assert_allclose(emulator.cdf(TEST, 0), 1 - truth, atol=0.025)


def test_rare_losses_count_in_the_mean():
    X, Y = runs(20_000, law=lambda X, p: X[:, :1] + p - 1000 * (p < 0.004))
    assert QuantileEmulator().fit(X, Y).mean(TEST).mean() == pytest.approx(Y.mean(), abs=0.3)


def test_counts_stay_whole_and_a_few_odd_draws_outside_the_sample_are_seen():
    X, Y = runs(12_000, law=lambda X, p: stats.poisson.ppf(p, 1 + 5 * X[:, :1]))
    found = QuantileEmulator().fit(X, Y).quantile(TEST, LEVELS)
    truth = stats.poisson.ppf(LEVELS, 1 + 5 * TEST[:, :1])
    assert (found == truth).mean() > 0.85 and np.abs(found - truth).max() == 1
    support, _ = scattered._true_of_all(
        scattered.Support(step=1.0), scattered.Warp(), torch.tensor([1, 2, 2.5])
    )
    assert not support.step


def test_categories_several_outputs_constants_and_a_given_kernel():
    X, Y = runs(900)
    frame = pd.DataFrame({"x": X[:, 0], "rule": np.where(X[:, 1] > 0.5, "fast", "slow")})
    outputs = {"y": 0.1 * Y + 3.0 * (X[:, 1:2] > 0.5), "flat": np.full(900, 7.0)}
    emulator = QuantileEmulator().fit(frame, outputs)
    at = [{"x": 0.4, "rule": rule} for rule in ("slow", "fast")]
    np.testing.assert_allclose(emulator["y"].predict(at), [0.1, 3.1], atol=0.05)
    np.testing.assert_allclose(emulator["flat"].predict(at), 7)
    wave = np.sin(6 * np.pi * X[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=900)
    periodic = QuantileEmulator(kernel=gpytorch.kernels.PeriodicKernel(), n_basis=1)
    assert periodic.fit(X[:, :1], wave).predict([[1.75]]) == pytest.approx(1, abs=0.1)


def test_a_long_fit_says_what_it_is_at(capsys):
    QuantileEmulator().fit(*runs(700))
    assert not capsys.readouterr().err
    QuantileEmulator().fit(*runs(700), progress=True)
    assert "coefficients" in capsys.readouterr().err


def test_a_tree_splits_only_where_shapes_differ():
    rng = np.random.default_rng(0)
    X, at = torch.tensor(rng.random((6000, 3))), torch.arange(6000)
    normal, lopsided = torch.tensor(rng.normal(size=6000)), torch.tensor(rng.exponential(size=6000))
    assert len(regions(X, at, normal)) == 1
    parts = regions(X, at, normal.where(X[:, 1] < 0.5, lopsided - 1))
    assert sorted(torch.cat(parts).tolist()) == at.tolist()
    assert 2 <= len(parts) <= 4 and (X[parts[0], 1] < 0.5).double().mean() > 0.9


def test_a_draws_influence_is_that_of_refitting_with_it():
    grid, rng = LevelGrid(default_levels(torch.device("cpu"))), np.random.default_rng(0)
    draws = torch.tensor(rng.gamma(3, size=40_000))
    projector, ones = grid.weights * torch.stack([grid.levels * 0 + 1, grid.levels]), draws * 0 + 1
    shape, table = scattered._curve(draws, grid), Table(None, draws[:, None], ones, draws)
    standard = scattered._Standard(0 * ones, ones, ones, draws)
    found = scattered._observations(table, standard, [torch.arange(40_000)], shape, projector, grid)
    for i in range(4):
        more = scattered._curve(torch.cat([draws, draws[i].repeat(800)]), grid)
        expected = (shape + (more - shape) * 51)[0] @ projector.T
        torch.testing.assert_close(found[0][i], expected, atol=0.05, rtol=0.03)


def test_draws_are_pooled_in_order():
    X = torch.tensor([[2.0], [1], [2], [3]])
    draws = [torch.tensor(one).double() for one in ([1.0], [2.0, 3], [4.0, 5], [6.0])]
    table = Dataset.of(X, {"": draws}).table("", Encoding.covering([Input("x")], X))
    assert (table.X.flatten().tolist(), table.counts.tolist()) == ([2, 1, 3], [3, 2, 1])
    assert [one.tolist() for one in table.take(torch.tensor([0, 2])).split()] == [[1, 4, 5], [6]]
    assert table.means(table.y).tolist() == pytest.approx([10 / 3, 2.5, 6])


def test_a_study_of_many_inputs_finds_the_best_and_resumes_alike(tmp_path):
    def simulator(x, n, seed):
        return np.random.default_rng(seed).normal(-20 * ((x - 0.3) ** 2).sum(), 1, n)

    space, X = qfgp.Box(dict.fromkeys("ab", (0, 1))), runs(700)[0][:, :2]
    study = qfgp.Study(space, qfgp.Quantile(0.3), replications=50, storage=tmp_path / "s")
    study.add(X, [simulator(x, 50, i) for i, x in enumerate(X)])
    np.testing.assert_allclose(study.run(simulator, 3).x, 0.3, atol=0.05)
    (tmp_path / "copy").write_bytes((tmp_path / "s").read_bytes())
    assert study.ask_batch(2) == qfgp.Study.open(tmp_path / "copy").ask_batch(2)


@pytest.mark.parametrize(("method", "count"), [("auto", 100_001), ("paper", 6000)])
def test_a_design_that_could_not_be_fitted_is_refused_at_once(method, count):
    with pytest.raises(InputError, match=f"n_initial is {count:,}"):
        qfgp.Study(qfgp.Box({"a": (0, 1)}), qfgp.Mean(), method=method, n_initial=count)


def test_a_large_table_made_with_one_seed_is_warned_of():
    X = np.random.default_rng(0).random((700, 1))
    with pytest.warns(qfgp.QFGPWarning, match="one shared seed"):
        qfgp.QuantileEmulator().fit(X, X + np.random.default_rng(1).normal(size=12))
