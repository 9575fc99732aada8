"""What each output will do at one setting, beside a pinned one."""

from dataclasses import replace
from typing import Any

import numpy as np

from qfgp._emulator.applicability import is_vague, vague_words
from qfgp._explore.asked import Asked
from qfgp._explore.figures import compared, measured
from qfgp._explore.source import Edition
from qfgp._goals.objectives import Mean, Objective, Probability
from qfgp._laws.feasibility import feasibility
from qfgp._report import outputs
from qfgp._results.result import basis_of
from qfgp.plots._densities import bar_edges, value_range
from qfgp.plots._view import View, constraints_of
from qfgp.plots._words import limits, side, summary

_BARS = 40


def what_if(edition: Edition, asked: Asked) -> dict[str, Any]:
    """For the setting `x`, the one `pinned`, and each output's threshold."""
    X = np.stack([asked[name].point() for name in ("x", "pinned")])
    risks = [_risk(one) for one in asked["thresholds"].each(len(edition.views))]
    found = [
        _output(view, X, risk) | {"verdict": None if checked.trusted else checked.verdict}
        for view, checked, risk in zip(edition.views, edition.validations, risks, strict=True)
    ]
    return {"outputs": found, "signs": [signs(edition, x) for x in X]}


def _risk(threshold: Asked) -> Probability | None:
    tail, value = threshold["side"].choice(("below", "above")), threshold["value"]
    return None if value.value is None else Probability(**{tail: value.number()}, of=None)


def _rows(view: View, risk: Probability | None) -> dict[Objective, str]:
    """The study's own figures come first, then the report's, and each stands once."""
    if view.fixed:
        return {Mean(): "The same in every run"}
    usual = outputs.summaries(view)
    own = [replace(one, of=None) for one in view.asked]
    return {
        one: usual.get(one)
        or (f"Chance of {side(one)}" if isinstance(one, Probability) else summary(one))
        for one in [*own, *usual, *([risk] if risk else [])]
    }


def _output(view: View, X: np.ndarray, risk: Probability | None) -> dict[str, Any]:
    edges = bar_edges(view, *value_range(view, X, new=False), _BARS)
    places = list(zip(X, ("this setting", "the pinned setting"), strict=True))
    places = places[: 1 + (X[0] != X[1]).any()]
    return {
        "edges": edges.tolist(),
        "shares": np.diff(view.below(X, edges, new=False)).tolist(),
        "rows": [compared(view, one, X, title) for one, title in _rows(view, risk).items()],
        "measured": [
            text
            for x, place in places
            for one in dict.fromkeys(view.asked or [view.typical])
            for text in measured(view, one, x, place)
        ],
        "doubts": [
            [vague_words(view.name or "")] * is_vague(view.forecast, view.tensor(x)) for x in X
        ],
    }


def signs(edition: Edition, x: np.ndarray) -> dict[str, list[str]]:
    """What speaks against choosing a setting, and why its figures are in doubt."""
    view = edition.views[0]
    point = view.tensor(x)
    against = view.restrictions.against(point) if view.restrictions else []
    for one in constraints_of(view.subject):
        if view.result:
            key = tuple(x.tolist())
            holds = basis_of(view.result).figures.meeting([key], one)[key][0]
        else:
            holds = bool(feasibility(view.outputs, [one], point[None])[0])
        if not holds:
            title = view.about(one.objective).title(one.objective)
            against.append(f"It breaks the constraint that the {title} is {limits(one)}.")
    doubts = view.restrictions.doubts(point) if view.restrictions else []
    return {"against": against, "doubts": doubts + edition.applicability.remote(point)}
