"""How far a study has come with its budget."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from qfgp._search.settings import Settings
from qfgp._search.totals import Totals
from qfgp._storage.trial import Trial

# The reasons for stopping that the run loop stores when it did not come to its end.
_CUT_SHORT = re.compile(r"was interrupted|calls? .*failed|could not run")


class Spending(NamedTuple):
    """Calls by their state, and the runs of those that have ended.

    Attributes:
        spent: The runs that count against the `budget`, with any price of a call.
        confirming: Those that `Study.confirm` asked for, which come on top.
        earlier: Those that were made before the study, and added to it.
    """

    calls: Counter[str]
    spent: int
    budget: int | None
    confirming: int
    earlier: int
    stopped: str | None

    @staticmethod
    def of(settings: Settings, trials: Sequence[Trial], stopped: str | None) -> "Spending":
        ended = [trial for trial in trials if trial.state != "pending"]
        totals = Totals(settings.options.call_cost, ended)
        spent, confirming = round(totals.spent), round(totals.spent_confirming)
        earlier = sum(trial.n for trial in ended if trial.kind == "added")
        calls = Counter[str](trial.state for trial in trials)
        return Spending(calls, spent, settings.max_draws, confirming, earlier, stopped)

    @property
    def finished(self) -> bool:
        """Whether the study came to its end, by its budget or by a rule for stopping."""
        if self.calls["pending"]:
            return False
        if self.stopped is None:
            return self.budget is not None and self.spent >= self.budget
        return not _CUT_SHORT.search(self.stopped)

    @property
    def words(self) -> str:
        """What it has spent, and any other reason why it stopped, in sentences."""
        of = f" of its budget of {self.budget:,}" if self.budget else ""
        found = (
            f"The study has used {self.spent:,}{of} run{'s' * ((self.budget or self.spent) != 1)}"
        )
        found += f", and {self.confirming:,} more to confirm" * bool(self.confirming) + "."
        found += f" It also has {self.earlier:,} from earlier." * bool(self.earlier)
        said = self.stopped is None or (self.budget and self.stopped.endswith("draws is spent."))
        return found if said else f"{found} {self.stopped}"
