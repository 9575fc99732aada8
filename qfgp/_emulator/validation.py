"""Leave-one-input-out validation in closed form, with the basis and hyperparameters held."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import betainc, chdtrc
from torch import Tensor
from torch.special import ndtri

from qfgp._emulator.cautions import too_quiet
from qfgp._emulator.surrogate import SAMPLED, Observed, Surrogate
from qfgp._ordered import some_rows
from qfgp._quantiles.distribution import cdf, is_monotone
from qfgp._quantiles.levels import LevelGrid

_GOOD_ERROR, FAIR_ERROR = 0.01, 0.05
_GOOD_COVERAGE = 0.85
_DRAW_SLACK = 0.07  # how far the share of draws in the central 90% may be off, beyond chance
_FEWEST_INPUTS = 8
_TRIM = 0.005  # of either tail, left out of the error: a heavy one has no finite square
_NOISE_DOUBT = 0.2  # relative error of the stated noise, given many draws
_FULL_VOICE = 40.0  # draws from which all inputs count alike in the error
_CORRELATED = (
    "Trust this emulator with caution: its inputs seem to share their random numbers, an error "
    "that neither its bands nor these figures show. Fit it with shared_seed=True."
)
_JUMP = (
    "Trust this emulator with caution: it is close at most inputs, but misses a few by far more "
    "than its bands allow, as at a jump. Confirm any decision by simulating there."
)
_MATERIAL = 0.15  # of the output's standard deviation: a smaller miss is no jump
_CHANCE = 0.05  # below which the misses together are too large for their bands
_UNEVEN = 3.0  # log likelihood ratio by which the misses must be of two sizes, not of one
_FEWEST_FOR_ATOM = 3  # draws per input
_ATOM_UNTOLD = (
    "Trust this emulator with caution: many draws have the very same value, and so few per input "
    "cannot tell how its share varies. Simulate with more draws at each input."
)
_NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Validation:
    """How well each input is predicted from the others; `print` it for the verdict.

    Attributes:
        error: Mean squared error of the quantile functions from level 0.005 to 0.995, over the
            output's variance, with the Monte Carlo noise of the left-out draws taken out. 0 is
            perfect, 0.01 is good. With very few draws per input it is the model's own estimate,
            unless the left-out draws contradict that. It is taken on the scale of the fit, so an
            output that spans decades is judged by its relative errors.
        coverage: Share of the left-out quantiles inside their 95% band, widened by their noise.
            With one draw per input, that is the share of draws in their predicted central 95%.
        draw_coverage: Share of the left-out draws inside `predictive`'s central 90%.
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
    """Predict every input, or a sample of very many, from the others, without refitting."""
    rows = some_rows(len(surrogate.X), SAMPLED, surrogate.device)
    grid, seen = surrogate.grid, surrogate.observed.take(rows)
    p = grid.levels
    means, variances = (part[rows] for part in surrogate.model.held_out())
    factor, added = surrogate.widening(surrogate.X[rows], held_out=True)
    new_runs = surrogate.new_run_curves(means, variances * factor)
    variances = variances * factor + added
    dense = surrogate.curves(means)
    predicted = grid.dense.at(dense, p)
    rounding = 1e-14 * float(seen.curves.abs().max()) + 1e-150
    own = surrogate.own_variance(means, variances, torch.diag(torch.ones_like(p)))
    common = surrogate.shared_amplitude(means).square() * p * (1 - p)

    error = _error(surrogate.grid, seen, predicted, own, common, rounding)
    band = own + common + rounding**2
    if surrogate.independent:
        score = _rank_scores(surrogate, seen, dense, band)
    else:
        score = (seen.curves - predicted).abs() / (band + seen.variance).sqrt()
    covered = [
        float(((score <= surrogate.multiplier(nominal)).double() @ grid.weights).mean())
        for nominal in _NOMINAL
    ]
    coverage = covered[_NOMINAL.index(0.95)]
    weight = seen.counts.nan_to_num(posinf=1.0)
    inside = _central_shares(surrogate, seen, new_runs)
    draw_coverage = float(inside @ weight / weight.sum())
    trusted, verdict = _verdict(error, coverage, draw_coverage, weight)
    if trusted and surrogate.independent and not surrogate.pairing and too_quiet(surrogate):
        trusted, verdict = False, _CORRELATED
    if trusted and surrogate.support.atoms and weight.mean() < _FEWEST_FOR_ATOM:
        trusted, verdict = False, _ATOM_UNTOLD
    if trusted and _has_jump(grid, seen, predicted):
        trusted, verdict = False, _JUMP
    return Validation(
        error=error,
        coverage=coverage,
        draw_coverage=draw_coverage,
        repaired=float((~is_monotone(surrogate.raw_curves(means))).double().mean()),
        trusted=trusted,
        verdict=verdict,
        levels=p.cpu().numpy().copy(),
        observed=surrogate.real(seen.curves).cpu().numpy().copy(),
        predicted=surrogate.real(predicted).cpu().numpy(),
        calibration=np.column_stack([_NOMINAL, covered]),
    )


