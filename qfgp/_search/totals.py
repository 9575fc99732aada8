"""Running totals of the calls issued, so that planning one more need not go through them all."""

from collections.abc import Sequence

from qfgp._storage.trial import Trial


class Totals:
    """What a study's trials were issued as, whatever became of them; `cost` is each call's own.

    Attributes:
        designed: The trials that count toward the initial design.
        searched: The search's trials.
        spent: The price, in draws, of the design's and the search's calls.
        spent_searching: The search's part of that.
        spent_confirming: The price of the calls that `Study.confirm` asked for.
        block: The last of all those calls, and all that share its seed.
        points: Every trial's input.
        seeds: Every trial's seed.
        passed: So many of the design's first points are known to be among `points`.
    """

    def __init__(self, cost: float, trials: Sequence[Trial] = ()) -> None:
        self._cost = cost
        self.count = self.designed = self.searched = self.passed = 0
        self.spent = self.spent_searching = self.spent_confirming = 0.0
        self.block: list[Trial] = []
        self.points: set[tuple[float, ...]] = set()
        self.seeds: set[int | None] = set()
        self.catch_up(trials)

    def catch_up(self, trials: Sequence[Trial]) -> None:
        """Count those that follow the ones counted so far."""
        for trial in trials[self.count :]:
            self.points.add(tuple(trial.x.tolist()))
            self.seeds.add(trial.seed)
            if trial.kind == "search":
                self.searched += 1
                self.spent_searching += trial.n + self._cost
            elif trial.kind != "confirm":
                self.designed += 1
            if trial.kind == "confirm":
                self.spent_confirming += trial.n + self._cost
            elif trial.kind != "added":
                self.spent += trial.n + self._cost
            if trial.kind != "added":
                if self.block and self.block[0].seed != trial.seed:
                    self.block = []
                self.block.append(trial)
        self.count = len(trials)
