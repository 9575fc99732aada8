"""How many draws the next call may have."""

import math
from collections.abc import Sequence

from qfgp._errors import StudyFinished
from qfgp._search.settings import Settings
from qfgp._storage.trial import Trial

INITIAL_SHARE = 0.25  # of an adaptive budget, for the initial design
PLANNED_CALLS = 50  # over which the rest is planned, unless there are fewer iterations
_GROWTH = 8.0  # the last planned call's size over the first's
_OVERHEAD = 1 / 3  # the most of the budget that the calls' fixed cost is planned to take
SMALLEST = 2


def call_sizes(
    settings: Settings, trials: Sequence[Trial], searching: bool, n_iterations: int | None
) -> list[int]:
    """The sizes that the next call may choose from, or `StudyFinished` if none is affordable.

    Adaptive calls follow a plan that grows geometrically and spends the budget. A call may take
    twice its planned size, which moves the plan on by as much. The plan follows the draws spent,
    not the calls made, so it goes on when the budget is raised.
    """
    fixed, cost = settings.replications, settings.options.call_cost
    left = math.inf if settings.max_draws is None else settings.max_draws
    left -= sum(trial.n + cost for trial in trials if trial.kind != "added")
    if left - cost < (fixed if isinstance(fixed, int) else SMALLEST):
        raise StudyFinished(f"The budget of {settings.max_draws:,} draws is spent.")
    if isinstance(fixed, int):
        return [fixed]

    total = settings.max_draws or 0
    if not searching:
        share = 1.0 if n_iterations == 0 else INITIAL_SHARE
        size = share * (total - settings.n_initial * cost) / max(settings.n_initial, 2)
        return [int(min(max(size, SMALLEST), left - cost))]
    searched = [trial.n + cost for trial in trials if trial.kind == "search"]
    planned = min(
        n_iterations or PLANNED_CALLS, PLANNED_CALLS, _OVERHEAD * total / cost if cost else math.inf
    )
    planned = max(int(planned), 1)
    growth = _GROWTH ** (1 / planned) - 1
    price = growth * ((left + sum(searched)) / (_GROWTH - 1) + sum(searched))
    size = max(price - cost, SMALLEST)
    last = n_iterations is not None and len(searched) + 1 >= n_iterations
    if last or left - 2 * cost < 1.5 * size + SMALLEST:
        return [int(left - cost)]
    return [round(size), round(2 * size)] if 2 * size <= left / 4 else [round(size)]
