"""Reasons not to act on an answer yet, each with what to do next."""

import math
from typing import NamedTuple

from qfgp._confirmation.selection import Selection
from qfgp._results.figures import Figures
from qfgp._search.settings import Settings

_LEADERS_SHARE = 0.5  # of the runs that confirm, about so many go to the answer itself
_HOPELESS = 0.025  # the chance of being feasible, below which no more runs are advised


class Verdict(NamedTuple):
    """The cautions, the gravest first, and the runs that would probably settle them."""

    cautions: tuple[str, ...]
    more_runs: int | None


def verdict(settings: Settings, selection: Selection, figures: Figures) -> Verdict:
    """An answer is trusted if its own runs confirm it, and no other input's runs beat it."""
    x, runs, found = figures.answer, selection.runs, []
    feasible, chance = figures.feasible(x)
    if not feasible:
        found.append("No input that was run meets the constraints. Search on, or relax one.")
    for of in dict.fromkeys(term.objective.of for term in settings.goal.terms):
        if runs.is_flat(of) and len(runs.calls) != settings.space.size:
            found.append(
                f"{f'{of}: ' if of else ''}Every input so far gave the same values, so any other "
                "may differ. Simulate more inputs, and check that the simulator uses them."
            )
    if runs.ignores_seed:
        found.append(
            "The simulator gave the same draws for another seed, so no run can confirm the answer. "
            "Seed its random numbers with the seed that it is given."
        )
    if figures.runs is None:
        found.append(
            "The figures are the emulator's predictions, averaged over the environment. No runs "
            "confirm them: check the answer with runs of your own, in random environments."
        )
    if figures.runs is None or runs.ignores_seed or chance < _HOPELESS:
        return Verdict(tuple(found), None)
    open_questions = _open_questions(selection, figures, chance if feasible else 1.0)
    if not open_questions and feasible:
        return Verdict(tuple(found), None)
    more = _rounded(settings, selection.shortfall(x, chance) / _LEADERS_SHARE)
    advice = f"About {more:,} more runs should tell: study.confirm or qfgp confirm makes them."
    found += open_questions
    return Verdict((*found[:-1], f"{found[-1]} {advice}"), more)


def _open_questions(selection: Selection, figures: Figures, chance: float) -> list[str]:
    """What further runs at the finalists could settle."""
    x, found = figures.answer, []
    if any(selection.beats(y, x) for y in selection.order):
        found.append("Another input's own runs are better than the answer's.")
    for one in selection.estimates(x):
        if not one.enough:
            found.append(
                f"The {one.objective.label} is the emulator's prediction: it takes "
                f"{one.needed():,} runs to measure, and the answer has {one.n:,}."
            )
    if not found and not selection.repeated(x):
        found.append("The answer has not been run again on new seeds, and may have been lucky.")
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
    return math.ceil(math.ceil(draws / size) * (size + cost))
