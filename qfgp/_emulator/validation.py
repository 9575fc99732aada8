"""`validate`: the figures of leave-one-input-out cross-validation, and the verdict on them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import chdtrc
from torch import Tensor

from qfgp._emulator.cautions import too_quiet
from qfgp._laws.accuracy import Accuracy
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.held_out import HeldOut, Misfit
from qfgp._laws.law import Law
from qfgp._quantiles.distribution import is_monotone
from qfgp._spaces.inputs import params_of, shown

_GOOD_ERROR, FAIR_ERROR = 0.01, 0.05
_GOOD_COVERAGE = 0.85
_DRAW_SLACK = 0.07  # how far the share of draws in the central 90% may be off, beyond chance
_FEWEST_INPUTS = 8
_FALSE_ALARM = 0.01  # of the test of shape
_WRONG_SHAPE = 0.05  # root mean square error of the predicted probabilities in a region
_CLEAR_LEAD = 2.5  # standard errors by which the nearest neighbours must score better
_MATERIAL = 0.15  # of the output's standard deviation: a smaller miss is no jump
_CHANCE = 0.05  # below which the misses together are too large for their bands
_UNEVEN = 3.0  # log likelihood ratio by which the misses must be of two sizes, not of one
_NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
ALL_RUN = (
    "Every possible input has been run. The emulator predicts a left-out one poorly, as it must if "
    "they have little in common, so rely on each input's own runs, and add to those if needed."
)
_CORRELATED = (
    "Trust this emulator with caution: its inputs seem to share their random numbers, an error "
    "that neither its bands nor these figures show. Fit it with shared_seed=True."
)
_JUMP = (
    "Trust this emulator with caution: it is close at most inputs, but misses a few by far more "
    "than its bands allow, as at a jump. Confirm any decision by simulating there."
)
_BEATEN = (
    "Do not trust this emulator yet: the pooled draws of the nearest inputs predict left-out runs "
    "clearly better than it does."
)


@dataclass(frozen=True, eq=False)
class Validation:
    """How well each input is predicted from the others; `print` it for the verdict.

    Attributes:
        error: Mean squared error of the quantile functions over the output's variance. They are
            averaged over each fifth of the levels from 0.005 to 0.995, and the Monte Carlo noise
            of the left-out draws is taken out. 0 is perfect, 0.01 is good. With very few draws per
            input it is the model's own estimate, unless the left-out draws contradict that. It is
            taken on the scale of the fit, so an output that spans decades is judged by its
            relative errors.
        coverage: Share of the left-out quantiles inside their 95% band, widened by their noise.
            With one draw per input, that is the share of draws in their predicted central 95%.
        draw_coverage: Share of the left-out draws inside `predictive`'s central 90%.
        repaired: Share of the predictions that decreased somewhere and were rearranged.
        trusted: Whether error, coverage and shape are good enough to act on.
        verdict: The same in plain words, with the region in which the fit is weakest, if any is.
        levels: (L,) the levels of the next two.
        observed: (n, L) each input's quantile function, without the bias that few draws have.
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
    _assumed: str = field(default="", repr=False)  # the bounds that the user did not give

    def to_dict(self) -> dict[str, Any]:
        """The figures and the verdict, ready for JSON."""
        names = ("error", "coverage", "draw_coverage", "repaired", "trusted", "verdict")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        assumed = (
            f"\nThe fit assumes that the output is {self._assumed}. Pass bounds= if it is not."
        )
        return (
            f"{self.verdict}\nLeaving out each of {len(self.observed)} inputs in turn: the squared "
            f"error is {100 * self.error:.2g}% of the output's variance, the 95% bands cover "
            f"{self.coverage:.0%}, and {self.draw_coverage:.0%} of the draws fall in the "
            f"predicted central 90%.{assumed if self._assumed else ''}"
        )

    __repr__ = __str__


