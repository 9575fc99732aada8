"""The questions that a fitted emulator answers, with their checks and conversions."""

import zlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._base.types import Numbers, Points
from qfgp._draws.calls import underived
from qfgp._emulator import cautions
from qfgp._emulator.applicability import Applicability, is_vague, vague_words
from qfgp._emulator.scikit import as_scored, not_fitted
from qfgp._emulator.series import SeriesQuestions, sample_together
from qfgp._goals.goal import as_constraints
from qfgp._goals.objectives import (
    Constraint,
    Mean,
    Objective,
    Quantile,
    check_objective,
    margins_of,
)
from qfgp._laws.feasibility import feasibility
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import bands
from qfgp._laws.series import at_most, deviation, statistic_of
from qfgp._spaces.points import read_points
from qfgp._tensors.arrays import Array, as_count, as_levels, as_probability, as_vector, like
from qfgp._tensors.resources import chunk_rows, within_means
from qfgp._tensors.runtime import outside_inference


class _Questions:
    """Predictions at points X: an array, a tensor, nested lists or a data frame, shaped (m, d),
    or dicts from the inputs' names to their values.

    A tensor gives tensors on its own device, and anything else gives NumPy arrays. Points are
    taken in chunks, so memory is that of the answer.

    For a series, an axis of its T steps follows that of the points, as in (m, T, P).
    """

    _state: Outputs | None = None
    _doubt = False  # whether the distributions include the emulator's own error
    _named = False  # whether the inputs came with names

    @property
    def _outputs(self) -> Outputs:
        if self._state is None:
            raise not_fitted()
        return self._state

    @property
    def _name(self) -> str:
        if len(names := underived(self._outputs.names)) > 1:
            raise InputError(
                f"This emulator has the outputs {', '.join(map(repr, names))}. Pick one first, as "
                f"in emulator[{names[0]!r}]."
            )
        return names[0]

    @property
    def _forecast(self) -> Forecast:
        return self._outputs.forecast(self._name, self._doubt)

    @property
    def _series(self) -> SeriesQuestions | None:
        return self._series_named(self._name)

    def _series_named(self, name: str) -> SeriesQuestions | None:
        if not self._outputs.is_series(name):
            return None
        return SeriesQuestions(self._outputs.series_forecast(name), self._points)

    def _points(self, X: Points) -> Tensor:
        outputs = self._outputs
        points = read_points(X, outputs.encoding.inputs, outputs.device, by_name=self._named)
        cautions.check_range(outputs, points)
        return points

    @property
    def _law(self) -> Law:
        return self._forecast.law

    @property
    def _device(self) -> torch.device:
        return self._outputs.device

    @within_means
    @outside_inference
    def _over(
        self, X: Points, answer: Callable[[Tensor], Tensor], width: int = 0, law: Law | None = None
    ) -> Array:
        """Apply `answer`, which needs `width` numbers per point and part, in chunks."""
        points, law = self._points(X), self._outputs.main if law is None else law
        width = law.parts_count * (width + len(law.grid.dense)) + len(law.observed.counts)
        rows = 2 * chunk_rows(law.device, width)
        first = answer(points[:rows])
        result = first.new_empty(len(points), *first.shape[1:])
        result[:rows] = first
        for start in range(rows, len(points), rows):
            result[start : start + rows] = answer(points[start : start + rows])
        return like(result, X)

    def _levels(self, levels: Numbers) -> tuple[Tensor, bool]:
        p, scalar = as_levels("levels", levels, self._device)
        cautions.check_levels(self._law, p)
        return p, scalar

    def quantile(self, X: Points, levels: Numbers) -> Array:
        """The output's quantiles, which never decrease with the level.

        Returns:
            Shape (m, len(levels)), or (m,) for one level.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.quantile([0.5, 1.5], [0.25, 0.5, 0.75]).shape
            (2, 3)
        """
        if series := self._series:
            return series.quantile(X, levels)
        p, scalar = self._levels(levels)
        result = self._over(X, lambda points: self._forecast.quantiles(points, p), len(p))
        return result[:, 0] if scalar else result

    def predict(self, X: Points) -> Array:
        """The output's median.

        Returns:
            Shape (m,).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.predict([0.5, 1.5]).round()
            array([3., 8.])
        """
        return as_scored(self.quantile(X, 0.5))

    def cdf(self, X: Points, y: Numbers) -> Array:
        """P(output ≤ y).

        Returns:
            Shape (m, len(y)), or (m,) for one threshold.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.cdf([0.5, 1.5], 5.5).round()
            array([1., 0.])
        """
        values, scalar = as_vector("y", y, self._device)
        if series := self._series:
            return series.figures(X, at_most(values), scalar)
        result = self._over(X, lambda x: self._forecast.below(x, values, False), len(values))
        return result[:, 0] if scalar else result

    def pdf(self, X: Points, y: Numbers) -> Array:
        """The density at y, which is infinite on an atom.

        For an integer output, or one on any other lattice, it is the probability of each value.

        Returns:
            Shape (m, len(y)), or (m,) for one value.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.pdf([0.5], [2.5, 3.0, 3.5]).shape
            (1, 3)
        """
        values, scalar = as_vector("y", y, self._device)
        result = self._over(X, lambda points: self._forecast.density(points, values), len(values))
        return result[:, 0] if scalar else result

    def mean(self, X: Points) -> Array:
        """The output's mean.

        Returns:
            Shape (m,).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.mean([0.5, 1.5]).round()
            array([3., 8.])
        """
        return self.evaluate(X, Mean(of=self._name or None))

    def std(self, X: Points) -> Array:
        """The output's standard deviation.

        Returns:
            Shape (m,).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.std([0.5, 1.5]).shape
            (2,)
        """
        if series := self._series:
            return series.figures(X, deviation)
        return self._over(X, self._forecast.deviation)

    @within_means
    def sample(self, X: Points, n: int, seed: int = 0) -> Array | dict[str, Array]:
        """n new runs at each point, which follow from the `seed`. The global generator is not used.

        Several outputs are drawn together, with their dependence: the i-th draws of all belong to
        one run. Those that are single numbers are then a stratified sample of their own laws.

        Returns:
            Shape (m, n), or (m, n, T) for a series. For several outputs, a dict of those by name.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.sample([0.5, 1.5], 100, seed=1).shape
            (2, 100)
        """
        count, seed = as_count("n", n), as_count("seed", seed, 0)
        if len(underived(self._outputs.names)) > 1:
            found = sample_together(self._outputs, self._points(X), count, seed, self._doubt)
            return {name: like(own, X) for name, own in found.items()}
        if series := self._series:
            return series.sample(X, count, seed)
        forecast, own = self._forecast, seed + zlib.crc32(self._name.encode())
        generator = torch.Generator().manual_seed(own % 2**64)

        def answer(points: Tensor) -> Tensor:
            p = torch.rand(len(points), count, dtype=torch.float64, generator=generator)
            return forecast.sample(points, p.to(points.device))

        return self._over(X, answer, count)

    def evaluate(self, X: Points, objective: Objective) -> Array:
        """Any objective at each point.

        Returns:
            Shape (m,).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.evaluate([0.5, 1.5], qfgp.Probability(above=5.5)).round()
            array([0., 1.])
        """
        name = self._outputs.name_of(check_objective("objective", objective).of)
        if series := self._series_named(name):
            return series.figures(X, statistic_of(objective))
        forecast = self._outputs.forecast(name, self._doubt)
        if isinstance(objective, Quantile):
            cautions.check_levels(forecast.law, torch.tensor([objective.p], dtype=torch.float64))
        return self._over(X, lambda x: forecast.values(objective, x), law=forecast.law)


