"""How many draws the next call has, and how many calls are left."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qfgp._errors import StudyFinished
from qfgp._search.settings import Settings
from qfgp._search.tally import Tally

SMALLEST = 2
_OVERHEAD = 1 / 3  # the most of the budget that the calls' fixed cost is planned to take
_CALLS_PER_FINAL = 15  # a search has one final call for so many calls


class Allowance(NamedTuple):
    """The next call's draws, the most it may have, and if it is a final one, how many follow."""

    n: int
    most: int
    finals_after: int | None = None


@dataclass(frozen=True)
class Budget:
    """The plan by which adaptive calls spend `max_draws`, and the calls kept for the finalists.

    Attributes:
        initial: The initial design's share.
        calls: Over so many the rest is planned, unless there are fewer iterations.
        calls_per_input: And over so many more for each input.
        growth: The last planned call's size over the first's.
        finals: The most calls at the end of any search that go to its finalists.
    """

    initial: float = 0.1
    calls: int = 40
    calls_per_input: float = 7
    growth: float = 4.0
    finals: int = 3

    def planned(self, settings: Settings) -> int:
        """The calls after the initial design, if only `max_draws` limits them."""
        return int(self.calls + self.calls_per_input * len(settings.inputs))

    def allowance(
        self,
        settings: Settings,
        tally: Tally,
        searching: bool,
        n_iterations: int | None,
        block: int = 1,
        largest: float = math.inf,
    ) -> Allowance:
        """For a call that may begin a `block` of equal ones; `StudyFinished` if it is too dear.

        The plan follows the draws spent, not the calls made, so it goes on when the budget is
        raised. No adaptive call has more than the `largest` number of draws.
        """
        fixed, cost = settings.replications, settings.options.call_cost
        left = math.inf if settings.max_draws is None else settings.max_draws
        left -= tally.spent
        if left - cost < (fixed if isinstance(fixed, int) else SMALLEST):
            raise StudyFinished(f"The budget of {settings.max_draws:,} draws is spent.")
        searched = tally.searched
        spent = tally.spent_searching
        to_come = math.inf if n_iterations is None else n_iterations - searched
        if isinstance(fixed, int):
            to_come = to_come if math.isinf(left) else min(to_come, left // (fixed + cost))
            final = searching and to_come <= self._finals(searched + to_come)
            return Allowance(fixed, fixed, int(to_come) - 1 if final else None)

        total = settings.max_draws or 0
        if not searching:
            share = 1.0 if n_iterations == 0 else self.initial
            size = share * (total - settings.n_initial * cost) / max(settings.n_initial, 2)
            n = int(min(max(size, SMALLEST), left - cost, largest))
            return Allowance(n, n)
        affordable = _OVERHEAD * total / cost if cost else math.inf
        planned = max(int(min(n_iterations or math.inf, self.planned(settings), affordable)), 1)
        rate = self.growth ** (1 / planned)
        price = (rate - 1) * ((left + spent) / (self.growth - 1) + spent)
        price = min(max(price, SMALLEST + cost), largest + cost)
        to_come = max(min(to_come, round(left / price), left // (SMALLEST + cost)), 1)
        finals = self._finals(min(planned, searched + to_come))
        if to_come <= max(finals, 1):
            n = int(min(left / to_come - cost, largest))
            return Allowance(n, n, int(to_come) - 1 if finals else None)
        size = price * rate ** ((min(block, to_come) - 1) / 2) - cost
        return Allowance(int(min(round(size), left - cost, largest)), int(left - cost))

    def _finals(self, calls: float) -> int:
        return 0 if math.isinf(calls) else min(self.finals, int(calls) // _CALLS_PER_FINAL)
