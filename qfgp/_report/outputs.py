"""What the page says of each output: what to expect, what drives it, and how far to trust it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qfgp import plots
from qfgp._base.errors import QFGPError
from qfgp._emulator.emulator import outputs_of
from qfgp._emulator.sensitivity import Sensitivity, is_clear, sensitivity
from qfgp._emulator.series_validation import assumed_after, validate_series
from qfgp._emulator.validation import ALL_RUN, FAIR_ERROR, Validation
from qfgp._goals.objectives import CVaR, Mean, Objective, Probability, Quantile, is_lower
from qfgp._report import words
from qfgp._report.figures import svg
from qfgp.plots._diagnostics import draw_indices
from qfgp.plots._path import stops
from qfgp.plots._view import SOBOL_POINTS, View

_FANS, _FANS_OF_TWO, _FANS_OF_MANY = 5, 3, 1  # for each output, by how many are random
_IDLE = 0.005  # an input's share, below which one of several outputs gets no fan along it
_TAIL = 0.05
_ZERO = 1e-6  # of the range of an output that is often zero: a figure so small is that zero
_EXACT = 1e-3  # of a fixed output's range: an interval narrower than this is only rounding


def amount(view: View, objective: Objective, value: float, ends: Any) -> words.Amount:
    """An estimate in words; without its interval if the output is not random and is known."""
    steps = view.law.observed.steps
    if not isinstance(objective, Probability) and (steps == 0).any():
        noise = _ZERO * float(steps.max() - steps.min())
        value, *ends = (0.0 if abs(one) < noise else one for one in (value, *ends))
    if view.fixed and not isinstance(objective, Probability):
        span = float(steps.max() - steps.min())
        if not span or ends[1] - ends[0] <= _EXACT * span:
            return words.exact(value, ends[1] - ends[0])
    if isinstance(objective, Quantile) and view.counts and math.isfinite(value + sum(ends)):
        return words.whole(value, ends)
    return words.amount(objective, value, ends)


def change(view: View, objective: Objective, value: float, ends: Any) -> words.Amount:
    """The same for a difference between two settings."""
    if isinstance(objective, Probability):
        return words.points(value, ends)
    return amount(view, objective, value, ends)


def amount_at(view: View, objective: Objective, x: np.ndarray) -> words.Amount:
    value, interval, runs = view.figure(objective, x)
    if view.fixed and isinstance(objective, Probability) and view.row(x) is not None:
        return words.Amount(f"{value:.0%}", "")
    return replace(amount(view, objective, value, interval), predicted=not runs)


def fault(view: View) -> str | None:
    """Why the output cannot be fitted, if it cannot."""
    try:
        view.outputs.of(view.key)
    except QFGPError as error:
        return str(error)
    return None


def in_full(views: list[View], x: np.ndarray) -> list[dict[str, Any]]:
    """The sections' variables for each of these outputs, at the point x."""
    random = sum(not view.fixed for view in views)
    fans = _FANS if len(views) == 1 else _FANS_OF_TWO if random <= 2 else _FANS_OF_MANY
    return [
        {
            "name": view.name or "the output",
            "fixed": view.fixed and amount_at(view, Mean(), x),
            "risks": [] if view.fixed else _risks(view, x),
            "measured": not view.fixed and view.measured(Mean(), x) is not None,
            "outcomes": view.fixed or _picture(f"outcomes{i}", plots.outcomes, view, x),
            "drivers": _drivers(view, x, i, 1 if view.fixed and random else fans, len(views) > 1),
            "trust": _trust(view, i),
        }
        for i, view in enumerate(views)
    ]


def in_brief(view: View, x: np.ndarray) -> dict[str, Any]:
    """One row for an output that the page does not cover in full."""
    if reason := fault(view):
        return {"name": view.output, "fault": reason}
    low, high = view.law.known_levels
    spread = "the same in every run" if view.fixed else "too few runs to tell"
    if not view.fixed and low <= _TAIL and high >= 1 - _TAIL:
        median, *ends = view.quantiles(x[None], [0.5, _TAIL, 1 - _TAIL], new=False)[0].tolist()
        spread = amount(view, Quantile(0.5), median, (ends[0], ends[1])).interval
    return {
        "name": view.output,
        "fault": None,
        "mean": amount_at(view, Mean(), x),
        "spread": spread,
        "trusted": view.validation().trusted,
    }


def over_time(view: View, x: np.ndarray, i: int) -> dict[str, Any]:
    """A series' picture and its verdict."""
    forecast = view.outputs.series_forecast(view.key)
    found = validate_series(forecast)
    return {
        "name": view.name or "the output",
        "picture": _picture(f"series{i}", plots.series, view, x),
        "trusted": found.trusted,
        "verdict": found.verdict,
        "coverage": f"{found.draw_coverage:.0%}",
        "assumed": assumed_after(forecast.observed),
    }


