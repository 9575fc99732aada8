from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from scipy import stats

import qfgp
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.knowledge import knowledge_gradient
from qfgp._goals.goal import Goal

POINTS = torch.rand(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
MEDIAN = qfgp.Quantile(0.5)


def posterior_samples(emulator, X, levels, count):
    """(count, m, levels) quantiles, from the stock GPyTorch posterior."""
    with torch.no_grad():
        posterior = BatchedMultiOutputGPyTorchModel.posterior(emulator.model, X[:, None])
    normal = torch.randn(count, *posterior.mean.shape, generator=torch.Generator().manual_seed(0))
    curves = emulator._law.raw_curves(posterior.mean + posterior.variance.sqrt() * normal)
    return curves[:, :, 0, [emulator.level_grid.tolist().index(p) for p in levels]]


def test_is_the_papers_formula(fit):
    emulator = fit(method="paper", n_basis=3)
    at = emulator.basis[:, emulator.level_grid == 0.4][:, 0]
    posterior = emulator.model.posterior(POINTS[:, None])
    mean = (posterior.mean[:, 0] @ at).detach().numpy()
    deviation = (posterior.variance[:, 0] @ at**2).sqrt().detach().numpy()
    u = (mean - mean.mean()) / deviation
    expected = deviation * (u * stats.norm.cdf(u) + stats.norm.pdf(u))
    found = qfgp.QFEI(emulator, qfgp.Quantile(0.4), best_f=mean.mean())(POINTS[:, None])
    np.testing.assert_allclose(found.exp(), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_matches_monte_carlo(emulator, direction, sign):
    samples = posterior_samples(emulator, POINTS[:1], [0.5], 200_000)[:, 0, 0]
    best = float(samples.mean() + 0.5 * samples.std())
    found = qfgp.QFEI(emulator, MEDIAN, best, direction=direction)(POINTS[:1, None]).exp()
    assert found.item() == pytest.approx(float((sign * (samples - best)).relu().mean()), rel=0.02)


def test_a_constraint_weighs_by_its_probability(emulator):
    low = posterior_samples(emulator, POINTS[:1], [0.1], 200_000)[:, 0, 0]
    floor = float(low.quantile(0.7))
    limit = qfgp.Constraint(qfgp.Probability(below=floor), at_most=0.1)
    free, held = (qfgp.QFEI(emulator, MEDIAN, 0.0, constraints=c) for c in ([], [limit]))
    assert (held(POINTS[:1]) - free(POINTS[:1])).exp().item() == pytest.approx(0.3, abs=0.005)


def test_works_in_botorchs_discrete_optimiser_alone_and_in_batches(emulator):
    acquisition = qfgp.QFEI(emulator, MEDIAN)
    best, _ = optimize_acqf_discrete(acquisition, 1, POINTS)
    assert torch.equal(best[0], POINTS[acquisition(POINTS[:, None]).argmax()])
    batch, _ = optimize_acqf_discrete(acquisition, 3, POINTS)
    assert len(batch.unique(dim=0)) == 3
    assert acquisition.X_pending is None


def test_botorchs_gradient_search_beats_random_points(emulator):
    acquisition = qfgp.QFEI(emulator, MEDIAN)
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    _, value = optimize_acqf(acquisition, bounds, 1, 2, raw_samples=64, options={"seed": 0})
    assert value > acquisition(POINTS[:, None]).max()


def test_far_in_the_tail_it_is_finite_and_still_ranks(emulator):
    scores = qfgp.QFEI(emulator, MEDIAN, best_f=1e6)(POINTS[:, None])
    assert scores.isfinite().all()
    assert len(scores.unique()) == len(scores)


def test_a_pending_run_keeps_the_mean_and_lowers_the_score_there(emulator):
    acquisition = qfgp.QFEI(emulator, MEDIAN)
    before = acquisition(POINTS[:, None])
    acquisition.set_X_pending(POINTS[before.argmax(), None])
    assert acquisition(POINTS[:, None])[before.argmax()] < before.max()
    torch.testing.assert_close(
        acquisition.outputs.main.model.mean(POINTS), emulator.model.mean(POINTS)
    )


def test_refusals_say_why(fit, emulator):
    with pytest.raises(qfgp.InputError, match="Gaussian"):
        qfgp.QFEI(fit(method="paper", n_basis=2, nonnegative=True), MEDIAN, 0.0)
    with pytest.raises(qfgp.InputError, match="Study optimises a probability"):
        qfgp.QFEI(emulator, qfgp.Probability(), 0.0)
    with pytest.raises(qfgp.InputError, match="not been fitted"):
        qfgp.QFEI(qfgp.QuantileEmulator(), MEDIAN, 0.0)
    with pytest.raises(qfgp.InputError, match="best_f"):
        qfgp.QFEI(emulator, MEDIAN, float("nan"))
    with pytest.raises(qfgp.InputError, match=r"\(batch, q, 3\)"):
        qfgp.QFEI(emulator, MEDIAN)(POINTS[None, :, :2])


@pytest.mark.parametrize("limited", [False, True])
def test_the_knowledge_gradient_is_the_mean_gain_from_conditioning_on_the_run(emulator, limited):
    near, x, law = POINTS[0] + 0.1 * (POINTS - 0.5), POINTS[:1], emulator._law
    medians = torch.as_tensor(emulator.quantile(near.numpy(), 0.5))
    rivals = near[(medians - medians.median()).abs().argsort()[:3]]
    limit = float(emulator.quantile(rivals.numpy(), 0.8).mean())
    constraints = [qfgp.Constraint(qfgp.Quantile(0.8), at_most=limit)] * limited
    plain = qfgp.QFEI(emulator, MEDIAN, constraints=constraints)
    mean, floor = plain.moments(rivals)[0], plain.moments(rivals)[0][:, 0].min() - 0.1
    score = knowledge_gradient(plain, rivals, x, 200, floor).item()

    solver = emulator.model.solver
    after = solver.expecting(x, law.noise_of(x, x.new_tensor([200])))
    spread = (solver.moments(x)[1][0] + after.noise[:, -1]).sqrt()
    # The new means are linear in the run's k coefficients, so take each one's effect in turn.
    moved = replace(after, y=after.y + spread[:, None] * (x == after.X).all(1))
    effect = (moved.mean(rivals) - solver.mean(rivals))[:, :, None] * plain.loadings
    normal = np.random.default_rng(0).normal(size=(100_000, len(spread)))
    then = mean.numpy() + np.einsum("sk,zko->szo", normal, effect)
    merit = then[..., 0]
    if limited:
        left = (after.moments(rivals)[1] @ plain.loadings.square())[:, 1].sqrt().numpy()
        chance = np.minimum(stats.norm.cdf(then[..., 1] / left) / 0.95, 1)
        merit = floor.item() + chance * (merit - floor.item())
    gain = merit.max(1).mean() - merit.mean(0).max()
    assert gain > 1e-6
    assert score == pytest.approx(gain, rel=0.2)


def test_hypervolume_improvement_matches_plain_sampling(emulator):
    goal = Goal.create([qfgp.Quantile(0.1), qfgp.Quantile(0.9)], ["maximize", "minimize"])
    acquisition = JointQFEI(emulator._outputs, goal)
    acquisition.lead(POINTS[:8])
    scores = acquisition(POINTS[:, None])
    x = POINTS[scores.argmax(), None]

    def area(Y):
        Y = (Y - acquisition.origin) / acquisition.unit + 0.1
        Y = Y.clamp(min=0).numpy()
        Y = Y[np.argsort(-Y[:, 0])]
        return Y[:, 0] @ np.diff(np.maximum.accumulate(Y[:, 1]), prepend=0)

    samples = posterior_samples(emulator, x, [0.1, 0.9], 2000)[:, 0] * torch.tensor([1, -1])
    front = acquisition.front
    expected = np.mean([area(torch.cat([front, y[None]])) for y in samples]) - area(front)
    assert scores.max().exp().item() == pytest.approx(expected, rel=0.05)


def test_hypervolume_scores_do_not_depend_on_the_batches_of_eigh(emulator, monkeypatch):
    goal = Goal.create([qfgp.Quantile(0.1), qfgp.Quantile(0.9)], ["maximize", "minimize"])
    acquisition = JointQFEI(emulator._outputs, goal)
    acquisition.lead(POINTS[:8])
    expected, sizes, eigh = acquisition(POINTS[:8, None]), [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda A: sizes.append(len(A)) or eigh(A))
    scores = acquisition(POINTS[:8, None].repeat(2**12, 1, 1))
    assert max(sizes) < 32_000 < sum(sizes)
    torch.testing.assert_close(scores, expected.repeat(2**12))
