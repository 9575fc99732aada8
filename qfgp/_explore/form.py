"""The page's controls, and the other parts that change only with the fit."""

from typing import Any

import numpy as np

from qfgp._explore import posterior
from qfgp._explore.goals import front
from qfgp._explore.source import Edition
from qfgp._goals.objectives import CVaR, Objective, Probability, Quantile, cut_of, is_lower
from qfgp._results.result import settings_of
from qfgp._spaces.axes import Discrete
from qfgp._spaces.candidates import ListDomain
from qfgp._spaces.inputs import shown
from qfgp._spaces.product import Product
from qfgp.plots._slice import varying
from qfgp.plots._view import View, constraints_of

_STOPS = 1001  # of a slider, at most


def controls(edition: Edition) -> dict[str, Any]:
    """Each input's stops, each output's first threshold, the points to start from, and the goal."""
    view, result, fit = edition.views[0], edition.result, edition.calibration
    starts = {view.answer_name if result else "Middle of the runs": view.centre}
    capped = any(one.at_most is not None for one in view.constraints)
    aim = _written(view.typical, view) | {"direction": "minimize" if capped else "maximize"}
    if result is not None:
        settings = settings_of(result)
        if settings.start:
            starts["The start"] = np.array(settings.start[0])
        aim = _written(settings.objectives[0], view) | {"direction": settings.directions[0]}
    if fit is not None:
        starts = {"Middle of the posterior": posterior.central(posterior.samples(fit, view))}
    return {
        "edition": edition.number,
        "inputs": [_control(edition, j) for j in range(len(view.inputs))],
        "outputs": [
            {
                "name": one.output,
                "fixed": one.fixed,
                "counts": one.counts,
                "threshold": _threshold(one),
                "observed": posterior.observed(fit, one),
            }
            for one in edition.views
        ],
        "series": [
            {"name": one.output, "observed": posterior.observed(fit, one)} for one in edition.series
        ],
        "pairable": [one.output for one in edition.pairable],
        "starts": [{"name": name, "x": x.tolist()} for name, x in starts.items()],
        "objective": aim,
        "constraints": [
            _written(one.objective, view) | {"side": side, "limit": limit}
            for one in constraints_of(view.subject)
            for side, limit in (("at_least", one.at_least), ("at_most", one.at_most))
            if limit is not None
        ],
        "environment": view.space.environment.names if view.space else (),
        "varying": varying(view),
        "boundary": bool(view.survey and view.survey.settings.constraints),
        "front": front(edition),
        "posterior": fit and posterior.posterior(fit, view),
    }


def _control(edition: Edition, j: int) -> dict[str, Any]:
    view = edition.views[0]
    one, log = view.inputs[j], view.is_log(j)
    if one.labels:
        return {"name": one.name, "stops": one.codes, "labels": list(map(shown, one.labels))}
    stops = np.unique(_stops(edition, j, log)).tolist()
    return {"name": one.name, "stops": stops, "whole": one.whole, "log": log}


def _stops(edition: Edition, j: int, log: bool) -> np.ndarray:
    space, unit = edition.space, edition.space.extent.new_tensor(np.linspace(0, 1, _STOPS))
    if isinstance(space, ListDomain):
        return np.quantile(space.X[:, j].unique(), unit, method="nearest")
    assert isinstance(space, Product)
    axis, (low, high) = space.axes[j], space.extent[:, j].tolist()
    even = np.geomspace(low, high, _STOPS) if log else np.linspace(low, high, _STOPS)
    if not isinstance(axis, Discrete):  # round numbers read better
        inner = [_rounded(x, step) for x, step in zip(even[1:-1], np.diff(even), strict=False)]
        return np.r_[even[0], inner, even[-1]].clip(even[0], even[-1])
    if axis.size < _STOPS // (5 if log else 1):
        return axis.at(unit.new_tensor(range(axis.size)).long()).numpy()
    return axis.from_unit(axis.to_unit(unit.new_tensor(even[::5])) if log else unit).numpy()


def _rounded(x: float, step: float) -> float:
    """To the digits that tell a value from one a step away."""
    return round(float(x), -int(np.floor(np.log10(step * (1 + 1e-9))))) + 0.0 if step else x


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
    value = 0.0 if low < 0 < high else _rounded(middle, max((high - low) / 4, view.counts))
    lower = all(direction == "maximize" for _, direction in view.aims)
    return {"side": "below" if lower else "above", "value": value}


def _written(objective: Objective, view: View) -> dict[str, Any]:
    """An objective as a row of the form, which `Asked.objective` reads."""
    kind, number = "mean", None
    if isinstance(objective, Probability):
        kind, number = "below" if is_lower(objective) else "above", cut_of(objective)
    elif isinstance(objective, Quantile | CVaR):
        kind, number = getattr(objective, "tail", "quantile"), objective.p
    return {"kind": kind, "number": number, "output": view.about(objective).output}
