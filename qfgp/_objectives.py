"""What to optimise or constrain: one number that sums up an output distribution."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from qfgp._arrays import as_number, as_probability
from qfgp._errors import InputError, check_choice
from qfgp._quantiles import mixture
from qfgp._quantiles.levels import LevelGrid


class Objective(ABC):
    """A summary of a distribution."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The objective in words."""

    @abstractmethod
    def _of_draws(self, draws: np.ndarray) -> float:
        """The objective of a sample."""

    @abstractmethod
    def _linearise(self, curves: Tensor, mass: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
        """Values (m,) for mixtures of curves (m, S, L), and their gradients in those curves."""


class LinearObjective(Objective):
    """An objective that is a weighted sum of quantiles, and so has a Gaussian posterior."""

    def _weights(self, grid: LevelGrid) -> Tensor:
        """(L,) such that the objective is `weights @ curve`."""
        dense = grid.dense
        return self._dense_weights(dense) @ grid.matrix(dense.levels)

    @abstractmethod
    def _dense_weights(self, grid: LevelGrid) -> Tensor: ...


def _inside(levels: Tensor, grid: LevelGrid) -> Tensor:
    return levels.clamp(grid.levels[0], grid.levels[-1])


@dataclass(frozen=True)
class Quantile(LinearObjective):
    """The value that the output falls below with probability `p`."""

    p: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", as_probability("p", self.p))

    @property
    def label(self) -> str:
        return f"{100 * self.p:g}% quantile"

    def _of_draws(self, draws: np.ndarray) -> float:
        return float(np.quantile(draws, self.p, method="hazen"))

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return grid.matrix(grid.levels.new_full((), self.p))

    def _linearise(self, curves: Tensor, mass: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
        # Σ mass · F(q) = p, so q moves by the members' own moves, weighted by their densities.
        value = mixture.quantile(curves, mass, grid, grid.levels.new_full((1,), self.p))
        levels = mixture.member_levels(curves, grid, value)[..., 0]
        pull = mass * (mixture.member_densities(curves, grid, value[:, 0]) + 1e-300)
        pull = pull / pull.sum(1, keepdim=True)
        return value[:, 0], pull[..., None] * grid.matrix(_inside(levels, grid))


@dataclass(frozen=True)
class Mean(LinearObjective):
    """The expected output."""

    @property
    def label(self) -> str:
        return "mean"

    def _of_draws(self, draws: np.ndarray) -> float:
        return float(draws.mean())

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return grid.weights

    def _linearise(self, curves: Tensor, mass: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
        return curves @ grid.weights @ mass, mass.outer(grid.weights).expand_as(curves)


@dataclass(frozen=True)
class CVaR(LinearObjective):
    """The mean of the output below its `p` quantile, or above it for `tail="upper"`.

    So `CVaR(0.05)` averages the lowest 5% of outcomes, and `CVaR(0.95, "upper")` the highest 5%.
    """

    p: float
    tail: str = "lower"

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", as_probability("p", self.p))
        check_choice("tail", self.tail, ("lower", "upper"))

    @property
    def label(self) -> str:
        side = "lowest" if self.tail == "lower" else "highest"
        return f"mean of the {side} {100 * self._share:g}%"

    @property
    def _share(self) -> float:
        return self.p if self.tail == "lower" else 1 - self.p

    def _of_draws(self, draws: np.ndarray) -> float:
        ordered = np.sort(draws)[:: 1 if self.tail == "lower" else -1]
        weights = np.clip(self._share * len(draws) - np.arange(len(draws)), 0, 1)
        return float(np.average(ordered, weights=weights))

    def _tail_weights(self, grid: LevelGrid, levels: Tensor) -> Tensor:
        below = grid.integral(levels)
        return (below if self.tail == "lower" else grid.weights - below) / self._share

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return self._tail_weights(grid, grid.levels.new_full((), self.p))

    def _linearise(self, curves: Tensor, mass: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
        cut = mixture.quantile(curves, mass, grid, grid.levels.new_full((1,), self.p))
        levels = mixture.member_levels(curves, grid, cut)[..., 0]
        weights = mass[:, None] * self._tail_weights(grid, levels)
        # Measuring from the cut gives an atom there just the weight that fills the tail.
        return cut[:, 0] + (weights * (curves - cut[:, :, None])).sum((1, 2)), weights


@dataclass(frozen=True)
class Probability(Objective):
    """The probability that the output is strictly below a value, such as P(NPV < 0)."""

    below: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "below", as_number("below", self.below))

    @property
    def label(self) -> str:
        return f"P(output < {self.below:g})"

    def _of_draws(self, draws: np.ndarray) -> float:
        return float((draws < self.below).mean())

    def _linearise(self, curves: Tensor, mass: Tensor, grid: LevelGrid) -> tuple[Tensor, Tensor]:
        y = curves.new_full((len(curves), 1), self.below)
        levels = mixture.member_levels(curves, grid, y, strict=True)[..., 0]
        pull = -mass * mixture.member_densities(curves, grid, y[:, 0])
        return levels @ mass, pull[..., None] * grid.matrix(_inside(levels, grid))


@dataclass(frozen=True)
class Constraint:
    """A floor, a ceiling or both on an objective.

    `Constraint(Probability(below=0), at_most=0.1)` asks for a loss in at most one case in ten.
    """

    objective: Objective
    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        check_objective("A constraint's objective", self.objective)
        convert = as_probability if isinstance(self.objective, Probability) else as_number
        for name in ("at_least", "at_most"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, convert(name, getattr(self, name)))
        if self.at_least is None and self.at_most is None:
            raise InputError("Constraint has no limit; give at_least=, at_most= or both.")
        if self.at_least is not None and self.at_most is not None and self.at_least >= self.at_most:
            raise InputError(
                f"at_least is {self.at_least:g} and at_most is {self.at_most:g}; "
                "expected at_least to be the smaller."
            )

    @property
    def label(self) -> str:
        """The constraint in words."""
        limits = (("≥", self.at_least), ("≤", self.at_most))
        words = " and ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)
        return f"{self.objective.label} {words}"

    def _floors(self) -> list[tuple[Objective, float, float]]:
        """Conditions `sign · objective ≥ floor`, as (objective, sign, floor), on linear ones."""
        sides = [(1.0, self.at_least), (-1.0, self.at_most)]
        limits = [(sign, limit) for sign, limit in sides if limit is not None]
        if isinstance(self.objective, Probability):
            # P(Y < t) ≤ a holds exactly when the a quantile is at least t.
            below = self.objective.below
            return [(Quantile(limit), -sign, -sign * below) for sign, limit in limits]
        return [(self.objective, sign, sign * limit) for sign, limit in limits]


_KINDS = {kind.__name__: kind for kind in (Quantile, Mean, CVaR, Probability)}


def check_objective(name: str, value: object) -> Objective:
    """Return `value` if it is an objective."""
    if not isinstance(value, Objective):
        raise InputError(
            f"{name} is {value!r}; expected qfgp.Quantile(p), qfgp.Mean(), qfgp.CVaR(p) or "
            "qfgp.Probability(below=...)."
        )
    return value


def objective_to_dict(objective: Any) -> dict[str, Any]:
    return {"kind": type(objective).__name__, **asdict(objective)}


def objective_from_dict(stored: dict[str, Any]) -> Objective:
    return _KINDS[stored["kind"]](**{key: value for key, value in stored.items() if key != "kind"})


def evaluate(objective: Objective, curves: Tensor, grid: LevelGrid) -> Tensor:
    """(m,) the objective of each increasing curve (m, L)."""
    return objective._linearise(curves[:, None], curves.new_ones(1), grid)[0]
