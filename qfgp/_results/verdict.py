"""Reasons not to act on an answer yet, each with what to do next."""

import math
from typing import NamedTuple

from qfgp._confirmation.plans import Plans
from qfgp._confirmation.selection import Selection
from qfgp._results.figures import POSSIBLE, Figures
from qfgp._search.budget import FEWEST_STRATA
from qfgp._search.settings import Settings

_LEADERS_SHARE = 0.5  # of the runs that confirm, about so many go to the answer itself


class Verdict(NamedTuple):
    """The cautions, the gravest first, and the runs that would probably settle them."""

    cautions: tuple[str, ...]
    more_runs: int | None


def verdict(settings: Settings, selection: Selection, figures: Figures, own: bool) -> Verdict:
    """An input is trusted if its own runs confirm it, and no other input's runs beat it.

    It is the study's `own` answer, or else a plan that the user names.
    """
    x, runs, space, found = figures.answer, selection.runs, settings.space, []
    feasible, chance = figures.feasible(x)
    more = len({*selection.proposal.inputs, *runs.failures}) != space.size
    if not feasible and own:
        advice = "Search on, or relax one" if more else "Relax one, or add other alternatives"
        found.append(f"No input that was run meets the constraints. {advice}.")
    elif not feasible:
        found.append("This plan is not expected to meet the constraints.")
    if any(selection.beats(y, x) for y in selection.order):
        found.append("Another input's own runs are credibly better.")
    for of in settings.goal.outputs:
        if runs.is_flat(of) and more:
            found.append(
                f"{f'{of}: ' if of else ''}Every input so far gave the same values, so any other "
                "may differ. Simulate more inputs, and check that the simulator uses them."
            )
    if runs.ignores_seed:
        found.append(
            "The simulator gave the same draws for another seed, so no run can confirm the answer. "
            "Seed its random numbers with the seed that it is given."
        )
    if isinstance(runs, Plans) and (share := runs.failed_share(x)):
        found.append(
            f"The simulator failed in environments that have a probability of {share:.2g} in all. "
            "The intervals take them as the best or the worst seen. Mend those failures."
        )
    if space.environment.coarse:
        found.append(
            "An older release stored only a few points of this study's environment, which leave "
            "out its tails. Run the script that made the study once more, to give it the laws."
        )
    if runs.ignores_seed or chance < POSSIBLE:
        return Verdict(tuple(found), None)
    open_questions = _open_questions(selection, figures, chance if feasible else 1.0)
    if not open_questions and feasible:
        return Verdict(tuple(found), None)
    count = _rounded(settings, selection.shortfall(x, chance) / (_LEADERS_SHARE if own else 1))
    how = "study.confirm or qfgp confirm" if own else "confirm, given this plan,"
    found += open_questions
    advice = f"About {count:,} more runs should tell: {how} makes them."
    return Verdict((*found[:-1], f"{found[-1]} {advice}"), count)


def _open_questions(selection: Selection, figures: Figures, chance: float) -> list[str]:
    """What further runs at the finalists could settle."""
    x, found = figures.answer, []
    if not selection.estimates(x):
        drawn = " in environments drawn from their law" * isinstance(selection.runs, Plans)
        return [f"The figures are the emulator's predictions: this input has no runs{drawn}."]
    for one in selection.estimates(x):
        if not one.enough:
            found.append(
                f"The {one.objective.label} is the emulator's prediction: it takes "
                f"{one.needed():,} runs to measure, and the answer has {one.n:,}."
            )
    if not found and not selection.repeated(x):
        found.append("The answer has not been run again on new seeds, and may have been lucky.")
    if not found and selection.imprecision(x) > 1:
        found.append(
            f"Rare outcomes make the {figures.goal.objectives[0].label}, and the runs have shown "
            "too few of them to tell a good input from a poor one."
        )
    if chance < selection.sure():
        own, wanted = math.floor(1000 * chance) / 10, 100 * selection.sure()
        found.append(
            f"The answer meets the constraints with a chance of {own:g}%, "
            f"and it takes {wanted:.3g}% to confirm that."
        )
    return list(dict.fromkeys(found))


def _rounded(settings: Settings, draws: float) -> int:
    """Up to two digits, and then to the price of whole calls."""
    unit = 10 ** max(len(str(int(draws))) - 2, 1)
    draws, cost = max(math.ceil(draws / unit), 1) * unit, settings.options.call_cost
    size = settings.replications if isinstance(settings.replications, int) else draws
    if settings.space.environment.names:  # where each of many calls has its price
        return math.ceil(draws + FEWEST_STRATA * cost)
    return math.ceil(math.ceil(draws / size) * (size + cost))
