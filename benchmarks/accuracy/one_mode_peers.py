"""Peer emulators. Each maps a split to its predicted quantiles, or to None if it does not apply."""

import contextlib
import io
import sys

import numpy as np
from hetgpy import hetGP
from quantile_forest import RandomForestQuantileRegressor
from scipy.special import ndtri
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import qfgp
from benchmarks.accuracy.one_mode_cases import LEVELS, Split

_GP_LEVELS = [0, 1, 3, 7, 14, 24, 36, 49, 63, 75, 85, 92, 96, 98, 99]
_FOREST_ROWS = 50_000


def _sum_replicates(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, np.cumsum(counts) - counts)


# hetGPy sums each input's draws in a Python loop, which takes many minutes at 10^6 draws. These
# are the same sums.
for _module in ("hetgpy.hetGP", "hetgpy.homGP"):
    sys.modules[_module].fast_tUY2 = _sum_replicates


def _unit(split: Split) -> tuple[np.ndarray, np.ndarray]:
    low, span = split.X.min(0), np.ptp(split.X, axis=0)
    return (split.X - low) / span, (split.test - low) / span


def paper(split: Split) -> np.ndarray | None:
    """MMP with five functions, and interpolating kriging."""
    if split.draws.shape[1] == 1:
        return None
    return qfgp.QuantileEmulator("paper").fit(split.X, split.draws).quantile(split.test, LEVELS)


def hetgpy(split: Split) -> np.ndarray:
    """A heteroskedastic GP with Matérn 5/2, and normal quantiles from its mean and noise."""
    X, test = _unit(split)
    centre, scale = split.draws.mean(), split.draws.std()
    draws = (split.draws - centre) / scale
    pooled = {"X0": X, "Z0": draws.mean(1), "mult": np.full(len(X), draws.shape[1])}
    model = hetGP()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mle(pooled, draws.ravel(), covtype="Matern5_2")
        found = model.predict(test)
    spread = np.sqrt(np.broadcast_to(found["nugs"], len(test)))
    return centre + scale * (found["mean"][:, None] + spread[:, None] * ndtri(LEVELS))


def level_gps(split: Split) -> np.ndarray | None:
    """One scikit-learn GP for each of 15 levels, sorted, and interpolated in the normal score."""
    if split.draws.shape[1] == 1:
        return None
    X, test = _unit(split)
    smooth = Matern(np.ones(X.shape[1]), (1e-2, 1e3), nu=2.5)
    kernel = ConstantKernel(1.0, (1e-3, 1e5)) * smooth + WhiteKernel(1e-2, (1e-9, 10))
    fitted = [
        GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y).predict(test)
        for y in np.quantile(split.draws, LEVELS[_GP_LEVELS], axis=1, method="hazen")
    ]
    scores = ndtri(LEVELS)
    return np.array([np.interp(scores, scores[_GP_LEVELS], row) for row in np.sort(fitted, 0).T])


def forest(split: Split) -> np.ndarray:
    """A quantile regression forest on at most 50,000 runs; a hold-out chooses its leaf size."""
    draws = split.draws[:, : _FOREST_ROWS // len(split.X)]
    n, count = draws.shape

    def predict(rows: np.ndarray, leaf: int, trees: int, points: np.ndarray) -> np.ndarray:
        model = RandomForestQuantileRegressor(
            trees, min_samples_leaf=leaf, max_samples_leaf=None, random_state=0
        )
        model.fit(split.X[rows].repeat(count, 0), draws[rows].ravel())
        return model.predict(points, quantiles=list(LEVELS))

    held = np.arange(n) % 4 == 0

    def pinball(leaf: int) -> float:
        miss = draws[held, :, None] - predict(~held, leaf, 25, split.X[held])[:, None, :]
        return float(np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean())

    leaf = min((5, 12, 30, 80), key=pinball)
    return predict(np.arange(n), leaf, 100, split.test)


PEERS = {"paper": paper, "hetGPy": hetgpy, "level GPs": level_gps, "forest": forest}
