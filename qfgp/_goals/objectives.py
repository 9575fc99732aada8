"""What to optimise or constrain: one number that sums up an output distribution."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qfgp._base.errors import InputError, check_choice, warn
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._tensors.arrays import as_number, as_probability


@dataclass(frozen=True, repr=False)
class Objective(ABC):
    """A summary of an output's distribution. `of` names the output, where there are several."""

    of: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.of is not None and not (isinstance(self.of, str) and self.of):
            raise InputError(f"of is {self.of!r}; expected the name of one of the outputs.")

    def __repr__(self) -> str:
        values = [(f.name, getattr(self, f.name)) for f in (*fields(self)[1:], fields(self)[0])]
        shown = ", ".join(f"{name}={value!r}" for name, value in values if value is not None)
        return f"{type(self).__name__}({shown})"

    @property
    def label(self) -> str:
        """The objective in words."""
        return self._words if self.of is None else f"{self._words} of {self.of}"

    @property
    @abstractmethod
    def _words(self) -> str:
        """The same, without the output."""

    @abstractmethod
    def _of_draws(self, draws: np.ndarray) -> float:
        """The objective of a sample."""

    @abstractmethod
    def _linearise(self, mixture: Mixture) -> tuple[Tensor, Gradient]:
        """Its values (m, 1) for m mixtures, and its derivatives in their curves and shares."""


class LinearObjective(Objective):
    """An objective that is a weighted sum of quantiles, and so has a Gaussian posterior."""

    @abstractmethod
    def _dense_weights(self, grid: LevelGrid) -> Tensor: ...


@dataclass(frozen=True, repr=False)
class Quantile(LinearObjective):
    """The value that the output falls below with probability `p`.

    Examples:
        >>> import qfgp
        >>> qfgp.Quantile(0.9, of="wait").label
        '90% quantile of wait'
    """

    p: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", as_probability("p", self.p))

    @property
    def _words(self) -> str:
        return f"{100 * self.p:g}% quantile"

    def _of_draws(self, draws: np.ndarray) -> float:
        return float(np.quantile(draws, self.p, method="hazen"))

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return grid.matrix(grid.levels.new_full((), self.p))

    def _linearise(self, mixture: Mixture) -> tuple[Tensor, Gradient]:
        return mixture.linearised_quantile(mixture.shares.new_full((1,), self.p))


@dataclass(frozen=True, repr=False)
class Mean(LinearObjective):
    """The expected output.

    Examples:
        >>> import qfgp
        >>> qfgp.Mean(of="cost").label
        'mean of cost'
    """

    @property
    def _words(self) -> str:
        return "mean"

    def _of_draws(self, draws: np.ndarray) -> float:
        return float(draws.mean())

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return grid.weights

    def _linearise(self, mixture: Mixture) -> tuple[Tensor, Gradient]:
        means, weights = mixture.curves @ mixture.grid.weights, mixture.masses
        gradient = Gradient(weights.view_as(mixture.curves)[:, None], means[:, None])
        return mixture.total(means[..., None]), gradient


class _LeftOut(str):
    """A default, which equals the same text given on purpose."""


@dataclass(frozen=True, repr=False)
class CVaR(LinearObjective):
    """The conditional value at risk: the mean of the output below its `p` quantile.

    With `tail="upper"`, it is the mean above that quantile. The lower tail is the bad one of a
    profit, and the upper one that of a cost. Minimising or capping a CVaR without a `tail` warns.

    Examples:
        >>> import qfgp
        >>> qfgp.CVaR(0.95, "upper").label
        'mean of the highest 5%'
    """

    p: float
    tail: str = _LeftOut("lower")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", as_probability("p", self.p))
        check_choice("tail", self.tail, ("lower", "upper"))

    @property
    def _words(self) -> str:
        side = "lowest" if self.tail == "lower" else "highest"
        return f"mean of the {side} {100 * tail_share(self):g}%"

    def _of_draws(self, draws: np.ndarray) -> float:
        ordered = np.sort(draws)[:: 1 if self.tail == "lower" else -1]
        weights = np.clip(tail_share(self) * len(draws) - np.arange(len(draws)), 0, 1)
        return float(np.average(ordered, weights=weights))

    def _tail_weights(self, grid: LevelGrid, levels: Tensor) -> Tensor:
        below = grid.integral(levels)
        return (below if self.tail == "lower" else grid.weights - below) / tail_share(self)

    def _dense_weights(self, grid: LevelGrid) -> Tensor:
        return self._tail_weights(grid, grid.levels.new_full((), self.p))

    def _linearise(self, mixture: Mixture) -> tuple[Tensor, Gradient]:
        cut = mixture.quantile(mixture.shares.new_full((1,), self.p))
        weights = self._tail_weights(mixture.grid, mixture.levels(cut)[..., 0])
        # Measuring from the cut gives an atom there just the weight that fills the tail.
        excess = (weights * (mixture.curves - cut[:, :, None])).sum(2)
        gradient = Gradient((mixture.shares[..., None] * weights)[:, None], excess[:, None])
        return cut + mixture.total(excess[..., None]), gradient


