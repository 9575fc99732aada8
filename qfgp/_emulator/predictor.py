"""The questions that a fitted emulator answers, with their checks and conversions."""

from collections.abc import Callable

import torch
from torch import Tensor

from qfgp._arrays import Array, as_count, as_levels, as_probability, as_vector, like
from qfgp._emulator import cautions
from qfgp._emulator.forecast import Forecast
from qfgp._emulator.outputs import Outputs
from qfgp._emulator.scikit import as_scored, not_fitted
from qfgp._emulator.surrogate import Surrogate
from qfgp._errors import InputError
from qfgp._objectives import Mean, Objective, Quantile, check_objective
from qfgp._quantiles import distribution
from qfgp._resources import chunk_rows, within_means
from qfgp._runtime import outside_inference
from qfgp._spaces.points import read_points
from qfgp._types import Numbers, Points


class _Questions:
    """Predictions at points X: an array, a tensor, nested lists or a data frame, shaped (m, d),
    or dicts from the inputs' names to their values.

    A tensor gives tensors on its own device, and anything else gives NumPy arrays. Points are
    taken in chunks, so memory is that of the answer.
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
    def _forecast(self) -> Forecast:
        if len(names := list(self._outputs)) > 1:
            raise InputError(
                f"This emulator has the outputs {', '.join(map(repr, names))}. Pick one first, as "
                f"in emulator[{names[0]!r}]."
            )
        return self._outputs.forecast(None, self._doubt)

    @property
    def _surrogate(self) -> Surrogate:
        return self._forecast.surrogate

    @property
    def _device(self) -> torch.device:
        return self._outputs.device

    @within_means
    @outside_inference
    def _over(self, X: Points, answer: Callable[[Tensor], Tensor], width: int = 0) -> Array:
        """Apply `answer`, which needs `width` numbers per point, to chunks of the points."""
        main = self._outputs.main
        points = read_points(X, main.encoding.inputs, main.device, by_name=self._named)
        cautions.check_range(main, points)
        rows = 2 * chunk_rows(main.device, width + len(main.grid.dense) + len(main.observed.counts))
        first = answer(points[:rows])
        result = first.new_empty(len(points), *first.shape[1:])
        result[:rows] = first
        for start in range(rows, len(points), rows):
            result[start : start + rows] = answer(points[start : start + rows])
        return like(result, X)

    def _curves(self, points: Tensor) -> Tensor:
        return self._forecast.curves(points)[:, 0]

    def _levels(self, levels: Numbers) -> tuple[Tensor, bool]:
        p, scalar = as_levels("levels", levels, self._device)
        cautions.check_levels(self._surrogate, p)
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
        surrogate = self._surrogate
        support, grid, warp = surrogate.support, surrogate.grid.dense, surrogate.warp
        values, scalar = as_vector("y", y, self._device)

        def answer(points: Tensor) -> Tensor:
            if support.step:
                under, upto = (self._forecast.below(points, values, s) for s in (True, False))
                return upto - under
            curves, latent = self._curves(points), warp.forward(values)
            under, upto = (distribution.cdf(curves, grid, latent, s) for s in (True, False))
            height = distribution.pdf(curves, grid, latent) / warp.slope(latent)
            height = height.masked_fill(upto > under, torch.inf)
            return torch.where(values == support.clip(values), height, 0.0)

        result = self._over(X, answer, len(values))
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
        return self._over(X, lambda points: self._forecast.values(Mean(), points))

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
        surrogate = self._surrogate
        cell = surrogate.support.step**2 / 12  # what spreading a lattice output has added

        def answer(points: Tensor) -> Tensor:
            spread = distribution.moments(
                surrogate.real(self._curves(points)), surrogate.grid.dense
            )
            return (spread[1].square() - cell).clamp(min=0).sqrt()

        return self._over(X, answer)

    @within_means
    def sample(self, X: Points, n: int, seed: int = 0) -> Array:
        """n independent draws at each point. The global generator is not used.

        Returns:
            Shape (m, n).

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.sample([0.5, 1.5], 100, seed=1).shape
            (2, 100)
        """
        count = as_count("n", n)
        generator = torch.Generator().manual_seed(as_count("seed", seed, 0) % 2**64)

        def answer(points: Tensor) -> Tensor:
            p = torch.rand(len(points), count, dtype=torch.float64, generator=generator)
            surrogate, p = self._surrogate, p.clamp(min=2.0**-53).to(points.device)
            draws = surrogate.real(surrogate.grid.dense.at(self._curves(points), p))
            return surrogate.support.settle(surrogate.warp.outside_gaps(draws))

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
        forecast = self._outputs.forecast(check_objective("objective", objective).of, self._doubt)
        if isinstance(objective, Quantile):
            cautions.check_levels(
                forecast.surrogate, torch.tensor([objective.p], dtype=torch.float64)
            )
        return self._over(X, lambda x: forecast.values(objective, x))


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
        surrogate = self._surrogate
        p, scalar = self._levels(levels)
        reach = surrogate.multiplier(as_probability("confidence", confidence))
        weights = surrogate.grid.matrix(p)

        def ends(points: Tensor) -> Tensor:
            means, variances = surrogate.model.moments(points)
            means = means + surrogate.departures(points)
            centre = surrogate.grid.dense.at(surrogate.curves(means), p).clamp(
                *surrogate.latent_bounds
            )
            factor, added = surrogate.widening(points)
            variances = variances * factor + added
            half = reach * surrogate.variance(means, variances, weights).sqrt()
            return torch.stack([surrogate.settle(centre + s * half, s) for s in (-1, 1)], 1)

        result = self._over(X, ends, weights.numel())
        result = result[..., 0] if scalar else result
        return result[:, 0], result[:, 1]


class Predictive(_Questions):
    """Where a new run falls, the emulator's own doubt included."""

    _doubt = True

    def __init__(self, outputs: Outputs, named: bool) -> None:
        self._state, self._named = outputs, named
