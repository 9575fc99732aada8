"""Predictions at many points, by an emulator or by a study's, with any environment mixed in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from qfgp._draws.calls import formula_of
from qfgp._draws.formula import NAMELESS
from qfgp._emulator.cautions import check_range
from qfgp._emulator.emulator import QuantileEmulator, outputs_of
from qfgp._goals.objectives import Objective, Probability, Quantile, Term
from qfgp._laws.integration import integrating
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior, posterior
from qfgp._laws.series import statistic_of
from qfgp._results.figures import AT_ONCE, SCENARIOS, Figure, differences
from qfgp._results.result import Result, basis_of
from qfgp._spaces.inputs import Input
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference


@dataclass(frozen=True, eq=False)
class Predictions:
    """With a `confidence`, each estimate is followed by the two ends of its interval.

    `predictive` ones describe a new run, and so include the emulator's own doubt.
    """

    subject: QuantileEmulator | Result
    predictive: bool
    confidence: float | None

    @property
    def _emulator(self) -> QuantileEmulator:
        return self.subject.emulator if isinstance(self.subject, Result) else self.subject

    @property
    def _laws(self) -> Outputs:
        subject = self.subject
        return (
            basis_of(subject).figures.laws if isinstance(subject, Result) else outputs_of(subject)
        )

    @property
    def inputs(self) -> tuple[Input, ...]:
        """Those of a point, which leave out any environment's."""
        every = self._laws.encoding.inputs
        return every[: len(every) - len(self._laws.environment.names)]

    @property
    def outputs(self) -> dict[str, str | None]:
        """What the user calls each output, and the `of` that names it."""
        names: dict[str, str | None] = {name: name for name in self._emulator.output_names}
        return names or {self._emulator.output_name or "output": None}

    def derived(self, text: str) -> bool:
        """Whether the text is a formula of the outputs. `InputError` if it is a wrong one."""
        runs = self._laws.dataset.outputs if self._laws.dataset else self._laws.names
        return formula_of(self._with_name(text), runs) is not None

    def _with_name(self, text: str) -> str:
        """A formula, with the word that formulas have for an output that was named afterwards."""
        title = self._emulator.output_name
        if self._emulator.output_names or not title:
            return text
        return re.sub(rf"(?<!\w){re.escape(title)}(?!\w|\()", NAMELESS, text)

    def formula(self, text: str) -> str:
        """The `of` that names a derived output."""
        return self._laws.name_of(self._with_name(text))

    def steps(self, of: str | None) -> np.ndarray | None:
        """The index of an output that is a series."""
        name = self._laws.name_of(of)
        return (
            self._laws.series_forecast(name).observed.index if self._laws.is_series(name) else None
        )

    @within_means
    @outside_inference
    def over_steps(self, of: str | None, X: np.ndarray, asked: Sequence[Objective]) -> np.ndarray:
        """(m, T, objectives, 1 or 3) those of a series, whose runs include the emulator's doubt."""
        points = torch.tensor(X, device=self._laws.device)
        check_range(self._laws, points)
        forecast = self._laws.series_forecast(self._laws.name_of(of))

        def statistic(runs: Tensor) -> Tensor:
            return torch.cat([statistic_of(one)(runs) for one in asked], 2)

        if self.confidence is None:
            return forecast.figures(points, statistic)[..., None].cpu().numpy()
        found = forecast.intervals(points, statistic, self.confidence).unbind(3)
        each = [forecast.possible(own, one) for own, one in zip(found, asked, strict=True)]
        return torch.stack(each, 3).movedim(0, -1).cpu().numpy()

    def of(self, objective: Objective, X: np.ndarray) -> np.ndarray:
        """(m, 1 or 3) an objective. Under an environment each point has scenarios of its own."""
        points = torch.tensor(X, device=self._laws.device)
        check_range(self._laws, points)
        size = 1 if self._laws.environment.names else AT_ONCE if self.confidence else len(X)
        return np.vstack([self._of(objective, part) for part in points.split(size)])

    def compared(self, objective: Objective, pair: np.ndarray) -> list[Figure]:
        """The 95% figures that `of` gives at two points (2, d), and the first less the second."""
        X = torch.tensor(pair, device=self._laws.device)
        found = posterior(self._laws.forecast(objective.of), objective, X)
        if self._laws.environment.names:  # which leaves `found` to tell only their correlation
            rows = replace(self, confidence=0.95).of(objective, pair)
            found = Posterior.of(torch.from_numpy(rows), found.mean, found.covariance)
        return [*map(Figure, found.values, found.intervals), differences(found)[1]]

    def _of(self, objective: Objective, X: Tensor) -> np.ndarray:
        laws = integrating(self._laws, X, [Term(objective)], SCENARIOS)
        forecast = laws.forecast(objective.of, self.predictive)
        if self.confidence is None:
            return forecast.values(objective, X).cpu().numpy()[:, None]
        found = posterior(forecast, objective, X, self.confidence)
        return np.c_[found.values, found.intervals]

    def quantiles(self, of: str | None, X: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """(m, P, 1 or 3)"""
        if self._laws.environment.names:
            return np.stack([self.of(Quantile(p, of=of), X) for p in levels], 1)
        own = self._emulator if of is None else self._emulator[of]
        found = [(own.predictive if self.predictive else own).quantile(X, levels)]
        if self.confidence:
            found += own.interval(X, levels, confidence=self.confidence)
        return np.stack(found, 2)

    def at_most(self, of: str | None, X: np.ndarray, values: Sequence[float]) -> np.ndarray:
        """(m, T) the probability that the output is at most each value."""
        if self._laws.environment.names:
            return 1 - np.hstack([self.of(Probability(above=y, of=of), X)[:, :1] for y in values])
        own = self._emulator if of is None else self._emulator[of]
        return np.asarray((own.predictive if self.predictive else own).cdf(X, values))
