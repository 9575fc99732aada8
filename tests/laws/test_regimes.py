"""Outputs whose runs fall into regimes, through the public interface."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import qfgp
from qfgp import CVaR, Mean, Probability, Quantile, QuantileEmulator

rng_of = np.random.default_rng
LEVELS = (np.arange(50) + 0.5) / 50
T = rng_of(9).uniform(0.05, 0.95, (40, 2))


def takes_off(X):
    return special.expit(6 * X[:, :1] - 3)


def outbreak(X, count, rng):
    large = rng.normal(8 + 4 * X[:, 1:], 1.5, (len(X), count))
    return np.where(rng.random(large.shape) < takes_off(X), large, rng.normal(0, 1, large.shape))


def density(X, y, of="pdf"):
    small, large = (
        getattr(law, of)(y) for law in (stats.norm(), stats.norm(8 + 4 * X[:, 1:], 1.5))
    )
    return small + takes_off(X) * (large - small)


def truth(X, levels):
    y = np.linspace(-6, 20, 5001)
    return np.array([np.interp(levels, row, y) for row in density(X, y, "cdf")])


@pytest.fixture(scope="module", params=[(900, 1), (60, 15)], ids=str)
def emulator(request):
    X = rng_of(0).random((request.param[0], 2))
    return QuantileEmulator().fit(X, outbreak(X, request.param[1], rng_of(1)))


def test_the_shares_and_the_places_move_with_the_inputs(emulator):
    assert "regimes" in repr(emulator)
    assert np.abs(emulator.quantile(T, LEVELS) - truth(T, LEVELS)).mean() < 0.4
    assert_allclose(
        emulator.evaluate(T, Probability(above=4)), 1 - density(T, 4, "cdf")[:, 0], atol=0.12
    )
    assert emulator.validate().trusted


def test_the_bands_and_the_range_of_new_runs_cover(emulator):
    (low, high), true = emulator.interval(T, LEVELS), truth(T, LEVELS)
    assert np.mean((low <= true) & (true <= high)) > 0.88
    ends = emulator.predictive.quantile(T, [0.05, 0.95])
    assert np.diff(density(T, ends, "cdf")).mean() == pytest.approx(0.9, abs=0.03)


def test_the_density_is_nearly_as_good_a_likelihood_as_the_true_one(emulator):
    draws = outbreak(T, 300, rng_of(2))
    found = np.array([emulator.predictive.pdf(x, y)[0] for x, y in zip(T, draws, strict=True)])
    assert np.log(density(T, draws) / found).mean() < 0.04


def test_the_predictive_tail_counts_the_emulators_doubt(emulator):
    far, tail = [[0.9, 1.4]], CVaR(0.9, "upper")
    assert emulator.predictive.evaluate(far, tail) > emulator.evaluate(far, tail)


def test_the_model_and_the_basis_have_one_entry_for_each_coefficient(emulator):
    means = emulator.model.posterior(torch.tensor(T)).mean
    assert means.shape == (len(T), len(emulator.basis)) and emulator.basis.isfinite().all()


@pytest.mark.parametrize("objective", [Quantile(0.9), Mean()], ids=str)
def test_qfei_has_its_own_gradient_and_falls_where_a_run_is_pending(emulator, objective):
    qfei, x = qfgp.QFEI(emulator, objective), torch.tensor([[[0.93, 0.97]]], dtype=torch.float64)
    (gradient,) = torch.autograd.grad(qfei(x.requires_grad_()), x)
    steps = 1e-4 * torch.eye(2, dtype=torch.float64)[:, None]
    assert_allclose(
        gradient[0, 0], ((qfei(x + steps) - qfei(x - steps)) / 2e-4).detach(), 0.05, 0.05
    )
    before = qfei(x.detach())
    qfei.set_X_pending(x.detach()[0].repeat(20, 1))
    assert qfei(x.detach()) < before


def test_the_best_input_of_a_mixture_is_found(emulator):
    space = qfgp.Box({"a": (0.0, 1.0), "b": (0.0, 1.0)})
    assert (qfgp.optimize_emulator(emulator, space, Quantile(0.3)).x > 0.75).all()


def test_a_saved_mixture_answers_the_same_and_keeps_its_runs(emulator, tmp_path):
    emulator.save(tmp_path / "m.qfgp")
    again = QuantileEmulator.load(tmp_path / "m.qfgp")
    for ask in (lambda one: one.interval(T, LEVELS), lambda one: one.predictive.mean(T)):
        assert_allclose(ask(again), ask(emulator), rtol=1e-6, atol=1e-6)
    assert again.validate().to_dict() == pytest.approx(emulator.validate().to_dict())
    assert np.array_equal(*(one._outputs.dataset.outputs[""] for one in (again, emulator)))


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e-12), (0, 1e100)])
def test_the_outputs_units_change_nothing(shift, factor):
    X = rng_of(0).random((30, 2))
    fitted = QuantileEmulator().fit(X, shift + factor * outbreak(X, 30, rng_of(1)))
    found = (fitted.quantile(T, LEVELS) - shift) / factor
    assert np.abs(found - truth(T, LEVELS)).mean() < 0.45


def test_a_penalty_stays_on_its_side_and_the_bands_allow_for_where_it_begins():
    X = rng_of(0).random((50, 2))
    draws = np.where(X[:, :1] > 0.7, 1e9, rng_of(1).normal(3 * X[:, 1:], 0.5, (50, 20)))
    emulator, clear = QuantileEmulator().fit(X, draws), T[T[:, 0] < 0.6]
    assert_allclose(emulator.mean(clear), 3 * clear[:, 1], atol=0.1)
    assert_allclose(emulator.pdf(clear[0], 3 * clear[0, 1]), stats.norm(0, 0.5).pdf(0), rtol=0.15)
    low, high = emulator.interval([[0.6, 0.5], [0.7, 0.5], [0.8, 0.5]], 0.5)
    assert (low == 1e9).tolist() == [0, 0, 1] and (high == 1e9).tolist() == [0, 1, 1]


def test_a_sharp_boundary_between_yes_and_no_leaves_no_doubt_far_from_it():
    X = rng_of(0).random((100, 2))
    law = QuantileEmulator().fit(X, X[:, 0] > 0.5).predictive
    assert_allclose(law.mean([[0.1, 0.5], [0.9, 0.5]]), [0, 1], atol=0.04)


@pytest.mark.parametrize("count", [1, 15])
def test_validation_says_where_quantile_curves_have_the_wrong_shape(count):
    X = rng_of(0).random((1500 // count, 2))
    found = QuantileEmulator(n_basis=1).fit(X, outbreak(X, count, rng_of(1))).validate()
    assert not found.trusted and "wrong shape where" in found.verdict


@pytest.mark.parametrize(("n_basis", "beaten"), [(1, True), (None, False)])
def test_an_emulator_that_the_nearest_runs_beat_is_not_trusted(n_basis, beaten):
    X = rng_of(0).random((200, 2))
    draws = X[:, :1] + (0.7 + 0.6 * X[:, 1:]) * rng_of(1).normal(size=(200, 100))
    found = QuantileEmulator(n_basis=n_basis).fit(X, draws).validate()
    assert (found.trusted, "nearest inputs" in found.verdict) == (not beaten, beaten)


def test_profits_alone_do_not_rule_out_a_loss():
    x = np.linspace(0.35, 1, 30)
    emulator = QuantileEmulator().fit(x, rng_of(0).normal(100 * x[:, None], 8, (30, 10)))
    assert emulator.predictive.cdf([0.05], -0.01) > 0.05 and "assumed" not in repr(emulator)


@pytest.mark.parametrize("zero", [0.0, -9e-14])
def test_a_floor_that_the_draws_show_is_assumed_and_stated(zero):
    X, rng = rng_of(0).random((30, 2)), rng_of(1)
    draws = np.where(rng.random((30, 20)) < X[:, :1], rng.gamma(2, size=(30, 20)), 0.0)
    draws[0, 0] = zero
    emulator = QuantileEmulator().fit(X, draws)
    assert emulator.predictive.sample(T, 200).min() == 0
    assert "never below 0" in repr(emulator) and "never below 0" in str(emulator.validate())
    assert "assumed" not in repr(QuantileEmulator(bounds=(0, None)).fit(X, draws))


def test_a_model_file_grows_no_faster_than_its_runs(tmp_path):
    X = rng_of(0).random((6000, 2))
    QuantileEmulator().fit(X, rng_of(1).normal(X[:, 0])).save(tmp_path / "m.qfgp")
    assert (tmp_path / "m.qfgp").stat().st_size < 4 * 8 * 6000 * 3


def test_a_studys_emulator_has_regimes_and_is_saved_without_an_output_that_is_all_lost(tmp_path):
    def simulator(x, n, seed):
        return {"size": outbreak(x[None], n, rng_of(seed))[0], "unused": np.full(n, np.nan)}

    space, sizes = (
        qfgp.Box({"a": (0.0, 1.0), "b": (0.0, 1.0)}),
        {"replications": 60, "n_initial": 25},
    )
    result = qfgp.optimize(simulator, space, Mean(of="size"), n_iterations=0, **sizes)
    result.emulator.save(tmp_path / "m.qfgp")
    again = QuantileEmulator.load(tmp_path / "m.qfgp")
    assert again.output_names == ("size",) and "regimes" in repr(again)
    assert np.abs(again.quantile(T, LEVELS) - truth(T, LEVELS)).mean() < 0.5
