"""The questions about series and whole runs, with their checks and conversions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from torch import Tensor

from qfgp._base.errors import InputError, warn
from qfgp._base.types import Numbers, Points
from qfgp._draws.calls import is_each, values_of
from qfgp._draws.paths import Paths, present
from qfgp._goals.objectives import Quantile
from qfgp._laws.outputs import Outputs
from qfgp._laws.sampling import joined, runs_at, sample_runs
from qfgp._laws.sequence.chain import Sampled, check_steps
from qfgp._laws.series import RUNS, SeriesForecast, Statistic, quantiles
from qfgp._tensors.arrays import Array, as_levels, like
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_MOST_SAMPLED = 10**9  # numbers in one answer


@dataclass(frozen=True)
class SeriesQuestions:
    """Those of one series; `points` reads a user's."""

    forecast: SeriesForecast
    points: Callable[[Points], Tensor]

    @within_means
    @outside_inference
    def figures(self, X: Points, statistic: Statistic, scalar: bool = True) -> Array:
        found = self.forecast.figures(self.points(X), statistic)
        return like(found[..., 0] if scalar else found, X)

    def _levels(self, levels: Numbers) -> tuple[Tensor, bool]:
        p, scalar = as_levels("levels", levels, self.forecast.whole.device)
        runs = min(int(present(self.forecast.observed).sum()), RUNS)
        if len(beyond := p[p.minimum(1 - p) < 0.5 / runs]):
            warn(
                f"The level {float(beyond[0]):g} lies beyond what {runs:,} runs of a series can "
                "tell. For a far tail, ask for one step, or for another derived output."
            )
        return p, scalar

    def quantile(self, X: Points, levels: Numbers) -> Array:
        p, scalar = self._levels(levels)
        return self.figures(X, quantiles(p), scalar)

    @within_means
    @outside_inference
    def interval(self, X: Points, levels: Numbers, confidence: float) -> tuple[Array, Array]:
        p, scalar = self._levels(levels)
        found = self.forecast.intervals(self.points(X), quantiles(p), confidence)
        _, lower, upper = self.forecast.possible(found[..., 0] if scalar else found, Quantile(0.5))
        return like(lower, X), like(upper, X)

    @outside_inference
    def sample(self, X: Points, count: int, seed: int) -> Array:
        points = self.points(X)
        _check_size(len(points), count, self.forecast.observed.width)
        return like(self.forecast.sample(points, count, seed), X)


def _check_size(points: int, count: int, width: int) -> None:
    if points * count * width > _MOST_SAMPLED:
        raise InputError(
            f"{count:,} runs of {width:,} numbers at each of {points:,} points are more than the "
            f"{_MOST_SAMPLED:,} numbers that one sample may have. Ask for fewer at a time."
        )


@outside_inference
def sample_together(
    outputs: Outputs, X: Tensor, count: int, seed: int, doubt: bool
) -> dict[str, Tensor]:
    """Runs (m, count) or (m, count, T) of each of the simulator's own outputs."""
    numbers, whole = outputs.numbers(doubt=doubt), outputs.whole
    assert whole is not None
    series = {name: own for name, own in whole.dataset.series.items() if present(own).any()}
    for name, own in series.items():
        check_steps(name, own)
    _check_size(len(X), count, len(numbers) + sum(own.width for own in series.values()))
    found = joined(list(sample_runs(whole, whole.chain(), numbers, X, count, seed)))
    each = {name: found[name] for name in whole.dataset.outputs if name in found}
    values = {k: own.values if isinstance(own, Sampled) else own for k, own in each.items()}
    return {name: own.unflatten(0, (len(X), count)) for name, own in values.items()}


@outside_inference
def pairs_at(outputs: Outputs, names: tuple[str, str], x: Tensor, count: int) -> np.ndarray:
    """(·, 2) two numbers, which may be derived, of the same sampled runs at one point."""
    numbers, whole = outputs.numbers(names), outputs.whole
    assert whole is not None
    for name in (name for name in names if is_each(name, whole.dataset.outputs)):
        raise InputError(f"{name!r} is not one number for each run. Take its mean or a quantile.")
    chain = max(map(whole.chain_for, names), key=lambda one: len(one.groups))
    draws = whole.as_draws(runs_at(whole, chain, numbers, outputs.environment, x, count))
    found = np.column_stack([cast(np.ndarray, values_of(name, draws)) for name in names])
    return found[np.isfinite(found).all(1)]


def check_series(name: str, paths: Paths, method: str, bounds: tuple[float, float]) -> None:
    """Refuse a series that does not suit the emulator's settings."""
    what = f"The series {name!r}" if name else "The series"
    if method == "paper":
        raise InputError(f"{what} needs method='auto'; the paper's method takes single numbers.")
    if not (paths.lengths > 0).any():
        raise InputError(f"{what} has no value in any run.")
    if (paths.values < bounds[0]).any() or (paths.values > bounds[1]).any():
        raise InputError(f"{what} goes outside bounds={bounds}. Widen them, or check the runs.")
