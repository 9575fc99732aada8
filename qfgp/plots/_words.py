"""Objectives and constraints in words, for pictures and pages alike."""

from qfgp._goals.objectives import (
    Constraint,
    Objective,
    Probability,
    Quantile,
    cut_of,
    is_lower,
    words_of,
)


def summary(objective: Objective) -> str:
    """An objective in words, without its output."""
    median = isinstance(objective, Quantile) and objective.p == 0.5
    return "median" if median else words_of(objective)


def limits(constraint: Constraint) -> str:
    """What a constraint asks for."""
    scale, unit = (100, "%") if isinstance(constraint.objective, Probability) else (1, "")
    sides = (("at least", constraint.at_least), ("at most", constraint.at_most))
    return " and ".join(f"{word} {scale * v:,.10g}{unit}" for word, v in sides if v is not None)


def side(objective: Probability) -> str:
    """The runs whose chance this is, such as "more than 2"."""
    return f"{'less' if is_lower(objective) else 'more'} than {cut_of(objective):,.10g}"