class Predictor(_Questions):
    """The output's distribution as the emulator predicts it, and how sure that prediction is."""

    def interval(self, X: Points, levels: Numbers, confidence: float = 0.95) -> tuple[Array, Array]:
        """Where each true quantile lies: the emulator's doubt, not the output's spread.

        Returns:
            The lower and the upper ends, each shaped like `quantile`.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> lower, upper = em.interval([0.5], 0.5)
            >>> bool(lower < em.quantile([0.5], 0.5) < upper)
            True
        """
        share = as_probability("confidence", confidence)
        if series := self._series:
            return series.interval(X, levels, share)
        forecast, (p, scalar) = self._forecast, self._levels(levels)
        width = len(p) * len(forecast.law.grid.dense)
        result = self._over(X, lambda points: bands(forecast, points, p, share), width)
        result = result[..., 0] if scalar else result
        return result[:, 0], result[:, 1]

    @within_means
    @outside_inference
    def chance(self, X: Points, constraint: Constraint | Sequence[Constraint]) -> Array:
        """The probability that a constraint truly holds at each point, or that all of several do.

        Like `interval`, it expresses the emulator's doubt, and not the output's spread. With more
        runs it tends to 0 or 1. The errors of different constraints are taken as independent.

        Returns:
            Shape (m,).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.chance([0, 2], qfgp.Constraint(qfgp.Mean(), at_most=5)).round()
            array([1., 0.])
        """
        if not (constraints := as_constraints("constraint", constraint)):
            raise InputError(
                f"constraint is {constraint!r}; expected at least one qfgp.Constraint."
            )
        outputs, points = self._outputs, self._points(X)
        for one in constraints:
            outputs.check_number(one.objective.of)
            asked = (own.objective for own in margins_of(one))
            levels = [own.p for own in asked if isinstance(own, Quantile)]
            cautions.check_levels(outputs.of(one.objective.of), points.new_tensor(levels))
        return like(feasibility(outputs, constraints, points)[1], X)

    @within_means
    @outside_inference
    def cautions_at(self, X: Points) -> list[tuple[str, ...]]:
        """Reasons to doubt the prediction at each point, however well the emulator validates.

        A point may lie outside the runs, in a wide gap between them, or at categories that were
        never run together. Or the interval of an output's median may be wide beside its spread.

        Returns:
            For each point, a sentence for each reason.

        Examples:
            >>> import qfgp
            >>> x = [*range(10), *range(40, 50)]
            >>> em = qfgp.QuantileEmulator().fit({"x": x}, [[v, v + 3, v + 7] for v in x])
            >>> em.cautions_at({"x": 25})[0][0]
            'No run had x between 9 and 40.'
        """
        outputs = self._outputs
        points = read_points(X, outputs.encoding.inputs, outputs.device, by_name=self._named)
        near, each = Applicability(outputs), {k: outputs.forecast(k) for k in outputs}
        return [
            (*near.remote(x), *(vague_words(k) for k, own in each.items() if is_vague(own, x)))
            for x in points
        ]


class Predictive(_Questions):
    """Where a new run falls, the emulator's own doubt included."""

    _doubt = True

    def __init__(self, outputs: Outputs, named: bool) -> None:
        self._state, self._named = outputs, named
