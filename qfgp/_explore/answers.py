"""What each output will do at one setting, beside a pinned one."""

from typing import Any

import numpy as np
import torch

from qfgp._explore.form import compared
from qfgp._explore.source import Edition
from qfgp._goals.objectives import Mean
from qfgp._report import words
from qfgp.plots._view import View, array, constraints_of

_LEVELS = (0.005, 0.05, 0.5, 0.95, 0.995)
_BINS = 40
_UNSURE = 0.5  # of the range of nine runs in ten: an interval this wide leaves much open
_UNSURE_FIXED = 0.05  # the same for an output that is not random, of its range over all runs


def what_if(edition: Edition, asked: dict[str, Any]) -> dict[str, Any]:
    """For the setting `x`, the one `pinned`, and each output's threshold."""
    X = np.stack([edition.views[0].point(name, asked[name]) for name in ("x", "pinned")])
    pairs = zip(edition.views, edition.validations, asked["thresholds"], strict=True)
    outputs = [
        _output(view, X, threshold) | {"verdict": None if found.trusted else found.verdict}
        for view, found, threshold in pairs
    ]
    return {"outputs": outputs, "broken": _broken(edition, X[:1])}


def _output(view: View, X: np.ndarray, threshold: dict[str, Any]) -> dict[str, Any]:
    quantiles, objective = view.quantiles(X, _LEVELS), view.objective
    edges, cut = _edges(view, quantiles.min(), quantiles.max()), threshold["value"]
    cuts = view.tensor(np.r_[edges, 0.0 if cut is None else cut])
    under = array(view.new_runs.below(view.tensor(X), cuts, strict=False))
    risks = under[:, -1] if threshold["side"] == "below" else 1 - under[:, -1]
    spread = float(quantiles[0, 3] - quantiles[0, 1])
    return {
        "edges": edges.tolist(),
        "shares": np.diff(under[:, :-1]).tolist(),
        "fixed": view.fixed,
        "quantiles": [[_plain(one, row) for one in row[1:4]] for row in quantiles.tolist()],
        "risks": None
        if cut is None
        else [{"value": r, "text": words.chance(r)} for r in risks.tolist()],
        **compared(view, objective, X),
        "unsure": _unsure(view, X[:1], spread),
    }


def _plain(value: float, quantiles: list[float]) -> dict[str, Any]:
    width = (quantiles[3] - quantiles[1]) / 10
    text = words.amount(Mean(), value, (value, value + width)).value
    return {"value": value, "text": text}


def _edges(view: View, low: float, high: float) -> np.ndarray:
    """Of equal bins that cover a range; on a lattice, each has as many of its values."""
    support = view.law.support
    if support.step:
        first, last = np.round((np.array([low, high]) - support.origin) / support.step)
        stride = np.ceil((last - first + 1) / _BINS)
        return support.origin + support.step * np.arange(first - 0.5, last + stride, stride)
    margin = (high - low) / 20 or abs(low) / 100 or 1.0
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _unsure(view: View, X: np.ndarray, spread: float) -> str | None:
    """Why the emulator is unsure at a point, if it is."""
    for one, x, runs in zip(view.inputs, X[0], view.trained.T, strict=True):
        margin = np.ptp(runs) / len(runs) ** 0.5
        if x not in runs if one.labels else not runs.min() - margin <= x <= runs.max() + margin:
            return f"No run had {one.name} near this value."
    low, high = view.predict(view.typical, X).intervals[0]
    steps = view.law.observed.steps
    allowed = _UNSURE_FIXED * float(steps.max() - steps.min()) if view.fixed else _UNSURE * spread
    if high - low > max(allowed, view.law.support.step):
        ends = words.amount(Mean(), low, (low, high)).interval
        return f"The {view.title(view.typical)} could be anywhere from {ends}."
    return None


def _broken(edition: Edition, X: np.ndarray) -> list[str]:
    """The limits and constraints that a point breaks, in words."""
    space, point, view = edition.space, torch.tensor(X), edition.views[0]
    limits = space.limits
    rows = limits.broken(point)[0].nonzero()[:, 0].tolist()
    found = [
        f"It breaks the limit {text}." for text in dict.fromkeys(limits.sources[i] for i in rows)
    ]
    if view.space is None:
        return found
    if not found and not space.snap(point)[1]:
        found.append("It is not among the study's choices.")
    if view.survey and view.survey.fails(view.tensor(X)).any():
        found.append("The simulator's calls fail here, so these figures are extrapolated.")
    for one in constraints_of(view.subject):
        about = view.about(one.objective)
        value = float(about.values(one.objective, X)[0])
        if (one.at_least is not None and value < one.at_least) or (
            one.at_most is not None and value > one.at_most
        ):
            found.append(f"The {about.title(one.objective)} is not {words.limits(one)}.")
    return found
