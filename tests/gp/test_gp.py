"""The hand-written likelihood and prediction, against NumPy, stock GPyTorch and autograd."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from numpy.testing import assert_allclose
from scipy import optimize

from qfgp import FitError
from qfgp._gp.fit import fit_gps
from qfgp._gp.likelihood import LEVEL, NUGGET, SCALE, SIGNAL, SLOPE, Problem, likelihood
from qfgp._gp.model import CoefficientModel, gpytorch
from qfgp._gp.tuned import TunedSolver
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

KERNELS = {
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "rbf": lambda r: np.exp(-(r**2) / 2),
}
stock_posterior = BatchedMultiOutputGPyTorchModel.posterior
each_kernel = pytest.mark.parametrize("kernel", KERNELS)
RNG = np.random.default_rng(0)
U, V = (torch.tensor(RNG.random((n, 2)) - 0.5) for n in (25, 7))
UNITS = torch.tensor([1e3, 0.01], dtype=torch.float64)
X, NEW = 5 + U * UNITS, 5 + V * UNITS
NOISE = torch.tensor(RNG.uniform(0.002, 0.02, (25, 3)))
Y = (U @ torch.tensor([[6, -4, 9], [5, 7, -3]]).double()).sin()
Y = Y + NOISE.sqrt() * torch.tensor(RNG.normal(size=(25, 3)))
THETA = torch.tensor([-1.5, -1.5, 0, -1, 0, -5] + 0.3 * RNG.normal(size=(3, 6)))
INPUTS = (Input("a"), Input("b"))
ENCODING = Encoding.covering(INPUTS, X)


def correlate(kernel, lengthscale, A, B):
    return KERNELS[kernel](abs(A[:, None] - B) / lengthscale).prod(-1)


def paper(kernel, lengthscale, y):
    """Section 3.1: the correlation matrix, β, σ² and the criterion that θ minimises."""
    x = X.numpy()
    R = correlate(kernel, lengthscale, x, x) + 1e-8 * np.eye(len(x))
    H = np.c_[np.ones(len(x)), x]
    beta = np.linalg.solve(H.T @ np.linalg.solve(R, H), H.T @ np.linalg.solve(R, y))
    weights = np.linalg.solve(R, y - H @ beta)
    signal = (y - H @ beta) @ weights / (len(x) - 3)
    return R, beta, weights, signal, np.linalg.slogdet(R)[1] + len(x) * np.log(signal)


@each_kernel
def test_interpolating_gps_are_the_papers_kriging(kernel):
    solver = fit_gps(ENCODING, X, Y, None, [kernel]).model.solver
    means, variances = solver.moments(NEW)
    for j, y in enumerate(Y.T.numpy()):
        lengthscale = (solver.lengthscale[j] * ENCODING.span).numpy()
        R, beta, weights, signal, criterion = paper(kernel, lengthscale, y)
        r = correlate(kernel, lengthscale, NEW.numpy(), X.numpy())
        assert_allclose(means[:, j], beta[0] + NEW.numpy() @ beta[1:] + r @ weights, atol=1e-5)
        expected = signal * (1 - (r * np.linalg.solve(R, r.T).T).sum(1))
        assert_allclose(variances[:, j], expected, rtol=0.02)
        polished = optimize.minimize(
            lambda t, y=y: paper(kernel, np.exp(t), y)[-1],
            np.log(lengthscale),
            method="Nelder-Mead",
        )
        assert criterion < polished.fun + 0.05
    assert_allclose(solver.mean(X), Y, atol=1e-4)


@each_kernel
def test_the_likelihood_and_its_gradient_are_those_of_stock_gpytorch(kernel):
    problem = Problem(ENCODING.layout, U, Y.T.contiguous(), NOISE.T.contiguous())
    found, variance = likelihood(kernel, problem, THETA), THETA.exp()
    prior = torch.stack([torch.full((3,), LEVEL), variance[:, SLOPE], variance[:, SLOPE]], 1)
    scale, nugget = (variance[:, j, None].clone().requires_grad_() for j in (SCALE, NUGGET))
    noise = scale * NOISE.T + nugget
    given = (U, Y.T, noise.detach(), variance[:, SIGNAL], 0 * prior, prior, kernel, variance[:, :2])
    model = CoefficientModel(TunedSolver(Encoding(INPUTS, 0 * U[0], 1 + 0 * U[0]), *given)).train()
    model.likelihood.noise_covar.noise = noise
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = -25 * mll(model(*model.train_inputs), model.train_targets)
    loss.sum().backward()

    assert_allclose(found.loss, loss.detach() - 12.5 * np.log(2 * np.pi), rtol=1e-6)
    expected = [f.raw_lengthscale.grad.flatten() for f in model.covar_module.base_kernel.kernels]
    expected.append(model.covar_module.raw_outputscale.grad)
    expected.append(model.trend_module.raw_variance.grad[:, 0, 1:].sum(1))
    expected += [(part.grad * part.detach())[:, 0] for part in (scale, nugget)]
    assert_allclose(found.gradient, torch.stack(expected, 1), rtol=1e-5, atol=1e-6)


@each_kernel
def test_the_gradient_with_a_profiled_trend_matches_finite_differences(kernel):
    problem = Problem(ENCODING.layout, U, Y.T.contiguous(), None)
    slopes = [
        (
            likelihood(kernel, problem, THETA + step).loss
            - likelihood(kernel, problem, THETA - step).loss
        )
        / 2e-5
        for step in 1e-5 * torch.eye(6).double()
    ]
    assert_allclose(
        likelihood(kernel, problem, THETA).gradient, torch.stack(slopes, 1), rtol=1e-4, atol=1e-6
    )


@each_kernel
@pytest.mark.parametrize(("k", "noisy"), [(1, True), (3, True), (3, False)])
@pytest.mark.filterwarnings("ignore:Very small noise")
def test_the_fast_path_is_the_stock_posterior(kernel, k, noisy):
    solver = fit_gps(ENCODING, X, Y[:, :k], NOISE[:, :k] if noisy else None, [kernel]).model.solver
    points = NEW.clone().requires_grad_()
    stock = stock_posterior(CoefficientModel(solver), points)
    for fast, slow in zip(solver.moments(points), (stock.mean, stock.variance), strict=True):
        assert_allclose(fast.detach(), slow.detach(), atol=1e-7)
        one, other = (
            torch.autograd.grad(part.sum(), points, retain_graph=True)[0] for part in (fast, slow)
        )
        assert_allclose(one * UNITS, other * UNITS, atol=1e-5)
    joint = stock.distribution.covariance_matrix.detach()
    expected = torch.block_diag(*solver.covariance(NEW, NEW)[0])
    assert_allclose(joint, expected, atol=1e-7)


@pytest.fixture(scope="module")
def solver():
    return fit_gps(ENCODING, X, Y, NOISE, ["matern52"]).model.solver


@pytest.mark.parametrize("noisy", [True, False])
def test_leaving_one_out_in_closed_form_is_conditioning_on_the_rest(solver, noisy):
    if not noisy:
        solver = replace(solver, noise=1e-6 * solver.noise)
    means, variances = solver.held_out
    for i in range(len(X)):
        mean, variance = solver.given(torch.arange(len(X)) != i).moments(X[i : i + 1])
        assert_allclose(means[i], mean[0], atol=1e-7)
        assert_allclose(variances[i], variance[0], atol=1e-7)


def test_the_fast_path_follows_changes_to_the_modules(solver):
    model = CoefficientModel(solver)
    assert model.solver is solver
    assert torch.equal(copy.deepcopy(model).solver.mean(NEW), solver.mean(NEW))
    model.covar_module.outputscale = 0.01 * solver.signal
    assert_allclose(model.solver.signal, 0.01 * solver.signal)
    assert_allclose(model.solver.mean(NEW), stock_posterior(model, NEW).mean.detach(), atol=1e-7)
    model.set_train_data(targets=2 * solver.y)
    assert_allclose(model.solver.mean(NEW), stock_posterior(model, NEW).mean.detach(), atol=1e-7)


def test_botorch_can_condition_the_model_on_a_new_run(solver):
    model, noise = CoefficientModel(solver), NOISE[:1]
    mean = model.posterior(NEW[:1]).mean.detach()
    told = model.condition_on_observations(NEW[:1], mean, noise=noise)
    expected = solver.expecting(NEW[:1], noise).moments(NEW)[1]
    assert_allclose(told.posterior(NEW).variance.detach(), expected, atol=1e-6)
    assert_allclose(told.solver.moments(NEW)[1], expected, atol=1e-6)


def test_a_fit_that_fails_says_so():
    with pytest.raises(FitError, match="not finite"):
        fit_gps(ENCODING, X, Y, NOISE * torch.nan, ["matern52"])
