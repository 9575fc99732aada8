"""`em.model` as a GPyTorch and BoTorch model, with any kernel and with categories."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels
from numpy.testing import assert_allclose

import qfgp
from qfgp._gp.coordinates import Layout
from qfgp._gp.likelihood import Problem, likelihood
from qfgp._gp.solver import Pairs

pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
stock = BatchedMultiOutputGPyTorchModel.posterior
RNG = np.random.default_rng(0)
X = np.c_[RNG.random(24), RNG.integers(0, 3, 24)]
DRAWS = np.sin(5 * X[:, :1]) + X[:, 1:] % 2 + (0.2 + X[:, :1]) * RNG.gamma(4, 0.3, (24, 100))
FRAME = pd.DataFrame({"a": X[:, 0], "kind": np.array(list("xyz"))[X[:, 1].astype(int)]})
NEW = torch.tensor(np.c_[RNG.random(6), RNG.integers(0, 3, 6)])
MANY = np.c_[RNG.random(700), RNG.integers(0, 3, 700)]
FITS = {
    "one": (X, {"n_basis": 1}),
    "three": (X, {"n_basis": 3}),
    "categories": (FRAME, {"n_basis": 2}),
    "paper": (FRAME, {"n_basis": 2, "method": "paper"}),
    "given": (X, {"n_basis": 2, "kernel": kernels.RQKernel(ard_num_dims=2)}),
    "summarised": (MANY, {"n_basis": 2}),
    "paired": (X, {"n_basis": 2}),
    "one given": (X, {"n_basis": 1, "kernel": kernels.RBFKernel() + kernels.LinearKernel()}),
}


def paired_emulator(options):
    def simulator(x, n, seed):
        common, own = (np.random.default_rng(one) for one in (seed, [seed, int(1e6 * x[0])]))
        noise = common.gamma(4, 0.3, n) + 0.3 * own.normal(size=n)
        return np.sin(5 * x[0]) + x[1] % 2 + (0.2 + x[0]) * noise

    space, sizes = qfgp.Candidates(X), {"n_initial": 24, "replications": 100, "n_iterations": 0}
    emulator = qfgp.optimize(
        simulator, space, qfgp.Quantile(0.9), options=options, **sizes
    ).emulator
    assert emulator.model.solver.shared is not None
    return emulator


@pytest.fixture(scope="module", params=FITS)
def fitted(request):
    inputs, settings = FITS[request.param]
    if request.param == "paired":
        return paired_emulator(qfgp.Options(common_seeds=True, n_basis=1))
    draws = np.sin(5 * MANY[:, 0]) + RNG.normal(size=700) if inputs is MANY else DRAWS
    return qfgp.QuantileEmulator(**settings).fit(inputs, draws)


@pytest.fixture
def emulator(fitted):
    return copy.deepcopy(fitted)


@pytest.mark.parametrize("shape", [(6,), (6, 1), (2, 3), (1, 2, 3)])
@pytest.mark.parametrize("noise", [False, True])
def test_the_posterior_is_stock_gpytorchs(emulator, shape, noise):
    points = NEW.view(*shape, 2)
    ours = emulator.model.posterior(points, observation_noise=noise)
    theirs = stock(emulator.model, points, observation_noise=noise)
    for name in ("mean", "variance", "covariance_matrix"):
        assert_allclose(getattr(ours, name), getattr(theirs, name).detach(), atol=2e-6)
    assert ours.rsample(torch.Size([5])).shape == (5, *shape, emulator.model.num_outputs)


def test_pairs_through_the_factors_or_listed_are_the_joint_posterior(emulator):
    solver = emulator.model.solver
    parts = [([1], torch.tensor([[0.0, 0], [0, 1], [0, 2]]).double())]
    left = NEW[:4] * torch.tensor([1, 0])
    weights = torch.tensor(RNG.random((len(solver.y), 2, 2, 3)))
    fast, plain = solver.pairs(parts), Pairs(solver, parts)
    assert_allclose(fast.means(left), plain.means(left), atol=1e-7)
    assert_allclose(fast.variances(left), plain.variances(left), atol=1e-7)
    for groups in (left.view(2, 2, 2), left[:2, None]):
        points = (groups.expand(2, 2, 2)[0, :, None] + plain.right).flatten(0, 1)
        sums = torch.stack([torch.block_diag(*own[0]) for own in weights])
        expected = sums @ solver.covariance(points, points)[0] @ sums.mT
        for pairs in (fast, plain):
            assert_allclose(pairs.covariance(groups, weights)[:, 0], expected, atol=1e-7)


def test_fantasies_leave_the_variance_of_a_pending_run(emulator):
    model = emulator.model
    fantasy = model.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([64]), seed=0))
    found = fantasy.posterior(NEW[2:])
    expected = model.expecting(
        NEW[:2], model.likelihood.noise.mean(-1).view(-1).expand(2, -1)
    ).moments(NEW[2:])
    assert_allclose(found.variance[7].detach(), expected[1], rtol=0.02, atol=1e-4)
    assert_allclose(found.mean.mean(0).detach(), expected[0], atol=0.03)
    last = fantasy.subset_output([model.num_outputs - 1]).posterior(NEW[2:])
    assert_allclose(last.mean.detach(), found.mean[..., -1:].detach(), atol=1e-5)


def test_botorchs_own_acquisitions_run(emulator):
    k = emulator.model.num_outputs
    transform = ScalarizedPosteriorTransform(torch.ones(k, dtype=torch.float64))
    gradient = qKnowledgeGradient(emulator.model, num_fantasies=4, posterior_transform=transform)
    improvement = LogExpectedImprovement(emulator.model, 0.0, transform)
    for acquisition, points in ((gradient, NEW[None, :5]), (improvement, NEW[:, None])):
        points = points.clone().requires_grad_()
        acquisition(points).sum().backward()
        assert points.grad.isfinite().all() and points.grad[..., 0].any()


def test_a_subset_of_the_outputs(emulator):
    model, whole = emulator.model, emulator.model.posterior(NEW)
    for chosen in ([0], list(range(model.num_outputs))[::-1]):
        part = model.subset_output(chosen)
        for found in (part.posterior(NEW), stock(part, NEW), model.posterior(NEW, chosen)):
            assert_allclose(found.mean.detach(), whole.mean[:, chosen], atol=1e-6)


def test_moving_or_casting_the_model_takes_the_emulator_along(emulator):
    expected = emulator.quantile(NEW, 0.3)
    assert emulator.model.to(torch.device("cpu")) is emulator.model
    assert torch.equal(emulator.quantile(NEW, 0.3), expected)
    assert emulator.model.float().posterior(NEW.float()).mean.dtype == torch.float32
    assert_allclose(emulator.quantile(NEW, 0.3), expected, atol=0.01)
    model = emulator.model.to("meta")
    held = [*model.parameters(), *model.train_inputs, model.likelihood.noise_covar.noise]
    assert all(tensor.is_meta for tensor in (*held, model.coordinates.span))
    assert emulator.basis.is_meta


def test_changed_hyperparameters_reach_the_predictions_and_the_file(emulator, tmp_path):
    before = emulator.predict(NEW)
    for name, raw in emulator.model.named_parameters():
        raw.data -= float(name.endswith("raw_lengthscale"))
    assert_allclose(emulator.model.mean(NEW), stock(emulator.model, NEW).mean.detach(), atol=1e-6)
    assert not torch.allclose(emulator.predict(NEW), before)
    emulator.save(tmp_path / "m.qfgp")
    again = qfgp.QuantileEmulator.load(tmp_path / "m.qfgp", kernel=emulator.kernel)
    assert_allclose(again.predict(NEW), emulator.predict(NEW), atol=1e-9)


@pytest.mark.parametrize("kernel", ["matern52", "matern32", "rbf"])
def test_the_gradient_with_a_category_matches_finite_differences(kernel):
    y = torch.tensor(DRAWS[:, :1].T)
    problem = Problem(Layout(((), (0.0, 1.0, 2.0))), torch.tensor(X), y, torch.full_like(y, 0.1))
    theta = torch.tensor([[-1.0, 0.3, 0, -1, 0, -3]]).double()

    def loss(at):
        return likelihood(kernel, problem, at).loss

    slopes = [(loss(theta + h) - loss(theta - h)) / 2e-5 for h in 1e-5 * torch.eye(6).double()]
    assert_allclose(likelihood(kernel, problem, theta).gradient[0], torch.cat(slopes), rtol=1e-5)
