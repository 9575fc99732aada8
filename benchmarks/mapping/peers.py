"""The peers of `emulate`: fixed space-filling designs, and hetGPy's own search for a contour."""

import contextlib
import io

import numpy as np
from scipy.stats import qmc

import qfgp
from benchmarks.mapping.problems import Simulator

_FIRST, _EACH = 0.2, 10  # hetGPy's design's share of the runs, and the runs at each chosen input
_RETUNE = 40  # steps between its fits of the hyperparameters
_CANDIDATES = 1024  # at each step, beside the inputs that it has run
_SHORTLIST = 32  # of them by its MCU criterion, for cSUR, which takes one point at a time


def _runs(simulator: Simulator, X: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    return np.array([simulator(x, n, int(rng.integers(2**31))) for x in X])


def space_filling(
    simulator: Simulator, d: int, inputs: int, draws: int, seed: int
) -> qfgp.QuantileEmulator:
    """The default emulator of scrambled Sobol' points, each with a seed of its own."""
    rng = np.random.default_rng([seed, inputs, draws])
    X = qmc.Sobol(d, rng=rng).random(inputs)
    return qfgp.QuantileEmulator().fit(X, _runs(simulator, X, draws, rng))


def hetgpy_contour(
    simulator: Simulator, d: int, limit: float, runs: int, seed: int, test: np.ndarray, rule: str
) -> np.ndarray:
    """The mean at the test inputs, after steps that each maximise one of its contour criteria.

    A step may repeat an old input. The `rule` is "MCU" or "cSUR", two criteria of Lyu, Binois
    and Ludkovski (2021).
    """
    from hetgpy import contour, hetGP

    rng = np.random.default_rng([seed, runs])
    X = qmc.Sobol(d, rng=rng).random(max(round(_FIRST * runs / _EACH), 10 * d))
    first = round(_FIRST * runs / len(X))
    y, X = _runs(simulator, X, first, rng).ravel(), X.repeat(first, 0)
    centre, scale = y.mean(), y.std()
    level = (limit - centre) / scale

    def fitted() -> hetGP:
        model = hetGP()
        model.mle(X=X, Z=(y - centre) / scale, covtype="Matern5_2")
        return model

    with contextlib.redirect_stdout(io.StringIO()):
        for step in range((runs - len(y)) // _EACH):
            if step % _RETUNE == 0:
                model = fitted()
            points = np.vstack([model.X0, qmc.Sobol(d, rng=rng).random(_CANDIDATES)])
            order = np.argsort(-contour.crit_MCU(points, model, level))
            best = points[order[: _SHORTLIST if rule == "cSUR" else 1], None]
            x = max(best, key=lambda one: contour.crit_cSUR(one, model, level)[0])
            new = _runs(simulator, x, _EACH, rng).ravel()
            X, y = np.vstack([X, x.repeat(_EACH, 0)]), np.r_[y, new]
            model.update(Xnew=X[-_EACH:], Znew=(new - centre) / scale, maxit=0)
        return centre + scale * fitted().predict(test)["mean"]