def _picture(name: str, plot: Any, view: View, *arguments: Any) -> Any:
    return svg(name, plot, view.subject, *arguments, of=view.key or None)


def _bad_tails(view: View) -> set[str]:
    """The tails that the goal shuns; both for an emulator alone."""
    if view.result is None:
        return {"lower", "upper"}
    wishes = [(objective, direction == "maximize") for objective, direction in view.aims]
    for one in view.constraints:
        sides = ((True, one.at_least), (False, one.at_most))
        wishes += [(one.objective, high) for high, limit in sides if limit is not None]
    # Only the chance of a low outcome falls as the output rises.
    return {
        "lower" if high != (isinstance(objective, Probability) and is_lower(objective)) else "upper"
        for objective, high in wishes
    }


def summaries(view: View) -> dict[Objective, str]:
    """The usual figures of an output with their titles, less tails that the data cannot tell."""
    (low, high), bad = view.law.known_levels, _bad_tails(view)
    lower, upper = low <= _TAIL, high >= 1 - _TAIL
    rows = [
        (low <= 0.5 <= high, "Typical run (median)", Quantile(0.5)),
        (True, "Average", Mean()),
        (lower, "1 run in 20 is below", Quantile(_TAIL)),
        (lower and "lower" in bad, "Average of the lowest 5%", CVaR(_TAIL)),
        (upper, "1 run in 20 is above", Quantile(1 - _TAIL)),
        (upper and "upper" in bad, "Average of the highest 5%", CVaR(1 - _TAIL, "upper")),
    ]
    return {objective: title for shown, title, objective in rows if shown}


def _risks(view: View, x: np.ndarray) -> list[tuple[str, words.Amount]]:
    rows, (low, high) = summaries(view), view.law.known_levels
    if max(low, 1e-3) < view.below(x[None], np.zeros(1), new=False)[0, 0] < min(high, 1 - 1e-3):
        rows[Probability()] = "Chance of less than zero"
    return [(title, amount_at(view, objective, x)) for objective, title in rows.items()]


def _drivers(view: View, x: np.ndarray, i: int, most: int, several: bool) -> dict[str, Any]:
    indices, title = view.indices(view.objective), view.title(view.objective)
    order = np.argsort(-indices.total, kind="stable").tolist()
    varied = [j for j in order if j < len(view.names) and len(stops(view, j)) > 1]
    uncertain = _uncertain(view, x)
    if several:
        varied = [j for j in varied if indices.total[j] >= _IDLE]
    if uncertain is not None:
        indices, order = uncertain, np.argsort(-uncertain.total, kind="stable").tolist()
    lowest, highest = indices.total_interval[order].T
    clear = len(order) > 1 and not indices.cautions and lowest[0] > highest[1:].max()
    return {
        "title": title,
        "uncertain": uncertain is not None,
        "leader": indices.names[order[0]] if clear else None,
        "cautions": indices.cautions if len(order) > 1 else (),
        "bars": len(order) > 1 and svg(f"drivers{i}", draw_indices, indices, title),
        "fans": [
            (view.names[j], _picture(f"fan{i}-{j}", plots.fan, view, view.names[j], x))
            for j in varied[:most]
        ],
    }


def _uncertain(view: View, x: np.ndarray) -> Sensitivity | None:
    """The indices of an environment's several inputs at x, if this output varies with them."""
    if len((environment := view.outputs.environment.law).names) < 2:
        return None
    laws, objective = outputs_of(view.emulator), replace(view.objective, of=None)
    found = sensitivity(laws, objective, dict(enumerate(x.tolist())), environment, SOBOL_POINTS, 0)
    return found if is_clear(found) else None


def _doubt(found: Validation) -> tuple[bool, bool, float]:
    """Larger for a worse verdict."""
    return not found.trusted, found.error > FAIR_ERROR, found.error


def _trust(view: View, i: int) -> dict[str, Any]:
    found = view.validation()
    all_run = view.space is not None and len(view.runs) >= view.space.settings_count
    return {
        "trusted": found.trusted,
        "verdict": ALL_RUN if all_run and not found.trusted else found.verdict,
        "doubt": _doubt(found),
        "error": f"{100 * found.error:,.{0 if found.error >= 0.1 else 2}f}%",
        "coverage": f"{found.coverage:.0%}",
        "draw_coverage": "not random" if view.noiseless else f"{found.draw_coverage:.0%}",
        # What is not random needs a picture only if it is predicted badly.
        "validation": (not view.noiseless or not found.trusted)
        and _picture(f"validation{i}", plots.validation, view),
        "calibration": not view.noiseless and _picture(f"calibration{i}", plots.calibration, view),
    }