@dataclass(frozen=True, repr=False)
class Probability(Objective):
    """The probability that the output is less than `below`, or more than `above`.

    Give one of the two; with neither, it is P(output < 0). Both leave out the value itself, which
    matters for counts. `cdf` and `qfgp predict --below` include it.

    Examples:
        >>> import qfgp
        >>> qfgp.Probability(above=2, of="wait").label
        'P(wait > 2)'
    """

    below: float | None = None
    above: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.above is None:
            vars(self)["below"] = as_number("below", 0.0 if self.below is None else self.below)
        elif self.below is None:
            vars(self)["above"] = as_number("above", self.above)
        else:
            raise InputError("Probability has both below= and above=; give one of them.")

    @property
    def _words(self) -> str:
        return f"P({self.of or 'output'} {'<' if is_lower(self) else '>'} {cut_of(self):g})"

    @property
    def label(self) -> str:
        return self._words

    def _of_draws(self, draws: np.ndarray) -> float:
        return float((draws < cut_of(self) if is_lower(self) else draws > cut_of(self)).mean())

    def _linearise(self, mixture: Mixture) -> tuple[Tensor, Gradient]:
        y = mixture.shares.new_full((len(mixture.shares), 1), cut_of(self))
        levels, pull = (
            mixture.levels(y, is_lower(self)),
            mixture.shares[..., None] * mixture.densities(y),
        )
        by_curve, below = mixture.on_levels(levels.mT, pull.mT), mixture.total(levels)
        if is_lower(self):
            return below, Gradient(-by_curve, levels.mT)
        return 1 - below, Gradient(by_curve, -levels.mT)


class Term(NamedTuple):
    """`sign · (objective - limit)`: something to maximise, or a margin to keep above zero.

    `strict` is set where the limit is a value of the output: whether it parts the outcomes less
    than it from the rest, or those at most as large.
    """

    objective: Objective
    sign: float = 1.0
    limit: float = 0.0
    strict: bool | None = None
    original: "Term | None" = None  # the same condition on a probability, if it came as one
    margin: bool = False


@dataclass(frozen=True)
class Constraint:
    """A floor, a ceiling or both on an objective, which the answer must meet.

    Examples:
        >>> import qfgp
        >>> qfgp.Constraint(qfgp.Probability(below=0), at_most=0.1).label
        'P(output < 0) ≤ 0.1'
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


def tail_share(objective: CVaR) -> float:
    """The probability of the tail that it is the mean of."""
    return objective.p if objective.tail == "lower" else 1 - objective.p


def check_tail(objective: Objective, use: str) -> None:
    """Warn if less of this objective is better, but its tail was left as the lower one."""
    if isinstance(objective, CVaR) and isinstance(objective.tail, _LeftOut):
        p = max(objective.p, 1 - objective.p)
        warn(
            f"This {use} the {objective.label}, which are the best outcomes, since the CVaR has no "
            f"tail and the default is 'lower'. For the worst {100 * (1 - p):g}%, give p = {p:g} "
            "and tail = 'upper'. To keep it as it is, give tail = 'lower'."
        )


def is_lower(objective: Probability) -> bool:
    """Whether it is the chance of the lower tail."""
    return objective.above is None


def cut_of(objective: Probability) -> float:
    """The value at which its tail begins."""
    return (objective.below if is_lower(objective) else objective.above) or 0.0


def with_cut(objective: Probability, cut: float) -> Probability:
    """The same tail from another value."""
    of = objective.of
    return Probability(cut, of=of) if is_lower(objective) else Probability(above=cut, of=of)


def quantile_for(objective: Probability, chance: float) -> tuple[Quantile, float]:
    """The quantile at which its tail has this chance, and the sign of a move that thins it."""
    if is_lower(objective):
        return Quantile(chance, of=objective.of), 1.0
    return Quantile(1 - chance, of=objective.of), -1.0


def words_of(objective: Objective) -> str:
    """An objective in words, without its output."""
    return objective._words


def of_draws(objective: Objective, draws: np.ndarray) -> float:
    """An objective of a sample."""
    return objective._of_draws(draws)


def linearised(objective: Objective, mixture: Mixture) -> tuple[Tensor, Gradient]:
    """Its values (m, 1) for m mixtures, and its derivatives in their curves and shares."""
    return objective._linearise(mixture)


def weights_of(objective: LinearObjective, grid: LevelGrid) -> Tensor:
    """(L,) such that the objective is `weights @ curve`."""
    return objective._dense_weights(grid.dense) @ grid.matrix(grid.dense.levels)


def allows(constraint: Constraint, value: float) -> bool:
    """Whether a value of a constraint's objective lies within its limits."""
    above = constraint.at_least is None or value >= constraint.at_least
    return above and (constraint.at_most is None or value <= constraint.at_most)


def margins_of(constraint: Constraint) -> list[Term]:
    """A constraint as margins of linear objectives."""
    objective, margins = constraint.objective, []
    for sign, limit in ((1.0, constraint.at_least), (-1.0, constraint.at_most)):
        if limit is None:
            continue
        if isinstance(objective, Probability):
            # P(Y < t) ≤ a holds exactly when the a quantile is at least t.
            quantile, thinning = quantile_for(objective, limit)
            same = Term(objective, sign, limit, margin=True)
            margins.append(
                Term(quantile, -sign * thinning, cut_of(objective), is_lower(objective), same, True)
            )
        else:
            strict = sign > 0 if isinstance(objective, Quantile) else None
            margins.append(Term(objective, sign, limit, strict, margin=True))
    return margins


_KINDS = {kind.__name__: kind for kind in (Quantile, Mean, CVaR, Probability)}


def check_objective(name: str, value: object) -> Objective:
    """Return `value` if it is an objective."""
    if not isinstance(value, Objective):
        raise InputError(
            f"{name} is {value!r}; expected qfgp.Quantile(p), qfgp.Mean(), qfgp.CVaR(p) or "
            "qfgp.Probability(below=...) or (above=...)."
        )
    return value


def objective_to_dict(objective: Any) -> dict[str, Any]:
    return {"kind": type(objective).__name__, **asdict(objective)}


def objective_from_dict(stored: dict[str, Any]) -> Objective:
    return _KINDS[stored["kind"]](**{key: value for key, value in stored.items() if key != "kind"})
