"""Every feature gives on a GPU what it gives on the CPU."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qfgp
from qfgp import Constraint, CVaR, Mean, Options, Probability, Quantile
from qfgp._inference.posterior import Effort

pytestmark = pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")

RNG = np.random.default_rng(0)
X = RNG.random((24, 2))
NOISE = RNG.normal(size=(24, 60))
SMOOTH = X[:, :1] * 3 + (1 + X[:, 1:]) * NOISE
PRIOR = gpytorch.priors.LogNormalPrior(torch.zeros(2), torch.ones(2))  # which `to` does not move
KERNEL = gpytorch.kernels.RQKernel(ard_num_dims=2, lengthscale_prior=PRIOR)
FITS = {
    "many draws": ({}, SMOOTH),
    "one draw": ({}, SMOOTH[:, 0]),
    "ragged": ({}, [row[: 3 + 2 * i] for i, row in enumerate(SMOOTH)]),
    "counts": ({}, RNG.poisson(1 + 5 * X[:, :1], (24, 60))),
    "an atom": ({}, SMOOTH.clip(1)),
    "decades": ({}, np.exp(12 * X[:, :1] + NOISE / 3)),
    "a gap": ({}, SMOOTH + 200 * (RNG.random((24, 60)) < X[:, :1] / 2)),
    "yes or no": ({}, SMOOTH > 2),
    "the paper's": ({"method": "paper", "nonnegative": True}, SMOOTH + 20),
    "a given kernel": ({"kernel": KERNEL, "n_basis": 1}, SMOOTH),
}


def same_on_both(gpu, work):
    block, tolerance = gpu
    expected = work("cpu")
    with block():
        found = work("cuda")
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", FITS)
def test_an_emulator(gpu, name, tmp_path):
    settings, draws = FITS[name]

    def work(device):
        qfgp.QuantileEmulator(device=device, **settings).fit(X, draws).save(tmp_path / "m")
        one = qfgp.QuantileEmulator.load(tmp_path / "m", device, kernel=settings.get("kernel"))
        assert one.basis.device.type == device
        at = X[:3] / 2 + 0.2
        return [
            *one.interval(torch.tensor(at, device=device), [0.1, 0.5])[0].tolist(),
            *(ask(at, [2.0, 22]) for ask in (one.cdf, one.pdf, one.predictive.cdf)),
            *(one.evaluate(at, goal) for goal in (Mean(), CVaR(0.1), Probability(above=2))),
            one.std(at),
            one.sample(at, 3),
            one.validate().error,
        ]

    same_on_both(gpu, work)


@pytest.mark.parametrize(("count", "n_basis"), [(1, 4), (50, 4), (1, None)])
def test_many_inputs(gpu, count, n_basis, tmp_path):
    rng = np.random.default_rng(count)
    many = rng.random((900, 2))
    draws = 3 * many[:, :1] + rng.gamma(0.3 + 9 * many[:, 1:] ** 4, size=(900, count))

    def work(device):
        qfgp.QuantileEmulator(n_basis=n_basis, device=device).fit(many, draws).save(tmp_path / "m")
        one = qfgp.QuantileEmulator.load(tmp_path / "m", device)
        return [*one.interval(X, 0.7), one.mean(X), one.validate().error]

    # A mixture's iterations amplify the rounding of sums, whose blocks differ between devices.
    same_on_both(gpu if n_basis else (gpu[0], 1e-3), work)


def test_what_is_built_on_a_mixture(gpu):
    def work(device):
        one = qfgp.QuantileEmulator(device=device).fit(X, FITS["a gap"][1])
        assert "regimes" in repr(one)
        qfei, pairs = qfgp.QFEI(one, Mean()), torch.tensor(X[:4], device=device).view(2, 2, 2)
        qfei.set_X_pending(pairs[0] / 2)
        best = qfgp.optimize_emulator(one, qfgp.Candidates(X), CVaR(0.5))
        return [qfei(pairs).tolist(), best.interval, one.sobol(Mean(), 64).total]

    same_on_both(gpu, work)


def test_named_data_reported_quantiles_and_what_is_built_on_an_emulator(gpu, tmp_path):
    frame = pd.DataFrame({"a": X[:, 0], "rule": ["FIFO", "LIFO"] * 12})
    grid = qfgp.Grid({"x1": np.linspace(0, 1, 60), "x2": np.linspace(0, 1, 50)})
    levels = np.array([0.1, 0.5, 0.9])

    def work(device):
        named = qfgp.QuantileEmulator(device=device).fit(frame, {"y": SMOOTH, "z": -SMOOTH[:, :9]})
        told = qfgp.QuantileEmulator(device=device).fit_quantiles(
            np.vstack([X, X]), np.quantile(np.vstack(np.hsplit(SMOOTH, 2)), levels, 1).T, levels, 30
        )
        pairs = torch.tensor(X[:4], device=device).view(2, 2, 2)
        qfgp.write_report(named["y"], tmp_path / "page.html")
        return [
            named["z"].quantile(frame[:3], 0.5),
            named["y"].sobol(Quantile(0.5), 64).total,
            qfgp.optimize_emulator(told, grid, Quantile(0.5)).x,
            qfgp.QFEI(told, Quantile(0.5))(pairs).tolist(),
        ]

    same_on_both(gpu, work)


def hill(x, n, seed):
    return np.random.default_rng(seed).normal(-((x[:2] - 0.4) ** 2).sum() * 9 + x[2:].sum(), 1, n)


def shop(a, b, rule, seed):
    noise = np.random.default_rng(seed).normal()
    return {"cost": a + np.log(b) + (rule == "x"), "wait": 9 / a + b / 9 + noise}


LINE = np.linspace(0, 1, 50)
GRID, BOX = qfgp.Grid({"a": LINE, "b": LINE}), qfgp.Box({"a": (0, 1), "b": (0, 1)})
MIXED = qfgp.Box(
    {"a": range(1, 9), "b": qfgp.Log(1, 20), "rule": ["x", "y"]}, subject_to=["a + b <= 22"]
)
STUDIES = {
    "a scanned grid": (hill, GRID, Quantile(0.3), {}),
    "the paper's": (hill, GRID, Quantile(0.3), {"method": "paper"}),
    "a long line": (hill, qfgp.Grid({"a": np.linspace(0, 1, 3000)}), Mean(), {}),
    "candidates": (hill, qfgp.Candidates(RNG.random((2500, 2))), CVaR(0.2), {}),
    "a probability": (hill, BOX, Probability(below=0), {"direction": "minimize"}),
    "a Pareto set": (hill, BOX, [Mean(), Quantile(0.1)], {}),
    "an environment": (
        hill,
        qfgp.Box({"a": (0, 1), "b": (0, 1)}, environment={"e": [-0.3, 0, 0.3]}),
        Quantile(0.2),
        {"n_iterations": 1},
    ),
    "weighted runs in a continuous environment": (
        hill,
        qfgp.Grid({"a": [0.2, 0.5], "b": [0.5]}, environment={"e": stats.norm(0, 0.2)}),
        CVaR(0.1),
        {"replications": "adaptive", "max_draws": 72, "n_iterations": None, "n_initial": 10},
    ),
    "common seeds, a local model and finalists": (
        hill,
        BOX,
        Mean(),
        {"n_initial": 30, "n_iterations": 15, "options": Options(common_seeds=True)},
    ),
    "named runs under a constraint": (
        qfgp.per_run(shop),
        MIXED,
        Mean(of="cost"),
        {
            "direction": "minimize",
            "constraints": [Constraint(Quantile(0.9, of="wait"), at_most=4)],
            "start": [{"a": 7, "b": 3, "rule": "x"}],
            "replications": "adaptive",
            "max_draws": 900,
        },
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study(gpu, name):
    simulator, space, objective, more = STUDIES[name]
    arguments = {"n_initial": 12, "n_iterations": 2, "replications": 50} | more

    def work(device):
        result = qfgp.optimize(simulator, space, objective, device=device, **arguments)
        gains = [result.compare(one).interval for one in more.get("start", ())]
        if name.startswith("weighted"):
            gains = result.ranking().iloc[:, 4].to_numpy()
        return [[trial.x for trial in result.history], result.value, result.interval, gains]

    same_on_both(gpu, work)


def test_a_batch_is_planned_and_resumed_alike(gpu, tmp_path):
    def work(device):
        path = tmp_path / device
        study = qfgp.Study(GRID, Mean(), n_initial=8, replications=50, storage=path, device=device)
        study.run(hill, 0)
        first = study.ask()
        return [one.x for one in (first, *qfgp.Study.open(path, device=device).ask_batch(2))]

    same_on_both(gpu, work)


def test_the_maintenance_model_runs_there(gpu):
    plan, simulate = [44, 45, 46, 47, 15], qfgp.simulators.maintenance
    with gpu[0]():
        found = simulate(torch.tensor(plan, device="cuda"), 4000, 0)
        assert found.is_cuda
        found = found.tolist()
    assert stats.ks_2samp(found, simulate(plan, 4000, 1)).pvalue > 1e-3


@pytest.mark.parametrize(("start", "warned"), [("fork", True), ("spawn", False)])
def test_an_executor_that_forks_is_pointed_out(pretend, start, warned, recwarn):
    with pretend(), ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        study = qfgp.Study(GRID, Mean(), n_initial=3, replications=5, device="cuda")
        study.add(X[:3], SMOOTH[:3])
        study.add([[0, 0]], SMOOTH[:1])
        study.run(hill, 0, pool)
    assert any("executor forks" in str(one.message) for one in recwarn) == warned


def test_a_model_takes_its_kernels_priors_along():
    model = qfgp.QuantileEmulator(kernel=KERNEL, n_basis=1).fit(X[:8], SMOOTH[:8]).model
    priors = [one[2] for one in model.to("meta").named_priors() if hasattr(one[2], "base_dist")]
    assert [prior.base_dist.loc.device.type for prior in priors] == ["meta"]
    assert PRIOR.base_dist.loc.device.type == "cpu"


def test_deterministic_mode_without_its_cublas_setting_is_refused_at_once(pretend, monkeypatch):
    def refuse(*matrices):
        raise RuntimeError("you must set an environment variable: CUBLAS_WORKSPACE_CONFIG=:4096:8")

    monkeypatch.setattr(torch, "mm", refuse)
    with pretend(), pytest.raises(qfgp.InputError, match="Set CUBLAS_WORKSPACE_CONFIG"):
        qfgp.Study(qfgp.Box({"x": (0, 1)}), Mean(), device="cuda")


def test_emulating_a_boundary(gpu):
    block, tolerance = gpu
    space = qfgp.Box({"a": (0, 1), "rule": ["x", "y"]})
    safe = qfgp.Constraint(qfgp.Quantile(0.8), at_most=1)

    def run(x, n, seed):
        return x.sum() + np.random.default_rng(seed).normal(0, 0.2, n)

    def work(device):
        em = qfgp.emulate(
            run, space, boundary=safe, max_draws=80, n_initial=6, replications=8, device=device
        )
        return [*em.shares, em.error["output"], *em.chance([[0.8, 0]], safe)]

    expected = work("cpu")
    with block():
        np.testing.assert_allclose(work("cuda"), expected, rtol=100 * tolerance, atol=1e-3)


def test_a_calibration_and_its_forecast(gpu, monkeypatch):
    block, _ = gpu
    for name in ("PLANNING", "ANSWERING"):
        monkeypatch.setattr(f"qfgp._calibration.purpose.{name}", Effort(100, 1, 2))

    def run(level, kind, seed):
        if level > 0.9:
            raise RuntimeError("overflow")
        return np.random.default_rng(seed).normal(level, 0.2, 18)

    def work(device):
        priors, seen = {"level": (0, 1), "kind": ["a", "b"]}, run(0.4, "a", 0)[:16]
        how = {"max_draws": 30, "measurement_error": 0.05, "device": device}
        fit = qfgp.calibrate(qfgp.per_run(run), priors, seen, **how)
        return [*fit.interval("level", 0.5), fit.explained, np.median(fit.predict(20)[:, -1])]

    expected = work("cpu")
    with block():  # a sampler magnifies rounding, so a real GPU agrees only as another seed would
        np.testing.assert_allclose(work("cuda"), expected, atol=0.25)