def validate(law: Law, assumed: str = "") -> Validation:
    """Predict every input, or a sample of very many, from the others, without refitting."""
    held_out, repaired = HeldOut(law), 0.0
    accuracy = Accuracy(held_out)
    error, covered = accuracy.error(), accuracy.coverage(_NOMINAL)
    coverage, draw_coverage = covered[_NOMINAL.index(0.95)], accuracy.draw_coverage()
    trusted, verdict = _verdict(error, coverage, draw_coverage, held_out.counts)
    if trusted and law.independent and not law.pairing and too_quiet(held_out):
        trusted, verdict = False, _CORRELATED
    if isinstance(law, CurveLaw):
        repaired = float((~is_monotone(law.raw_curves(held_out.means))).double().mean())
        if trusted and _has_jump(law.residuals[held_out.rows], accuracy):
            trusted, verdict = False, _JUMP
    if law.independent and not law.noiseless and len(law.X) >= _FEWEST_INPUTS:
        trusted, verdict = _with_shape(held_out, trusted, verdict)
    inputs = law.encoding.inputs
    if not trusted and len(law.observed.all_counts) == math.prod(len(one.codes) for one in inputs):
        verdict = ALL_RUN
    return Validation(
        error=error,
        coverage=coverage,
        draw_coverage=draw_coverage,
        repaired=repaired,
        trusted=trusted,
        verdict=verdict,
        levels=law.grid.levels.cpu().numpy().copy(),
        observed=law.real(accuracy.observed).cpu().numpy(),
        predicted=law.real(accuracy.predicted).cpu().numpy(),
        calibration=np.column_stack([_NOMINAL, covered]),
        _assumed=assumed,
    )


def _verdict(error: float, coverage: float, draws: float, counts: Tensor) -> tuple[bool, str]:
    if len(counts) < _FEWEST_INPUTS:
        return False, f"Do not trust this emulator yet: {len(counts)} inputs are too few to tell."
    if error > FAIR_ERROR:
        return False, (
            "Do not trust this emulator yet: it predicts left-out inputs poorly. Simulate at more "
            "inputs, or with more draws at each."
        )
    total = float(counts.nan_to_num(posinf=1.0).sum())
    if coverage < _GOOD_COVERAGE or draws < 0.9 - _DRAW_SLACK - 0.6 / total**0.5:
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


def _with_shape(held_out: HeldOut, trusted: bool, verdict: str) -> tuple[bool, str]:
    """The verdict, given also the tests of shape and the score of a simpler model."""
    wrong = [m for m in held_out.misfits() if m.chance < _FALSE_ALARM and m.size > _WRONG_SHAPE]
    if trusted and held_out.lead_of_neighbours() > _CLEAR_LEAD:
        trusted, verdict = False, _BEATEN + ("" if wrong else " Simulate at more inputs.")
    if not wrong:
        return trusted, verdict
    worst = max(wrong, key=lambda one: one.size)
    lead = "Trust this emulator with caution: its" if trusted else f"{verdict} Its"
    advice = "Simulate more runs" + ("" if worst.column is None else " there")
    if held_out.law.interpolates:
        advice = "Use method='auto', which can follow regimes"
    return False, (
        f"{lead} distribution has the wrong shape {_region(held_out, worst)}: {worst.share:.0%} of "
        f"the left-out runs fall below the predicted {worst.level:.0%} quantile. {advice}, and "
        "check against the simulator any figure that a decision rests on."
    )


def _region(held_out: HeldOut, misfit: Misfit) -> str:
    law, j = held_out.law, misfit.column
    if j is None:
        return "throughout"
    if j < 0:
        low, high = law.real(held_out.latent_means[misfit.rows]).aminmax()
        return f"where the output is typically {float(low):.3g} to {float(high):.3g}"
    one, ends = law.encoding.inputs[j], law.X[held_out.rows][misfit.rows, j].aminmax()
    first, last = (shown(params_of([one], [float(end)])[one.name], 3) for end in ends)
    return f"where {one.name} is {first}" + ("" if first == last else f" to {last}")


def _has_jump(residuals: Tensor, accuracy: Accuracy) -> bool:
    """Whether the studentised residuals are too large, or too uneven."""
    (squares, share), seen, weights = residuals.T, accuracy.observed, accuracy.law.grid.weights
    if share.median() < 0.25:  # noise hides a jump, and has heavy tails of its own
        return False
    squares, n = squares.clamp(min=1e-12), len(squares)
    miss = ((seen - accuracy.predicted) @ weights).abs()
    if (law := accuracy.law).pairing is not None:  # without the luck that other inputs have shown
        miss = ((law.functions @ weights) @ law.model.solver.misses).abs()[accuracy.held_out.rows]
    deviation = ((seen - (seen @ weights).mean()).square() @ weights).mean().sqrt()
    # Student's law with two degrees of freedom against the normal, each with its likeliest scale.
    scales = squares.mean() * torch.logspace(-3, 0, 25, dtype=miss.dtype, device=miss.device)
    heavy = -(1.5 * (squares / (2 * scales[:, None])).log1p().sum(1) + n * (8 * scales).log() / 2)
    normal = -n * (2 * torch.pi * torch.e * squares.mean()).log() / 2
    material = ((squares > 4) & (miss > _MATERIAL * deviation)).any()
    too_large = chdtrc(n, float(squares.sum())) < _CHANCE
    return bool(material and (too_large or heavy.max() - normal > _UNEVEN))
