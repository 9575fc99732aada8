"""Quantile function expected improvement (Browne et al., section 4.2)."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qfgp._acquisition import pointwise
from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.batch import log_batch_improvement
from qfgp._acquisition.improvement import log_expected_improvement, log_improvement_bound
from qfgp._base.errors import InputError
from qfgp._emulator.emulator import QuantileEmulator, outputs_of
from qfgp._goals.goal import Goal
from qfgp._goals.objectives import (
    Constraint,
    LinearObjective,
    Objective,
    Quantile,
    Term,
    weights_of,
)
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._laws.pairing import SeedGroup
from qfgp._laws.pending import knowing
from qfgp._quantiles.warp import Warp
from qfgp._tensors.arrays import as_number
from qfgp._tensors.runtime import outside_inference


def _linear_form(law: CurveLaw, objective: LinearObjective, term: Term) -> tuple[Tensor, Tensor]:
    """Weights (L,) and a constant that give the objective from a latent curve.

    A mean or a CVaR of a warped output is not linear. It is linearised at the input that matters
    most: the best so far, or for a constraint the nearest to its limit.
    """
    grid = law.grid
    if not law.warp or isinstance(objective, Quantile):
        return weights_of(objective, grid), grid.levels.new_zeros(())
    means = law.model.fitted()
    found, gradient = law.linearise(objective, law.mixture(means))
    values, gradients = found[:, 0], gradient.by_curve[:, 0]
    row = ((values - term.limit).abs() if term.margin else -term.sign * values).argmin()
    weights = gradients[row, 0] @ grid.matrix(grid.dense.levels)
    return weights, values[row] - weights @ law.raw_curves(means[row])


def _is_linear(law: Law, objective: Objective, steer: bool) -> bool:
    """Whether one set of weights on the coefficients serves an objective at every input."""
    if not isinstance(law, CurveLaw):
        return False
    plain = not (law.warp or law.support.step or law.support.atoms)
    return plain or steer or law.interpolates or isinstance(objective, Quantile)


class LinearAcquisition(Acquisition):
    """An acquisition over objectives that are linear in the curve, so that the scan can bound it.

    With w an objective's weights over the levels, its posterior is normal with the mean
    w · centre + Σ (w · R_j) ψ_j(x) and the variance Σ (w · R_j)² MSE_j(x).

    A mixture's statistics have no such weights, and nor has the mean of a transformed output. The
    acquisition is then not `exact`: it linearises at each point, and the scan cannot bound it.
    """

    @outside_inference
    def __init__(self, outputs: Outputs, goal: Goal) -> None:
        super().__init__(outputs, goal)
        terms, blocks = self.terms, []
        self.offsets = torch.zeros(len(terms), dtype=torch.float64, device=self.device)
        self.exact = all(
            _is_linear(self.fitted.of(one.objective.of), one.objective, outputs.steer)
            for one in terms
        )
        for name, own in self.fitted.by_output(terms).items():
            law = self.fitted[name]
            blocks.append(self.offsets.new_zeros(law.model.num_outputs, len(terms)))
            for i in own:
                term = law.latent(terms[i])
                if not isinstance(term.objective, LinearObjective) or len(goal.objectives) > 1:
                    raise InputError(
                        f"objective is {goal.terms[i].objective!r}; expected one Quantile, Mean or "
                        "CVaR, which have a Gaussian posterior. Study optimises a probability, or "
                        "several objectives."
                    )
                if not self.exact or not isinstance(law, CurveLaw):
                    continue
                weights, constant = _linear_form(law, term.objective, term)
                blocks[-1][:, i] = term.sign * law.basis.functions @ weights
                self.offsets[i] = term.sign * (weights @ law.basis.centre + constant - term.limit)
        self._sizes = [len(block) for block in blocks]
        self.loadings = torch.cat(blocks)  # (all outputs' k, o)

    def parts(self, outputs: Outputs | None = None) -> Iterator[tuple[Law, Tensor]]:
        """Each output's law, and the (k, o) weights of its coefficients in the terms."""
        laws = (self.outputs if outputs is None else outputs).values()
        return zip(laws, self.loadings.split(self._sizes), strict=True)

    def means(self, coefficients: Callable[[Any], Tensor]) -> Tensor:
        """(m, o) means of the goal's terms, from each fitted output's coefficients (m, k)."""
        return self.offsets + sum(coefficients(one) @ own for one, own in self.parts(self.fitted))

    def predicted(self, X: Tensor) -> Tensor:
        """(m, o) the terms at points (m, d), at the coefficients' means."""
        if self.exact:
            return self.means(lambda law: law.model.mean(X))
        return pointwise.values(self.fitted, self.terms, X)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means (m, q, o) of the terms at points (m, q, d), and covariances (m, o, q, q)."""
        if not self.exact:
            return pointwise.joint(self.outputs, self.terms, X)
        mean, covariance = self.offsets, self.offsets.new_zeros(())
        for law, own in self.parts():
            posterior = law.model.posterior(X)
            mean = mean + posterior.mean.double() @ own
            covariance = covariance + posterior.by_output.double().movedim(1, -1) @ own.square()
        return mean, covariance.movedim(-1, 1)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances (m, o) of the terms at points (m, d)."""
        mean, covariance = self.joint(X[:, None])
        return mean[:, 0], covariance[:, :, 0, 0]

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(...,) the score, from the terms' moments (..., o). Here, the predicted objective."""
        return mean[..., 0]

    def bound(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(m,) no less than `value` at this mean and any smaller variance."""
        return self.value(mean, variance)

    def score(self, X: Tensor) -> Tensor:
        return self.predicted(X.flatten(0, 1))[:, 0].view(X.shape[:2]).amax(1)


class Utility(LinearAcquisition):
    """`Goal.utility`: the predicted objective, less what the risk of breaking a constraint costs.

    The variances (o,) in `noise` are added to the terms' own.
    """

    def __init__(self, outputs: Outputs, goal: Goal, floor: Tensor, noise: Tensor) -> None:
        super().__init__(outputs, goal)
        self.floor, self.noise = floor, noise

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.goal.utility(mean, variance + self.noise, self.floor)

    def bound(self, mean: Tensor, variance: Tensor) -> Tensor:
        met = mean[..., 1:].where(mean[..., 1:] < 0, torch.inf)
        return self.value(torch.cat([mean[..., :1], met], -1), variance)

    def score(self, X: Tensor) -> Tensor:
        return self.value(*self.moments(X[:, 0]))


class QFEI(LinearAcquisition):
    """The logarithm of the quantile function expected improvement; also of a mean or a CVaR.

    A BoTorch acquisition over `batch × q × d` inputs in the user's units, with categories by their
    codes. A batch of q points is worth the best of their improvements.

    Args:
        emulator: A fitted `QuantileEmulator`.
        objective: `Quantile`, `Mean` or `CVaR`.
        best_f: The value to improve on. By default, the best predicted at a feasible training
            input; if none is feasible, the score is the log probability of feasibility alone.
        direction: "maximize" or "minimize".
        constraints: The improvement is weighted by the probability that these hold.

    Examples:
        >>> import qfgp, torch
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> scores = qfgp.QFEI(em, qfgp.Quantile(0.5))(torch.tensor([[[0.5]], [[2.5]]]))
        >>> int(scores.argmax())
        1
    """

    @outside_inference
    def __init__(
        self,
        emulator: QuantileEmulator,
        objective: Objective,
        best_f: float | Tensor | None = None,
        *,
        direction: str = "maximize",
        constraints: Sequence[Constraint] = (),
    ) -> None:
        super().__init__(outputs_of(emulator), Goal.create(objective, direction, constraints))
        self.best: Tensor | None  # signed, so that more is better
        if best_f is None:
            self.best = self.goal.incumbent(self.predicted(self.fitted.main.model.X))
        else:
            best = self.offsets.new_full((), as_number("best_f", best_f))
            self.best = self.terms[0].sign * self._warp.forward(best)
        self._expected: Tensor | None = None  # the best that a pending run is expected to reach

    @property
    def _warp(self) -> Warp:
        """From the objective's own units to those of the first term."""
        objective = self.terms[0].objective
        return self.fitted.of(objective.of).warp if isinstance(objective, Quantile) else Warp()

    @outside_inference
    def expect(
        self, X: Tensor | None, counts: Tensor | None = None, seed_group: SeedGroup | None = None
    ) -> None:
        super().expect(X, counts, seed_group)
        self._expected = None
        if self.X_pending is not None:
            self._expected = self.goal.incumbent(self.predicted(self.X_pending))

    @property
    def incumbent(self) -> Tensor | None:
        """`best`, or what a pending run is expected to reach if that is more."""
        if self.best is None or self._expected is None:
            return self.best
        return self._expected.maximum(self.best)

    def _gain(self, formula: Callable[..., Tensor], mean: Tensor, variance: Tensor) -> Tensor:
        if (incumbent := self.incumbent) is None:
            return torch.zeros_like(mean[..., 0])
        return formula(mean[..., 0] - incumbent, variance[..., 0]) + self.log_slope

    @property
    def log_slope(self) -> Tensor | float:
        """From the first term's units to the objective's own, as they are at the incumbent."""
        if not (warp := self._warp) or (incumbent := self.incumbent) is None:
            return 0.0
        return replace(warp, gaps=()).slope(self.terms[0].sign * incumbent).log()

    @outside_inference
    def anchored(self, X: Tensor) -> "QFEI":
        """The same, with the objective at X (1, d) taken as known, but not the constraints."""
        parts = []
        for law, own in self.parts():
            objective = torch.cat([own[:, :1], 0 * own[:, 1:]], 1)
            if objective.any():
                parts.append((knowing(law, X), objective))
            if (own - objective).any() or not objective.any():
                parts.append((law, own - objective))
        twin = copy(self)
        twin.outputs = Outputs({str(i): law for i, (law, _) in enumerate(parts)})
        twin._sizes, twin.loadings = (
            [len(own) for _, own in parts],
            torch.cat([own for _, own in parts]),
        )
        return twin

    def value(self, mean: Tensor, variance: Tensor) -> Tensor:
        gain = self._gain(log_expected_improvement, mean, variance)
        return gain + self.goal.log_feasible(mean, variance)

    def bound(self, mean: Tensor, variance: Tensor) -> Tensor:
        # More variance helps a margin that is missed, and harms one that is met.
        hopeful = self.goal.log_feasible(mean.where(mean < 0, torch.inf), variance)
        return self._gain(log_improvement_bound, mean, variance) + hopeful

    def score(self, X: Tensor) -> Tensor:
        mean, covariance = self.joint(X)
        each = self.value(mean, covariance.diagonal(dim1=2, dim2=3).mT)
        if X.shape[1] == 1:
            return each[:, 0]
        if (incumbent := self.incumbent) is None:
            return log_batch_improvement(each, mean.mT[:, 1:], covariance[:, 1:], gains=False)
        margins = torch.cat([mean[..., :1] - incumbent, mean[..., 1:]], -1)
        return log_batch_improvement(each, margins.mT, covariance, gains=True)