def _error(
    grid: LevelGrid, seen: Observed, predicted: Tensor, own: Tensor, common: Tensor, rounding: float
) -> float:
    """The squared error against the true curves, over their variance."""
    weights = grid.edges.clamp(_TRIM, 1 - _TRIM).diff() / (1 - 2 * _TRIM)
    shifted = seen.curves - seen.curves[0, len(weights) // 2]
    total = float(((shifted - (shifted @ weights).mean()).square() @ weights).mean())
    if total <= rounding**2:
        return 0.0
    # An input with few draws has little to say beside one with many.
    counts = seen.counts.clamp(max=_FULL_VOICE)
    share = counts / counts.sum()
    excess = ((seen.curves - predicted).square() - seen.variance) @ weights
    measured, noise, expected, shared = (
        float(share @ part)
        for part in (excess, seen.variance @ weights, own @ weights, common @ weights)
    )
    # With few draws the excess is mostly chance and the error of the noise taken out, which one
    # draw per input cannot tell from the miss itself. The model's own estimate is the steadier,
    # and stands unless the left-out data contradict it.
    doubt = noise * (_NOISE_DOUBT + 1 / float(counts.mean()))
    chance = 2 * float((share * (excess - measured)).norm()) + doubt
    if measured < noise + doubt:
        measured = min(max(expected, measured - chance), abs(measured) + chance)
    return (measured + shared) / total


def _rank_scores(surrogate: Surrogate, seen: Observed, dense: Tensor, band: Tensor) -> Tensor:
    """(n, L) how far each left-out draw is from its prediction, in standard deviations.

    The a-th smallest of N draws lies at a level that is Beta(a, N + 1 - a), whatever their law.
    That gives its score t under the noise alone, and 1 / score² = 1 / t² + band / miss².
    """
    grid = surrogate.grid
    counts = seen.counts[:, None]
    a = (grid.levels * counts).floor().minimum(counts - 1) + 1
    median = grid.dense.at(dense, (a - 1 / 3) / (counts + 1 / 3))
    cell = surrogate.support.step / 2
    draws = median.clamp(*(surrogate.warp.forward(seen.steps + side * cell) for side in (-1, 1)))
    above = draws > median
    level = cdf(dense, grid.dense, draws, strict=True).where(above, cdf(dense, grid.dense, draws))
    chance = betainc(*(part.cpu().numpy() for part in (a, counts + 1 - a, level)))
    t = ndtri(dense.new_tensor(chance))
    return (t**-2 + band / (draws - median).square()).rsqrt()


def _central_shares(surrogate: Surrogate, seen: Observed, new_runs: Tensor) -> Tensor:
    """(n,) the share of each input's draws in the central 90% of its curve for new runs."""
    grid = surrogate.grid
    ends = surrogate.settle(grid.dense.at(new_runs, new_runs.new_tensor([0.05, 0.95])))
    slack = 1e-12 * ends.abs().amax(1, keepdim=True) + surrogate.rounds * surrogate.support.step / 2
    low, high = ends[:, :1] - slack, ends[:, 1:] + slack
    counted = ((seen.steps >= low) & (seen.steps <= high)).double() @ grid.weights
    read = (cdf(seen.steps, grid, high) - cdf(seen.steps, grid, low, strict=True))[:, 0]
    # The grid holds every one of a few draws; of many, it holds a curve to read the share off.
    return torch.where(seen.counts * grid.weights.max() <= 1, counted, read)


def _has_jump(grid: LevelGrid, seen: Observed, predicted: Tensor) -> bool:
    """Whether the held-out misses, each over its own deviation, are too large or too uneven."""
    weights = grid.weights
    surprise, share = seen.surprises.T
    if (
        not share.any() or share.median() < 0.25
    ):  # noise hides a jump, and has heavy tails of its own
        return False
    ordered, order = surprise.clamp(min=1e-12).sort(descending=True)
    n, miss = len(ordered), ((seen.curves - predicted) @ weights).abs()[order]
    deviation = ((seen.curves - (seen.curves @ weights).mean()).square() @ weights).mean().sqrt()
    # Student's law with two degrees of freedom against the normal, each with its likeliest scale.
    scales = ordered.mean() * torch.logspace(-3, 0, 25, dtype=miss.dtype, device=miss.device)
    heavy = -(1.5 * (ordered / (2 * scales[:, None])).log1p().sum(1) + n * (8 * scales).log() / 2)
    normal = -n * (2 * torch.pi * torch.e * ordered.mean()).log() / 2
    material = ((ordered > 4) & (miss > _MATERIAL * deviation)).any()
    too_large = chdtrc(n, float(ordered.sum())) < _CHANCE
    return bool(material and (too_large or heavy.max() - normal > _UNEVEN))


def _verdict(error: float, coverage: float, draws: float, counts: Tensor) -> tuple[bool, str]:
    if len(counts) < _FEWEST_INPUTS:
        return False, f"Do not trust this emulator yet: {len(counts)} inputs are too few to tell."
    if error > FAIR_ERROR:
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
