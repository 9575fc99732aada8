"""The page's controls, and objectives as the page writes them."""

from typing import Any

import numpy as np

from qfgp._base.errors import InputError
from qfgp._explore.source import Edition
from qfgp._goals.objectives import (
    Constraint,
    CVaR,
    Mean,
    Objective,
    Probability,
    Quantile,
    cut_of,
    is_lower,
)
from qfgp._report import outputs, words
from qfgp._results.figures import differences
from qfgp._results.result import settings_of
from qfgp._spaces.axes import Discrete
from qfgp._spaces.candidates import ListDomain
from qfgp._spaces.inputs import Input, shown
from qfgp._spaces.product import Product
from qfgp.plots._slice import varying
from qfgp.plots._view import View, constraints_of

_STOPS = 1001  # of a slider, at most


def controls(edition: Edition) -> dict[str, Any]:
    """Each input's stops, each output's first threshold, the points to start from, and the goal."""
    view, result = edition.views[0], edition.result
    starts = {view.answer_name if result else "Middle of the runs": view.centre}
    goal = [written(view.typical, view) | {"direction": "maximize"}]
    if result is not None:
        settings = settings_of(result)
        if settings.start:
            starts["Today's practice"] = np.array(settings.start[0])
        goal = [written(settings.objectives[0], view) | {"direction": settings.directions[0]}]
    for one in constraints_of(view.subject):
        ends = (("at_least", one.at_least), ("at_most", one.at_most))
        own = written(one.objective, view)
        goal += [own | {"side": side, "limit": v} for side, v in ends if v is not None]
    return {
        "edition": edition.number,
        "inputs": [_control(edition, j, one) for j, one in enumerate(view.inputs)],
        "outputs": [{"name": one.output, "threshold": _threshold(one)} for one in edition.views],
        "series": [one.output for one in edition.series],
        "pairable": [one.output for one in edition.pairable],
        "starts": [{"name": name, "x": x.tolist()} for name, x in starts.items()],
        "goal": goal,
        "varying": varying(view),
        "boundary": bool(view.survey and view.survey.settings.constraints),
    }


def _control(edition: Edition, j: int, one: Input) -> dict[str, Any]:
    if one.labels:
        return {"name": one.name, "stops": one.codes, "labels": list(map(shown, one.labels))}
    space, unit = edition.space, edition.space.extent.new_tensor(np.linspace(0, 1, _STOPS))
    if isinstance(space, Product):
        axis = space.axes[j]
        stops = axis.from_unit(unit).numpy()
        if isinstance(axis, Discrete) and axis.size <= _STOPS:
            stops = axis.at(unit.new_tensor(range(axis.size)).long()).numpy()
        elif not isinstance(axis, Discrete):  # round numbers read better
            inner = [
                float(f"{x:.{_digits(x, step)}g}")
                for x, step in zip(stops[1:-1], np.diff(stops), strict=False)
            ]
            stops = np.r_[stops[0], inner, stops[-1]]
    else:
        assert isinstance(space, ListDomain)
        stops = np.quantile(space.X[:, j].unique(), unit, method="nearest")
    return {"name": one.name, "stops": np.unique(stops).tolist()}


def _digits(x: float, step: float) -> int:
    """Significant digits that tell a value from one a step away."""
    return int(np.clip(np.ceil(np.log10(max(abs(x) / max(step, 1e-300), 1))) + 1, 1, 15))


def _threshold(view: View) -> dict[str, Any]:
    """The goal's own, or else a round value near the median."""
    for one in view.asked:
        if isinstance(one, Probability):
            return {"side": "below" if is_lower(one) else "above", "value": cut_of(one)}
    for limit in view.constraints:
        upper = limit.at_most is not None
        return {
            "side": "above" if upper else "below",
            "value": limit.at_most if upper else limit.at_least,
        }
    low, middle, high = view.quantiles(view.centre[None], [0.05, 0.5, 0.95])[0].tolist()
    value = 0.0 if low < 0 < high else float(f"{middle:.{_digits(middle, high - low) + 1}g}")
    lower = all(direction == "maximize" for _, direction in view.aims)
    return {"side": "below" if lower else "above", "value": value}


def written(objective: Objective, view: View) -> dict[str, Any]:
    """An objective as a row of the form: a kind, its one number, and the output's name."""
    kind, number = "mean", None
    if isinstance(objective, Probability):
        kind, number = "below" if is_lower(objective) else "above", cut_of(objective)
    elif isinstance(objective, Quantile | CVaR):
        kind, number = getattr(objective, "tail", "quantile"), objective.p
    return {"kind": kind, "number": number, "output": view.about(objective).output}


def objective_of(row: dict[str, Any], edition: Edition) -> Objective:
    """The inverse of `written`."""
    keys = {view.output: view.key or None for view in edition.views}
    kind, number = row["kind"], row["number"]
    if row["output"] not in keys or (number is None and kind != "mean"):
        raise InputError("Fill in each row's output and number.")
    of = keys[row["output"]]
    if kind in ("below", "above"):
        return Probability(**{kind: number}, of=of)
    if kind in ("lower", "upper"):
        return CVaR(number, kind, of=of)
    return Mean(of=of) if kind == "mean" else Quantile(number, of=of)


def constraint_of(row: dict[str, Any], edition: Edition) -> Constraint:
    return Constraint(objective_of(row, edition), **{row["side"]: row["limit"]})


def figure(
    view: View, objective: Objective, value: float, interval: tuple[float, float]
) -> dict[str, Any]:
    """An estimate for the page: exact, and in words."""
    amount = outputs.amount(view, objective, value, interval)
    exact = amount.interval == f"{amount.value} to {amount.value}"
    return {"value": value, "text": amount.value, "interval": "" if exact else amount.interval}


def compared(view: View, objective: Objective, pair: np.ndarray) -> dict[str, Any]:
    """An objective's title, its prediction at two inputs and, if they differ, the change."""
    found = view.predict(objective, pair)
    change = differences(found)[1] if (pair[0] != pair[1]).any() else None
    return {
        "title": words.sentence(view.title(objective)),
        "estimates": [
            figure(view, objective, *one) for one in zip(found.values, found.intervals, strict=True)
        ],
        "change": change and figure(view, objective, change.value, change.interval),
        "measured": _measured(view, objective, pair[0]),
    }


def _measured(view: View, objective: Objective, x: np.ndarray) -> str | None:
    """What an input's own runs say, as the result and the report give it."""
    if view.result is None:
        return None
    value, interval, runs = view.figure(objective, x)
    found = figure(view, objective, value, interval)
    ends = f" ({found['interval']})" if found["interval"] else ""
    where = f"Measured on {words.count(runs, 'run')} at this setting"
    return f"{where}, the {view.title(objective)} is {found['text']}{ends}." if runs else None
