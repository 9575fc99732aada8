"""The summary of many inputs, against dense formulas and the exact fit."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._gp import kernels
from qfgp._gp.exact import Frame, Sample
from qfgp._gp.fit import solve_gps
from qfgp._gp.sparse import by_size, needs, summarise_runs
from qfgp._gp.tuned import TunedSolver
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

INPUTS = (Input("a"), Input("b"))


def sample(n, noise, seed=0, rate=4):
    rng = np.random.default_rng(seed)
    X, variance = rng.random((n, 2)), noise**2 * rng.uniform(0.5, 2, (n, 2))
    truth = np.c_[np.sin(rate * X[:, 0]) * np.cos(rate * X[:, 1]), X[:, 0] ** 2]
    arrays = X, truth + rng.normal(size=(n, 2)) * variance**0.5, variance, truth
    return tuple(map(torch.tensor, arrays))


def prior(n, noise, seed, kernel):
    X, Y, variance, _ = sample(n, noise, seed)
    return TunedSolver(
        coordinates=Encoding.covering(INPUTS, X),
        X=X,
        y=Y.T,
        noise=variance.T,
        signal=X.new_tensor([1, 0.01]),
        trend=X.new_tensor([[0.3, 0, 0], [0.1, 0.5, 0]]),
        trend_variance=X.new_tensor([[10, 1, 1], [1, 0.1, 0.1]]),
        kernel=kernel,
        lengthscale=X.new_tensor([[0.3, 0.4], [2, 3]]),
    )


@given(st.integers(0, 99), st.sampled_from([0.02, 1.0]), st.sampled_from(["matern52", "matern32"]))
def test_a_summary_is_the_dense_posterior_of_its_own_prior(seed, noise, kernel):
    whole = prior(150, noise, seed, kernel)
    summary, new = summarise_runs(whole, 40), sample(9, 1, seed + 1)[0]
    assert len(summary.X) <= 40
    for j in range(2):
        Z = summary.X[summary.noise[j] < 1]
        both = torch.cat([whole.X, new])
        cross = whole.prior_covariance(both, Z)[j]
        K = cross @ torch.linalg.solve(whole.prior_covariance(Z, Z)[j], cross.T)
        K.diagonal().copy_(whole.prior_variance(both)[j])
        mean = whole.regressors(both) @ whole.trend[j]
        inverse = torch.linalg.inv(K[:150, :150] + whole.noise[j].diag())
        alpha, gain = inverse @ (whole.y[j] - mean[:150]), K[150:, :150]
        found = [*summary.moments(new), summary.seen.misses.T, summary.seen.precision.T]
        expected = [
            mean[150:] + gain @ alpha,
            (K[150:, 150:] - gain @ inverse @ gain.T).diagonal(),
            alpha / inverse.diagonal(),
            inverse.diagonal(),
        ]
        for ours, theirs in zip(found, expected, strict=True):
            torch.testing.assert_close(
                ours[:, j], theirs, rtol=2e-3, atol=2e-4 * float(theirs.abs().max())
            )


@pytest.mark.parametrize("kernel", ["matern52", "rbf"])
@pytest.mark.parametrize("noise", [1e-3, 0.5])
def test_left_to_choose_its_size_it_is_close_to_the_exact_gp(kernel, noise):
    whole, new = prior(700, noise, 0, kernel), sample(200, 1, 1)[0]
    summary = summarise_runs(whole, 700)
    (mean, variance), (exact, doubt) = summary.moments(new), whole.moments(new)
    assert ((mean - exact).square().mean(0) < 0.3 * doubt.mean(0)).all()
    assert ((variance.mean(0) / doubt.mean(0)).log().abs() < 0.5).all()
    assert noise < 0.1 or len(summary.X) < 200


@pytest.mark.parametrize("noise", [1e-5, 1e-4])
def test_nearly_exact_runs_are_left_out_as_by_refitting(noise):
    whole = prior(120, noise, 0, "matern52").select(torch.tensor([0]))
    summary = summarise_runs(whole, 120)
    assert len(summary.X) == 120
    others = (whole.given(torch.arange(120) != i) for i in range(120))
    each = [one.moments(x[None]) for one, x in zip(others, whole.X, strict=True)]
    mean, variance = map(torch.cat, zip(*each, strict=True))
    assert ((summary.seen.held_out[0] - mean).abs() < variance.sqrt()).all()
    assert (summary.seen.held_out[1] / variance).log().abs().median() < 0.1


@pytest.mark.parametrize(
    ("n", "d", "truth"),
    [
        (620, 2, lambda X: np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])),
        (2500, 1, lambda X: abs(X[:, 0] - 0.4)),
    ],
    ids=["smooth", "kink"],
)
def test_many_runs_without_noise_validate(n, d, truth):
    X, new = np.split(np.random.default_rng(1).random((n + 500, d)), [n])
    emulator = qfgp.QuantileEmulator().fit(X, truth(X)[:, None].repeat(2, 1))
    assert np.median(abs(emulator.mean(new) - truth(new))) < 1e-5
    assert emulator.validate().trusted


@pytest.mark.parametrize(("scattered", "trusted"), [(30, False), (200, True)])
def test_a_cluster_of_exact_runs_does_not_hide_the_error_elsewhere(scattered, trusted):
    rng = np.random.default_rng(1)
    X = np.r_[rng.random((scattered, 2)), 0.4 + 0.01 * rng.random((700 - scattered, 2))]
    new = rng.random((500, 2))
    y, truth = (np.sin(14 * one[:, 0]) * np.cos(11 * one[:, 1]) for one in (X, new))
    emulator = qfgp.QuantileEmulator().fit(X, y[:, None].repeat(2, 1))
    assert (np.std(emulator.mean(new) - truth) < 0.01) == trusted
    assert emulator.validate().trusted == trusted


def test_gps_on_their_own_inducing_inputs_answer_as_on_all():
    whole = prior(700, 0.02, 0, "matern52")
    summary = summarise_runs(whole, 300)
    (first, large), (second, small) = by_size(summary)
    assert len(large.X) == needs(whole, 300, 1.0) == len(summary.X) >= 2 * len(small.X)
    for rows, part in ((first, large), (second, small)):
        torch.testing.assert_close(part.seen.misses, summary.seen.misses[rows], atol=1e-6, rtol=0)


@pytest.mark.parametrize(("noise", "rate"), [(0.3, 4), (0.003, 9)])
def test_there_is_no_cliff_beside_the_exact_fit(noise, rate):
    X, Y, variance, _ = sample(610, noise, rate=rate)
    new, *_, truth = sample(500, 1, 1, rate)
    encoding, data = Encoding.covering(INPUTS, X), Sample(X, Y[:, :1], 4 * variance[:, :1])
    exact = Frame.of(encoding, data, 2.0).solve(data, ["matern52"], None)
    many = solve_gps(encoding, *data[:3], ["matern52"], 2.0)
    errors = [(one.solver.mean(new)[:, 0] - truth[:, 0]).square().mean() for one in (many, exact)]
    assert many.solver.runs is not None
    assert errors[0] < 1.4 * errors[1]
    assert many.noise_scale == pytest.approx(exact.noise_scale, rel=0.4)
    assert many.solver.seen.X.equal(X)


@pytest.mark.parametrize("kernel", kernels.KERNELS)
def test_one_gps_kernel_equals_the_batched_one(kernel):
    A, B = sample(200, 1)[0], sample(100, 1, 1)[0]
    A[:, 1], B[:, 1], A[0, 0] = (3 * A[:, 1]).floor(), (3 * B[:, 1]).floor(), 1e9
    lengths = A.new_tensor([[0.2, 1.5]])
    one, two = (
        kernels.correlation(kernel, own, A, B, [False, True])
        for own in (lengths, lengths.repeat(2, 1))
    )
    torch.testing.assert_close(one[0], two[0], rtol=1e-12, atol=1e-14)
