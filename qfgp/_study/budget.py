"""How many draws the next call may have."""

import math
from collections.abc import Sequence

from qfgp._errors import StudyFinished
from qfgp._study.settings import Settings
from qfgp._study.trial import Trial

_INITIAL_SHARE = 0.25  # of an adaptive budget, for the initial design
_CALLS = 50  # over which the rest is planned, unless there are fewer iterations
_GROWTH = 8.0  # the last planned call's size over the first's
_OVERHEAD = 1 / 3  # the most of the budget that the calls' fixed cost is planned to take
_SMALLEST = 2


def call_sizes(
    settings: Settings, trials: Sequence[Trial], searching: bool, n_iterations: int | None
) -> list[int]:
    """The sizes that the next call may choose from, or `StudyFinished` if none is affordable.

    Adaptive calls follow a plan that grows geometrically and spends the budget. Each may take up
    to four times its planned size, and the plan is then drawn up again for what is left.
    """
    fixed, cost = settings.replications, settings.options.call_cost
    left = math.inf if settings.max_draws is None else settings.max_draws
    left -= sum(trial.n + cost for trial in trials if trial.kind != "added")
    if left - cost < (fixed if isinstance(fixed, int) else _SMALLEST):
        raise StudyFinished(f"The budget of {settings.max_draws:,} draws is spent.")
    if isinstance(fixed, int):
        return [fixed]

    total = settings.max_draws or 0
    if not searching:
        share = 1.0 if n_iterations == 0 else _INITIAL_SHARE
        size = share * (total - settings.n_initial * cost) / max(settings.n_initial, 2)
        return [int(min(max(size, _SMALLEST), left - cost))]
    done = sum(trial.kind == "search" for trial in trials)
    planned = min(n_iterations or _CALLS, _CALLS, _OVERHEAD * total / cost if cost else math.inf)
    calls = max(int(planned) - done, 1)
    ratio = _GROWTH ** (1 / max(planned, 1))
    size = max((left - calls * cost) * (ratio - 1) / (ratio**calls - 1), _SMALLEST)
    if calls == 1 or left - 2 * cost - size < _SMALLEST:
        return [int(left - cost)]
    return [int(size * factor) for factor in (1, 2, 4) if factor == 1 or size * factor <= left / 4]
