"""How many draws the next call has, and whether it is one of those that close the search."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qfgp._base.errors import StudyFinished
from qfgp._search.settings import Settings
from qfgp._search.totals import Totals

SMALLEST, _TELLING = 2, 4  # draws in a call: the fewest, and the fewest that are planned
_INITIAL = 0.1  # the design's share of `max_draws`
_CLOSING, _CLOSING_LIMITED = 0.2, 0.35  # that of the closing calls, without and with constraints
_CALLS, _CALLS_PER_INPUT = 36, 7  # over so many the search is planned, unless there are fewer
_GROWTH = 4.0  # the last planned call's size over the first's
_CLOSING_CALLS = 9  # of an adaptive size, at most
ROUND = 192  # calls in a closing round under an environment, each in a state of its own
FEWEST_STRATA = 24  # of those, at each finalist
_SAMPLED_CALLS = 3 * ROUND  # all the closing calls
_SCREENING = 0.2  # the share of `max_draws` that gives named alternatives their first call
_OVERHEAD = 1 / 3  # the most of the budget that the calls' fixed cost is planned to take


class Allowance(NamedTuple):
    """The next call's draws, and the most it may have.

    `closing` is the number of closing calls that are left, this one included, if it is one. `room`
    is the number of all calls that are left.
    """

    n: int
    most: int
    closing: int = 0
    room: float = math.inf


@dataclass(frozen=True)
class Request:
    """Further runs that a user asked for, to confirm the answer.

    Attributes:
        draws: Their number.
        before: What earlier requests had spent.
        looks: The number of requests so far.
        inputs: The inputs to run; by default the finalists.
    """

    draws: int
    before: float
    looks: int
    inputs: list[list[float]]

    def left(self, totals: Totals) -> float:
        return self.before + self.draws - totals.spent_confirming

    def allowance(self, settings: Settings, totals: Totals, largest: int) -> Allowance | None:
        """That of the next call; None if the request is spent."""
        left, cost, fixed = self.left(totals), settings.options.call_cost, settings.replications
        if settings.space.environment.names:
            n = _sampled_size(settings, self.draws, largest)
            return Allowance(n, n, int(left // (n + cost))) if left >= n + cost else None
        if left - cost < (fixed if isinstance(fixed, int) else 1):
            return None
        if isinstance(fixed, int):
            return Allowance(fixed, fixed, int(left // (fixed + cost)))
        calls = len(self.inputs) or _CLOSING_CALLS
        return _evenly(left, min(self.draws / calls, largest + cost), cost, largest)


def within_budget(
    settings: Settings, totals: Totals, n_iterations: int | None, n: int
) -> Allowance:
    """That of a call of n draws, for a purpose that plans rounds within the `most` left."""
    fixed, cost = settings.replications, settings.options.call_cost
    most = int((settings.max_draws or 0) - totals.spent - cost)
    if most < (fixed if isinstance(fixed, int) else 1):
        raise StudyFinished(f"The budget of {settings.max_draws:,} draws is spent.")
    room = math.inf if n_iterations is None else n_iterations - totals.searched
    return Allowance(min(n, most), most, 0, room)


def planned(settings: Settings) -> int:
    """The calls after the initial design, if only `max_draws` limits them."""
    return _CALLS + _CALLS_PER_INPUT * len(settings.inputs) + _CLOSING_CALLS


def _closing_share(settings: Settings) -> float:
    """A constraint is settled by an input's own runs alone, which takes more than a ranking.

    So does an environment, under which none of the search's calls count as an input's own.
    """
    return (
        _CLOSING_LIMITED if settings.constraints or settings.space.environment.names else _CLOSING
    )


def _sampled_size(settings: Settings, draws: float, largest: int) -> int:
    """The draws of each closing call under an environment, of which every call has a new one."""
    cost = settings.options.call_cost
    least = min(cost * (1 / _OVERHEAD - 1), draws / (2 * FEWEST_STRATA) - cost)
    return min(math.ceil(max(draws / _SAMPLED_CALLS - cost, least, 1)), largest)


def _closing_calls(settings: Settings, calls: float) -> int:
    if math.isinf(calls):
        return 0
    if settings.space.environment.names:
        count = min(int(calls * _CLOSING_LIMITED), _SAMPLED_CALLS)
        return count if count >= FEWEST_STRATA else 0
    return int(min(calls, _CALLS + _CLOSING_CALLS) * _closing_share(settings) + 0.3)


def _evenly(
    left: float, price: float, cost: float, largest: int, most: float = math.inf
) -> Allowance:
    """A closing call, if `left` is shared among at `most` so many calls of about this price."""
    calls = int(max(min(round(left / price), left // (SMALLEST + cost), most), 1))
    n = int(min(left / calls - cost, largest))
    return Allowance(n, n, calls)


def allowance(
    settings: Settings,
    totals: Totals,
    searching: bool,
    n_iterations: int | None,
    largest: int,
    closes: bool,
) -> Allowance:
    """For the design's or the search's next call; `StudyFinished` if it is too dear.

    The plan follows the draws spent, not the calls made, so it goes on when the budget is raised.
    No adaptive call has more than the `largest` number of draws. A search that `closes` keeps its
    last calls to confirm the answer.
    """
    fixed, cost = settings.replications, settings.options.call_cost
    left = (math.inf if settings.max_draws is None else settings.max_draws) - totals.spent
    sampled = bool(settings.space.environment.names)
    if left - cost < (fixed if isinstance(fixed, int) else 1 if sampled else SMALLEST):
        raise StudyFinished(f"The budget of {settings.max_draws:,} draws is spent.")
    to_come = math.inf if n_iterations is None else n_iterations - totals.searched
    if isinstance(fixed, int):
        to_come = to_come if math.isinf(left) else min(to_come, left // (fixed + cost))
        last = (
            closes and searching and to_come <= _closing_calls(settings, totals.searched + to_come)
        )
        most = int(min(left - cost, 2**62))
        return Allowance(fixed, most, int(to_come) if last else 0, to_come)

    total = settings.max_draws or 0
    # A few draws tell a call's noise and its tie to other calls, so those come before more calls.
    first = max(settings.n_initial, settings.block * (settings.selects and n_iterations != 0), 2)
    least = min(_TELLING, max(total // (4 * first) - cost, SMALLEST))
    if not searching:
        share = 1.0 if n_iterations == 0 else _SCREENING if settings.selects else _INITIAL
        size = share * (total - first * cost) / first
        n = int(min(max(size, least), left - cost, largest))
        return Allowance(n, n)
    if settings.selects:  # each call is sized to its input's runs, and these are the fewest draws
        n = int(min(max(left / to_come - cost, cost / _OVERHEAD, SMALLEST), left - cost, largest))
        return Allowance(n, int(left - cost), 0, to_come)
    affordable = min(_OVERHEAD * total / cost if cost else math.inf, total / least)
    calls = max(int(min(n_iterations or math.inf, planned(settings), affordable)), 1)
    closing = min(_closing_calls(settings, calls), _CLOSING_CALLS) if closes else 0
    kept = _closing_share(settings) * total if closing else 0
    if sampled and closes:
        closing = _closing_calls(settings, n_iterations or _SAMPLED_CALLS / _CLOSING_LIMITED)
        kept = _closing_share(settings) * total if closing else 0
        n = min(
            max(_sampled_size(settings, kept, largest), int(kept / (closing or 1) - cost)), largest
        )
        closing = min(closing, int(kept // (n + cost)))
        if closing < FEWEST_STRATA:
            closing, kept = 0, 0
        elif to_come <= closing or left - kept < SMALLEST + cost:
            n = int(min(n, left - cost))
            return Allowance(n, n, int(min(to_come, left // (n + cost))))
        to_come, closing = to_come - closing, 0
        calls = int(max(min(calls - _CLOSING_CALLS, to_come + totals.searched), 1))
    if closing and (to_come <= closing or left - kept < SMALLEST + cost):
        return _evenly(left, min(kept / closing, largest + cost), cost, largest, to_come)
    left, to_come, spent = left - kept, to_come - closing, totals.spent_searching
    rate = _GROWTH ** (1 / (calls - closing))
    price = (rate - 1) * ((left + spent) / (_GROWTH - 1) + spent)
    price = min(max(price, least + cost), largest + cost)
    to_come = max(min(to_come, round(left / price), left // (SMALLEST + cost)), 1)
    # The calls of a block have one size, that of its middle.
    size = price * rate ** ((min(settings.block if settings.pairs else 1, to_come) - 1) / 2) - cost
    size = left - cost if to_come == 1 else min(round(size), left - cost)
    return Allowance(int(min(size, largest)), int(left - cost), 0, to_come)


def exact_allowance(settings: Settings, totals: Totals, n_iterations: int | None) -> Allowance:
    """For a simulator that is not random, and so needs one run at each input."""
    sampled = bool(settings.space.environment.names)
    left = ((settings.max_draws or 0) - totals.spent) // (1 + settings.options.call_cost)
    calls = n_iterations or planned(settings) + _SAMPLED_CALLS * sampled
    if (to_come := int(min(calls - totals.searched, left))) <= 0:
        raise StudyFinished(
            f"The simulator is not random, and the {totals.searched} planned calls are made. "
            "Give n_iterations for more."
        )
    calls = totals.searched + to_come
    closing = max(_closing_calls(settings, calls), 0 if n_iterations else calls - planned(settings))
    closes = sampled and FEWEST_STRATA <= closing >= to_come
    return Allowance(1, to_come, to_come if closes else 0, to_come)
