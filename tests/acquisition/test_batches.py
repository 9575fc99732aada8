"""QFEI for q > 1, in BoTorch's optimisers, and as a torch module."""

import numpy as np
import pytest
import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.optim import optimize_acqf, optimize_acqf_discrete_local_search, optimize_acqf_mixed

import qfgp

POINTS = torch.rand(200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
MEDIAN = qfgp.Quantile(0.5)


@pytest.fixture(scope="module")
def vague(fit):
    return fit(n=12)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("apart", [0.05, 1.0])
def test_a_batch_is_worth_its_best_improvement(vague, apart, constrained):
    X = torch.lerp(POINTS[:1], POINTS[:3], apart)
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        posterior = BatchedMultiOutputGPyTorchModel.posterior(vague.model, X)
        draws = vague._law.raw_curves(posterior.rsample(torch.Size([40_000])))
    median, low = (draws[..., vague.level_grid.tolist().index(p)] for p in (0.5, 0.1))
    best, floor = float(median.mean(0).max()), float(low.mean())
    gain = (median - best).relu()
    if constrained:  # which QFEI takes as independent of the objective
        gain = gain * (low.roll(1, 0) >= floor)
    limits = [qfgp.Constraint(qfgp.Quantile(0.1), at_least=floor)] * constrained
    found = qfgp.QFEI(vague, MEDIAN, best, constraints=limits)(X).exp()
    assert found.item() == pytest.approx(gain.amax(1).mean().item(), rel=0.04)


@pytest.mark.parametrize("best", [None, -30.0, 1e3])
def test_a_batch_lies_between_its_best_point_and_their_sum(vague, best):
    acquisition = qfgp.QFEI(vague, MEDIAN, best)
    each, both = acquisition(POINTS[:, None]), acquisition(POINTS.view(-1, 2, 3))
    slack = 1e-6 * (1 + both.abs())
    assert (each.view(-1, 2).amax(1) <= both + slack).all()
    assert (both <= each.view(-1, 2).logsumexp(1) + slack).all()
    np.testing.assert_allclose(acquisition(POINTS[:, None].expand(-1, 2, -1)), each, 1e-6, 0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::botorch.exceptions.BotorchWarning")
def test_botorchs_optimisers_find_batches_of_two(vague):
    acquisition, choices = qfgp.QFEI(vague, MEDIAN), [torch.linspace(0, 1, 9).double()] * 3
    sizes = {"q": 2, "num_restarts": 2, "raw_samples": 32}
    fixed, options = [{2: 0.0}, {2: 1.0}], {"seed": 0, "maxiter": 20}
    typical = acquisition(POINTS.view(-1, 2, 3)).quantile(0.8)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        found = [
            optimize_acqf(acquisition, BOUNDS, options=options, **sizes),
            optimize_acqf_mixed(
                acquisition, BOUNDS, fixed_features_list=fixed, options=options, **sizes
            ),
            optimize_acqf_discrete_local_search(acquisition, choices, **sizes),
        ]
    for X, value in found:
        assert len(X.unique(dim=0)) == 2
        assert value.item() == pytest.approx(acquisition(X).item())
        assert value > typical


def test_casting_or_moving_an_acquisition_leaves_its_emulator_alone(vague):
    before, acquisition = vague.interval(POINTS, 0.5), qfgp.QFEI(vague, MEDIAN)
    scores = acquisition(POINTS[:, None])
    single = acquisition.float()(POINTS[:, None].float())
    torch.testing.assert_close(single, scores.float(), rtol=1e-3, atol=1e-3)
    assert torch.equal(acquisition.double()(POINTS[:, None]), scores)
    assert acquisition.to("meta").model.train_targets.is_meta and acquisition.loadings.is_meta
    assert all(map(torch.equal, vague.interval(POINTS, 0.5), before))
    assert {(p.dtype, p.device.type) for p in vague.model.parameters()} == {(torch.float64, "cpu")}
