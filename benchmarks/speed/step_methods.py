"""Optimisation steps by qfgp and by its peers, in seconds.

The first step fits from nothing. Each later one has one more run, and starts from the last fit.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

import qfgp
from benchmarks.common.jobs import all_points, simulate
from qfgp._spaces.space import domain_of
from qfgp.simulators import maintenance

P, K = 0.4, 5
BOTORCH_PART = 10_000  # the candidates that five-output BoTorch is timed on; its time is scaled up


def bowl(x: np.ndarray, n: int, seed: int) -> np.ndarray:
    """A cheap skewed simulator of any dimension, on inputs in [0, 1]."""
    noise = np.random.default_rng(seed).gamma(4 + 4 * x[0], size=n) / 4
    return np.sin(3 * x + np.arange(len(x))).mean() - (0.3 + 0.3 * x[-1]) * noise


@dataclass(frozen=True)
class Setting:
    """The maintenance problem, or with `d` given, `bowl` on a grid of about 10^5 points."""

    n: int = 200
    d: int | None = None
    draws: int = 10_000
    k: int | None = None
    method: str = "auto"
    space: str = "grid"  # or "fine grid" (10^7 points), or "list" (10^5 scattered points)
    device: str = "cpu"

    @property
    def simulator(self) -> Any:
        return maintenance if self.d is None else bowl

    @cached_property
    def inputs(self) -> dict[str, Any]:
        if self.d is not None:
            counts = np.full(self.d, max(2, int(10 ** (5 / self.d) + 1e-9)))
            return {f"x{j}": np.linspace(0, 1, m) for j, m in enumerate(counts)}
        if self.space != "fine grid":
            return maintenance.inputs
        axes = zip(maintenance.inputs.items(), (25, 25, 25, 20, 32), strict=True)
        return {name: np.linspace(v[0], v[-1], m) for (name, v), m in axes}

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        X = np.column_stack([rng.choice(values, self.n) for values in self.inputs.values()])
        return X.astype(float), simulate(self.simulator, X, self.draws, rng)

    @cached_property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """For five-output peers: principal scores, and their weights in the quantile."""
        Q = np.quantile(self.runs[1], np.arange(1, 100) / 100, axis=1).T
        left, size, right = np.linalg.svd(Q - Q.mean(0), full_matrices=False)
        return left[:, :K] * size[:K], right[:K, round(100 * P) - 1]

    def clock(self) -> float:
        if self.device != "cpu":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def time(self, work: Callable[[], object]) -> float:
        start = self.clock()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            work()
        return self.clock() - start

    def tensor(self, array: Any) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self.device)


def qfgp_steps(setting: Setting, count: int) -> list[float]:
    """Seconds of `ask` plus `tell`; the first step fits from nothing, the others from the last."""
    space: Any = qfgp.Grid(setting.inputs)
    if setting.space == "list":
        low, high = np.array([(v[0], v[-1]) for v in setting.inputs.values()]).T
        scattered = np.random.default_rng(1).uniform(low, high, (100_000 - setting.n, len(low)))
        space = qfgp.Candidates(np.vstack([setting.runs[0], scattered]))
    study = qfgp.Study(
        space,
        qfgp.Quantile(P),
        method=setting.method,
        n_initial=0,
        replications=setting.draws,
        options=qfgp.Options(n_basis=setting.k),
        device=setting.device,
    )
    study.add(*setting.runs)
    seconds = []
    for _ in range(count):
        asking, trial = setting.time(study.ask), study.pending[0]
        draws = setting.simulator(trial.x, trial.n, trial.seed)
        seconds.append(asking + setting.time(lambda: study.tell(trial, draws)))  # noqa: B023
    return seconds


def sklearn_steps(setting: Setting, count: int) -> list[float]:
    """Five GPs with Matérn 5/2 and a noise term, fitted, and predicted in chunks."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    more = replace(setting, n=setting.n + count - 1)
    X, points = more.runs[0], all_points(setting.inputs)
    X, points = ((part - X.min(0)) / np.ptp(X, axis=0) for part in (X, points))
    kernels = [ConstantKernel() * Matern(np.ones(X.shape[1]), nu=2.5) + WhiteKernel(1e-2)] * K
    scores = more.coefficients[0]

    def step(n: int) -> None:
        for j, y in enumerate(scores[:n].T):
            model = GaussianProcessRegressor(kernels[j], normalize_y=True).fit(X[:n], y)
            kernels[j] = model.kernel_
            for chunk in np.array_split(points, 50):
                model.predict(chunk, return_std=True)

    return [setting.time(partial(step, setting.n + i)) for i in range(count)]


def stock_model(X: torch.Tensor, Y: torch.Tensor, bounds: torch.Tensor, last: Any = None) -> Any:
    """BoTorch's default model, fitted its default way, from any `last` one's hyperparameters."""
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    for new, old in zip(model.parameters(), last.parameters() if last else (), strict=False):
        new.data.copy_(old.data)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch_steps(setting: Setting, count: int, outputs: int) -> list[float]:
    """`SingleTaskGP` on the quantile or on five scores, log EI, and `optimize_acqf_discrete`."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.acquisition.objective import ScalarizedPosteriorTransform
    from botorch.optim import optimize_acqf_discrete

    more = replace(setting, n=setting.n + count - 1)
    (X, draws), points = more.runs, setting.tensor(all_points(setting.inputs))
    Y, weights, transform = np.quantile(draws, P, axis=1)[:, None], np.ones(1), None
    part, bounds, models = points, torch.stack(tuple(points.aminmax(dim=0))), [None]
    if outputs > 1:
        Y, weights = more.coefficients
        transform = ScalarizedPosteriorTransform(setting.tensor(weights))
        part = points[:BOTORCH_PART]

    def step(n: int) -> float:
        data = setting.tensor(X[:n]), setting.tensor(Y[:n])
        fitting = setting.time(lambda: models.append(stock_model(*data, bounds, models[-1])))
        acquisition = LogExpectedImprovement(models[-1], (Y[:n] @ weights).max(), transform)
        scoring = setting.time(lambda: optimize_acqf_discrete(acquisition, 1, part))
        return fitting + scoring * len(points) / len(part)

    return [step(setting.n + i) for i in range(count)]


def unpruned_and_floor(setting: Setting, repeats: int) -> tuple[float, float]:
    """Seconds for five GPs' exact means and variances on the grid, and for the floor.

    The floor is n² operations per candidate and GP, at the best rate of a large matrix product.
    """
    from qfgp._acquisition.scan import grid_slabs

    emulator = qfgp.QuantileEmulator(n_basis=K, device=setting.device).fit(*setting.runs)
    grid, model = qfgp.Grid(setting.inputs), emulator.model

    def everything() -> None:
        for slab in grid_slabs(domain_of(grid), model.solver):
            slab.means(model), slab.variances(model)

    square = setting.tensor(np.ones((1500, 1500)))
    rate = 2 * len(square) ** 3 / min(setting.time(lambda: square @ square) for _ in range(5))
    seconds = np.median([setting.time(everything) for _ in range(repeats)])
    return float(seconds), grid.size * K * len(model.X) ** 2 / rate
