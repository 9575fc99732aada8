"""What a search is after, as signed objectives to maximise and margins to keep above zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, check_choice
from qfgp._goals.objectives import (
    Constraint,
    Objective,
    Term,
    check_objective,
    check_tail,
    margins_of,
)

DIRECTIONS = {"maximize": 1.0, "minimize": -1.0}
SURE = 0.95  # the chance of being feasible that confirms an answer; a greater one is worth no more
TINY_VARIANCE = 1e-200
_Chances = TypeVar("_Chances", Tensor, np.ndarray)


def log_probability(margin: Tensor, variance: Tensor) -> Tensor:
    """log P(Y ≥ 0) for Y normal with mean `margin`."""
    u = margin / variance.clamp(min=TINY_VARIANCE).sqrt()
    return torch.special.log_ndtr(u.clamp(min=-1e150))


def risk_of(chance: _Chances) -> _Chances:
    """The risk of breaking a constraint that counts against an input, given its chance not to."""
    return (1 - chance / SURE).clip(min=0)


def as_constraints(name: str, given: Any) -> tuple[Constraint, ...]:
    """Check what a user gave: a constraint, a list of them, or None."""
    if not isinstance(given, list | tuple):
        given = () if given is None else (given,)
    for one in given:
        if not isinstance(one, Constraint):
            raise InputError(
                f"{name} holds {one!r}; expected qfgp.Constraint, such as "
                "Constraint(Probability(below=0), at_most=0.1)."
            )
        if one.at_least is None:
            check_tail(one.objective, "caps")
    return tuple(given)


@dataclass(frozen=True)
class Goal:
    """Objectives with their directions, and constraints. A study that emulates has no objective."""

    objectives: tuple[Objective, ...]
    directions: tuple[str, ...]
    constraints: tuple[Constraint, ...] = ()

    @staticmethod
    def create(objective: Any, direction: Any, constraints: Any = ()) -> "Goal":
        """Check what a user gave: one objective or a list, and likewise for the rest."""
        objectives = tuple(objective) if isinstance(objective, list | tuple) else (objective,)
        for one in objectives or (objective,):
            check_objective("objective", one)
        listed = isinstance(direction, list | tuple)
        directions = tuple(direction) if listed else (direction,) * len(objectives)
        for one in directions:
            check_choice("direction", one, DIRECTIONS)
        if len(directions) != len(objectives):
            raise InputError(
                f"direction has {len(directions)} entries; expected one, or {len(objectives)}: "
                "one per objective."
            )
        constraints = as_constraints("constraints", constraints)
        for one, way in zip(objectives, directions, strict=True):
            if way == "minimize":
                check_tail(one, "minimises")
        return Goal(objectives, directions, constraints)

    @cached_property
    def terms(self) -> Sequence[Term]:
        """The signed objectives, then the constraints' margins."""
        aims = zip(self.objectives, self.directions, strict=True)
        terms = [Term(objective, DIRECTIONS[direction]) for objective, direction in aims]
        return terms + [term for constraint in self.constraints for term in margins_of(constraint)]

    @property
    def statistics(self) -> tuple[Objective, ...]:
        """The objectives, then what the constraints limit."""
        return (*self.objectives, *(one.objective for one in self.constraints))

    @property
    def outputs(self) -> list[str | None]:
        """The outputs that they are about, as their `of` names them."""
        return list(dict.fromkeys(one.of for one in self.statistics))

    def log_feasible(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(m,) log probability that all constraints hold, from the terms' moments (m, o).

        The constraints are taken as independent of each other.
        """
        count = len(self.objectives)
        return log_probability(mean[..., count:], variance[..., count:]).sum(-1)

    def feasible(self, mean: Tensor) -> Tensor:
        """(m,) whether the expected margins are all met."""
        return (mean[..., len(self.objectives) :] >= 0).all(-1)

    def utility(self, mean: Tensor, variance: Tensor, floor: Tensor) -> Tensor:
        """(...,) the first term, expected to fall to `floor` if a constraint is broken."""
        if not self.constraints:
            return mean[..., 0]
        scores = mean[..., 1:] * (2 * variance[..., 1:].clamp(min=TINY_VARIANCE)).rsqrt()
        risk = risk_of(((-scores).erfc() / 2).prod(-1))
        return mean[..., 0] - risk * (mean[..., 0] - floor).clamp(min=0)

    def incumbent(self, mean: Tensor) -> Tensor | None:
        """The best first term among the feasible points (m, o), or None if there are none."""
        feasible = self.feasible(mean)
        return torch.max(mean[feasible, 0]) if feasible.any() else None
