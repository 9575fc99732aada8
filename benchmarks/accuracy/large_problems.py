"""Problems for tables of many runs, and the peers that users would otherwise fit to them."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from qfgp.simulators import maintenance

LEVELS = np.arange(0.005, 1, 0.01)
_NINE = np.array([0.005, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.995])


def _skewed(X: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Location, scale and skew each follow other inputs, and one input does nothing."""
    x, skew = X.T[:, :, None], 0.05 + 0.7 * X[:, 6:7]
    location = np.sin(3 * x[0]) + 2 * x[1] * x[2] + x[3] ** 2 + np.cos(4 * x[4]) / 2
    return location + (0.2 + x[5] / 2) * np.expm1(skew * ndtri(p)) / skew


def _quiet(X: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Little noise, on a response with a ridge."""
    x = X.T[:, :, None]
    ridge = np.sin(6 * x[0] + 3 * x[1]) * np.exp(x[2]) + np.abs(x[3] - 0.4) ** 1.5
    return ridge + (0.01 + 0.04 * x[0]) * ndtri(p)


@dataclass(frozen=True)
class Exact:
    """A problem on the unit cube, given by its quantile function."""

    quantile: Any
    d: int

    def runs(self, n: int, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = rng.random((n, self.d))
        return X, self.quantile(X, rng.random((n, draws)))

    def test(self) -> tuple[np.ndarray, np.ndarray]:
        X = np.random.default_rng(2**31).random((1000, self.d))
        return X, self.quantile(X, LEVELS[None])


class Plans:
    """The built-in event simulation, with dates anywhere in their ranges."""

    ends = np.array([(years[0], years[-1]) for years in maintenance.inputs.values()], float).T

    def runs(self, n: int, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        X = np.random.default_rng(seed).uniform(*self.ends, (n, self.ends.shape[1]))
        return X, np.array([maintenance(x, draws, seed * n + i) for i, x in enumerate(X)])

    @staticmethod
    @cache
    def test() -> tuple[np.ndarray, np.ndarray]:
        X, draws = Plans().runs(60, 400_000, 10**7)
        return X, np.quantile(draws, LEVELS, axis=1).T


PROBLEMS = {"skewed": Exact(_skewed, 8), "quiet": Exact(_quiet, 4), "maintenance": Plans()}


def lightgbm(X: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Nine quantile models that stop early on a tenth of the runs, joined in the normal score."""
    import lightgbm as lgb

    cut, found = len(X) * 9 // 10, []
    for level in _NINE:
        train = lgb.Dataset(X[:cut], y[:cut])
        held = train.create_valid(X[cut:], y[cut:])
        how = {"objective": "quantile", "alpha": level, "verbose": -1}
        model = lgb.train(
            how, train, 2000, [held], callbacks=[lgb.early_stopping(20, verbose=False)]
        )
        found.append(model.predict(test))
    return np.array([np.interp(ndtri(LEVELS), ndtri(_NINE), row) for row in np.sort(found, 0).T])


def gpboost(X: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """A Matérn 5/2 GP with a length scale for each input, and 30 Vecchia neighbours."""
    import gpboost as gpb

    low, span, centre, scale = X.min(0), np.ptp(X, axis=0), y.mean(), y.std()
    how = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "num_neighbors": 30}
    model = gpb.GPModel(gp_coords=(X - low) / span, gp_approx="vecchia", **how)
    model.fit(y=(y - centre) / scale)
    found = model.predict(gp_coords_pred=(test - low) / span, predict_var=True)
    return centre + scale * (found["mu"][:, None] + found["var"][:, None] ** 0.5 * ndtri(LEVELS))


def ngboost(X: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """A normal law, in rounds that each see a fifth of the runs, and stop early."""
    from ngboost import NGBRegressor

    how = {"n_estimators": 1000, "learning_rate": 0.1, "minibatch_frac": 0.2, "random_state": 0}
    model = NGBRegressor(early_stopping_rounds=20, verbose=False, **how).fit(X, y)
    law = model.pred_dist(test, max_iter=model.best_val_loss_itr).params
    return law["loc"][:, None] + law["scale"][:, None] * ndtri(LEVELS)


def forest(X: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """A quantile regression forest of 100 trees, with at least 20 runs in a leaf."""
    from quantile_forest import RandomForestQuantileRegressor

    how = {"min_samples_leaf": 20, "max_samples_leaf": 20, "n_jobs": -1, "random_state": 0}
    model = RandomForestQuantileRegressor(100, max_features=0.6, **how).fit(X, y)
    return model.predict(test, quantiles=list(LEVELS))
