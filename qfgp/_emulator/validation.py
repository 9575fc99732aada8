"""Leave-one-input-out validation in closed form, with the basis and hyperparameters held."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._emulator.surrogate import Surrogate
from qfgp._quantiles.distribution import is_monotone, moments

_GOOD_ERROR, _FAIR_ERROR = 0.01, 0.05
_GOOD_COVERAGE = 0.85
_DRAW_SLACK = 0.07  # how far the share of draws in the central 90% may be off, beyond chance
_FEWEST_INPUTS = 8
_NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Validation:
    """How well each input is predicted from the others; `print` it for the verdict.

    Attributes:
        error: Mean squared error of the quantile functions, over the variance of all draws, with
            the Monte Carlo noise of the left-out draws taken out. 0 is perfect, 0.01 is good.
        coverage: Share of the left-out quantiles inside their 95% band, widened by their noise.
        draw_coverage: Share of the left-out draws inside their predicted central 90%.
        repaired: Share of the predictions that decreased somewhere and were rearranged.
        trusted: Whether error and coverage are good enough to act on.
        verdict: The same in plain words.
        levels: (L,) the levels of the next two.
        observed: (n, L) each input's quantile function.
        predicted: (n, L) its prediction from the other inputs.
        calibration: (11, 2) nominal confidences, and the coverage found at each.
    """

    error: float
    coverage: float
    draw_coverage: float
    repaired: float
    trusted: bool
    verdict: str
    levels: np.ndarray = field(repr=False)
    observed: np.ndarray = field(repr=False)
    predicted: np.ndarray = field(repr=False)
    calibration: np.ndarray = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures and the verdict, ready for JSON."""
        names = ("error", "coverage", "draw_coverage", "repaired", "trusted", "verdict")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        return (
            f"{self.verdict}\nLeaving out each of {len(self.observed)} inputs in turn: the squared "
            f"error is {100 * self.error:.2g}% of the output's variance, the 95% bands cover "
            f"{self.coverage:.0%}, and {self.draw_coverage:.0%} of the draws fall in the "
            "predicted central 90%."
        )

    __repr__ = __str__


def validate(surrogate: Surrogate) -> Validation:
    """Predict every input from the others, without refitting."""
    grid, seen = surrogate.grid, surrogate.observed
    means, variances = surrogate.kriging.leave_one_out()
    dense = surrogate.curves(means)
    predicted = grid.dense.at(dense, grid.levels)
    band = surrogate.variance(means, variances, torch.diag(torch.ones_like(grid.levels)))
    location, spread = moments(seen.curves, grid)
    total = float(spread.square().mean() + location.var(correction=0))
    rounding = 1e-12 * float(seen.curves.abs().max()) + 1e-150
    weight = seen.counts.nan_to_num(posinf=1.0)

    miss = seen.curves - predicted
    excess = (miss.square() - seen.variance) @ grid.weights
    expected = float((band @ grid.weights).mean())
    # With few draws the excess is mostly chance, and the model's own estimate is the steadier;
    # it stands unless the left-out data contradict it.
    chance = 2 * float(excess.std()) / len(excess) ** 0.5
    measured = float(excess.mean())
    sharp = measured > float((seen.variance @ grid.weights).mean())
    error = measured if sharp else min(max(expected, measured - chance), abs(measured) + chance)
    error = error / total if total > rounding**2 else 0.0

    score = miss.abs() / (band + seen.variance + rounding**2).sqrt()
    covered = [
        float(((score <= surrogate.multiplier(nominal)).double() @ grid.weights).mean())
        for nominal in _NOMINAL
    ]
    coverage = covered[_NOMINAL.index(0.95)]
    ends = surrogate.support.settle(grid.dense.at(dense, grid.levels.new_tensor([0.05, 0.95])))
    inside = (seen.steps >= ends[:, :1] - rounding) & (seen.steps <= ends[:, 1:] + rounding)
    draw_coverage = float(inside.double() @ grid.weights @ weight / weight.sum())
    trusted, verdict = _verdict(error, coverage, draw_coverage, weight)
    return Validation(
        error=error,
        coverage=coverage,
        draw_coverage=draw_coverage,
        repaired=float((~is_monotone(surrogate.raw_curves(means))).double().mean()),
        trusted=trusted,
        verdict=verdict,
        levels=grid.levels.cpu().numpy().copy(),
        observed=seen.curves.cpu().numpy().copy(),
        predicted=predicted.cpu().numpy(),
        calibration=np.column_stack([_NOMINAL, covered]),
    )


def _verdict(error: float, coverage: float, draws: float, counts: Tensor) -> tuple[bool, str]:
    if len(counts) < _FEWEST_INPUTS:
        return False, f"Do not trust this emulator yet: {len(counts)} inputs are too few to tell."
    if error > _FAIR_ERROR:
        return False, (
            "Do not trust this emulator yet: it predicts left-out inputs poorly. Simulate at more "
            "inputs, or with more draws at each."
        )
    if coverage < _GOOD_COVERAGE or draws < 0.9 - _DRAW_SLACK - 0.6 / float(counts.sum()) ** 0.5:
        return False, (
            "Trust this emulator with caution: its predictions are close, but its bands are too "
            "narrow. Confirm any decision by simulating."
        )
    if error > _GOOD_ERROR:
        return True, (
            "This emulator can be trusted for the broad picture. Its bands are honest; more runs "
            "would narrow them."
        )
    return True, "This emulator can be trusted: it is accurate, and its bands are honest."
