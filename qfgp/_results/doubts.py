"""Reasons not to act on a study's answer yet, each with what to do next."""

from torch import Tensor

from qfgp._emulator.validation import validate
from qfgp._objectives import CVaR, Quantile
from qfgp._results.estimate import contradicted
from qfgp._results.views import Views
from qfgp._search.settings import Settings

_SURE = 0.9  # the chance of being feasible


def doubts(
    settings: Settings, views: Views, x: Tensor, feasible: bool, chance: float, all_run: bool
) -> tuple[str, ...]:
    """The cautions on the answer x (d,), the gravest first.

    When every point of the space was run, it does not matter how left-out inputs are predicted.
    """
    found, goal, outputs = [], settings.goal, views.whole
    if not feasible:
        found.append("No input that was run meets the constraints. Search on, or relax one.")
    elif chance < _SURE:
        found.append(
            f"The answer meets the constraints with a chance of only {chance:.0%}. Simulate more, "
            "or tighten the limit for a margin."
        )
    for name, own in outputs.by_output(goal.terms).items():
        law, whose = outputs[name], f"{name}: " if name and len(outputs) > 1 else ""
        steps = law.observed.steps
        if not (steps != steps[0]).any():
            found.append(
                f"{whose}Every input so far gave the same values, so any other may differ. "
                "Simulate more inputs, and check that the simulator uses them."
            )
        elif not all_run and not (validation := validate(law, shape=False)).trusted:
            found.append(whose + validation.verdict)
        low, high = law.known_levels
        for term in (goal.terms[i] for i in own):
            objective, label = term.objective, (term.original or term).objective.label
            if (
                isinstance(objective, Quantile | CVaR)
                and not law.noiseless
                and not low <= objective.p <= high
            ):
                found.append(
                    f"The {label} is about outcomes rarer than any simulated, so it is an "
                    "extrapolation. Simulate more draws."
                )
            if contradicted(views.near, term, x):
                found.append(
                    f"The answer's own draws contradict the emulator on the {label}, so they "
                    "decide it. Inputs near it may be mispredicted too: simulate some."
                )
    return tuple(dict.fromkeys(found))
