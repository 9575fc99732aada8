"""The library's figures as the page's tables hold them: exact, and in the report's words."""

from dataclasses import replace
from typing import Any

import numpy as np

from qfgp._goals.objectives import Objective
from qfgp._report import outputs, words
from qfgp._results.figures import Figure
from qfgp._results.predictions import Predictions
from qfgp.plots._view import View


def cell(found: Figure, amount: words.Amount) -> dict[str, Any]:
    return {
        "value": found.value,
        "ends": found.interval,
        "text": amount.value,
        "interval": amount.interval if amount.uncertain else "",
    }


def estimate(view: View, objective: Objective, found: Figure) -> dict[str, Any]:
    return cell(found, outputs.amount(view, objective, found.value, found.interval))


def compared(view: View, objective: Objective, pair: np.ndarray, title: str) -> dict[str, Any]:
    """A row: an objective's prediction at two settings and, if they differ, its change."""
    own = replace(objective, of=view.key or None)
    *both, gap = Predictions(view.subject, False, None).compared(own, pair)
    cells = [estimate(view, objective, one) for one in both]
    change = cell(gap, outputs.change(view, objective, gap.value, gap.interval))
    if gap.value > 0 and change["text"][0].isdigit() and change["text"].split()[0].strip("0."):
        change["text"] = f"+{change['text']}"
    if gap.value == 0 or (gap.interval[0] <= 0 <= gap.interval[1] and not change["interval"]):
        change |= {"text": "a tie", "verdict": "but they may differ" * bool(change["interval"])}
    elif gap.interval[0] <= 0 <= gap.interval[1] or "0" in change["interval"].split(" to "):
        change["verdict"] = "too close to call"
    return {
        "title": words.sentence(title),
        "cells": [*cells, change if (pair[0] != pair[1]).any() else None],
    }


def measured(view: View, objective: Objective, x: np.ndarray, place: str) -> list[str]:
    """What a setting's own runs say, as the result and the report give it, if it has enough."""
    if (found := view.measured(objective, x)) is None:
        return []
    own = estimate(view, objective, found)
    ends = f" (95% interval {own['interval']})" if own["interval"] else ""
    where = f"Measured on {words.count(found.runs, 'run')} at {place}"
    return [f"{where}, the {view.title(objective)} is {own['text']}{ends}."]
