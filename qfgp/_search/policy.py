"""The choice of the next run, given an emulator and the trials so far."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.goal import DIRECTIONS
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.lookahead import look_ahead
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import QFEI
from qfgp._acquisition.shortlist import Shortlist
from qfgp._arrays import group_rows
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.outputs import Outputs
from qfgp._errors import StudyFinished
from qfgp._objectives import Objective, Probability
from qfgp._search.avoid import Avoid
from qfgp._search.evidence import points_of
from qfgp._search.settings import Settings
from qfgp._storage.trial import Trial

_SHORTLIST = 32  # the best by QFEI, among which the noise-aware score chooses
_FINALISTS = 8  # inputs already run that join them
_SURE = 0.9  # probability of being feasible
_SETTLED = 1e-3  # the noise-aware gain over QFEI's, below which QFEI chooses


@dataclass(frozen=True, eq=False)
class Decision:
    x: Tensor  # all the simulator's inputs
    n: int
    gain: float  # the largest expected improvement; infinite while nothing is feasible
    answer: list[list[float]]  # the best inputs so far


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the search. `sizes` are the numbers of draws that the run may have."""

    settings: Settings
    emulator: QuantileEmulator
    trials: Sequence[Trial]
    sizes: list[int]
    seed: int

    def decide(self, spread: Callable[[], Tensor | None]) -> Decision:
        """`spread` gives the next point of the design, which is best while the data are flat."""
        if self._flat and (x := spread()) is not None:
            return Decision(x, self.sizes[0], math.inf, [])
        return self._linear() if self.settings.linear else self._joint()

    @cached_property
    def _outputs(self) -> Outputs:
        return self.emulator._outputs.mixing(self.settings.space._environment)

    @property
    def _flat(self) -> bool:
        """Whether every input so far gave the same values, which tells nothing of where to go."""
        if len({trial.values for trial in self.trials if trial.state == "complete"}) > 1:
            return False
        limited = (self._outputs.of(one.objective.of) for one in self.settings.constraints)
        return not any((one.observed.steps != one.observed.steps[0]).any() for one in limited)

    @cached_property
    def _repeats(self) -> bool:
        """Whether running an input again can tell anything."""
        return self.settings.repeats and not all(one.noiseless for one in self._outputs.values())

    def _points(self, *states: str, whole: bool = False) -> Tensor:
        names = self.settings.names if whole else self.settings.space.names
        chosen = [trial for trial in self.trials if trial.state in states]
        return points_of(chosen, len(names), self.emulator._device)

    def _avoid(self, whole: bool) -> Avoid:
        """The penalty on points with all the simulator's inputs, or with those that are chosen."""
        failed, succeeded = (self._points(state, whole=whole) for state in ("failed", "complete"))
        states = ("pending",) if self._repeats else ("pending", "complete", "failed")
        barred = self._points(*states, whole=whole)
        if self.settings.space._environment.names and not whole:
            barred = barred[:0]  # the same point in another environment is another run
        return Avoid(self._outputs.encoding.first(failed.shape[1]), barred, failed, succeeded)

    def _expect_pending(self, acquisition: Acquisition) -> None:
        pending = self._points("pending", whole=True)
        if len(pending):
            counts = [trial.n for trial in self.trials if trial.state == "pending"]
            acquisition.expect(pending, pending.new_tensor(counts))

    def _search(self, acquisition: Acquisition, count: int, known: Tensor) -> Shortlist:
        space = self.settings.space
        shortlist = maximise(space, acquisition, count, self._avoid(False), known, self.seed)
        if not len(shortlist.X):
            raise StudyFinished("Every candidate has been run, or is running.")
        return shortlist

    def _linear(self) -> Decision:
        settings, X = self.settings, self._outputs.main.model.X
        inside = settings.space._snap(X)[1]
        (objective,), (direction,) = settings.objectives, settings.directions
        served = self._outputs.forecast(objective.of).serving(settings.goal.terms[0])[1]
        if isinstance(served.objective, Probability):
            assert isinstance(objective, Probability)
            return self._probability(objective, direction, X, inside)
        return self._improve(self._qfei(objective, direction), X, inside)

    def _qfei(self, objective: Objective, direction: str) -> QFEI:
        constraints = self.settings.constraints
        return QFEI(self.emulator, objective, 0.0, direction=direction, constraints=constraints)

    def _probability(self, objective: Probability, way: str, X: Tensor, inside: Tensor) -> Decision:
        """Beating a probability p of falling below t means having a p quantile above t."""
        goal, surrogate, best = self.settings.goal, self._outputs.of(objective.of), None
        if inside.any():
            outputs, terms = self._outputs.serving(goal.terms)
            best = goal.incumbent(outputs.moments(X[inside], terms)[0])
        edge = max(surrogate.known_levels[0], 1 / float(surrogate.observed.counts.median() + 2))
        chance = min(max(0.5 if best is None else DIRECTIONS[way] * float(best), edge), 1 - edge)
        quantile, thinning = objective._quantile(chance)
        raised = (thinning > 0) == (way == "minimize")
        decision = self._improve(
            self._qfei(quantile, "maximize" if raised else "minimize"), X, inside
        )
        own = self.emulator if objective.of is None else self.emulator[objective.of]
        density = float(own.pdf(decision.answer[:1] or decision.x, objective._cut)[0])
        gain = decision.gain if math.isinf(decision.gain) else decision.gain * min(density, 1e300)
        return Decision(decision.x, decision.n, gain, decision.answer)

    def _improve(self, qfei: QFEI, X: Tensor, inside: Tensor) -> Decision:
        """Choose by QFEI, given the inputs already run and which of them are in the space."""
        X, rows = X[inside], qfei.means(self.settings.method.at_runs)[inside]
        qfei.best = self._incumbent(qfei, X, rows)
        ranked = rows[:, 0].where(qfei.goal.feasible(rows), -torch.inf)
        finalists = X[ranked.topk(min(_FINALISTS, len(X))).indices]
        self._expect_pending(qfei)
        ahead = self._repeats and qfei.best is not None
        shortlist = self._search(qfei, _SHORTLIST if ahead else 1, finalists)
        x, n = shortlist.X[0], self.sizes[0]
        if qfei.best is None:
            return Decision(x, n, math.inf, [])
        if ahead and self._surely_feasible(qfei, torch.stack([x, finalists[0]])):
            x, n = self._look_ahead(qfei, shortlist, finalists)
        return Decision(x, n, float(shortlist.scores[0].exp()), finalists[:1].tolist())

    def _incumbent(self, qfei: QFEI, X: Tensor, rows: Tensor) -> Tensor | None:
        """The value to beat: the best among the inputs that surely meet the constraints.

        A better one that only may meet them thus stays worth running, until that is settled.
        """
        if qfei.goal.constraints and self._repeats and len(X):
            sure = qfei.goal.log_feasible(*qfei.moments(X)) > math.log(_SURE)
            rows = rows[sure] if sure.any() else rows
        return qfei.goal.incumbent(rows)

    @staticmethod
    def _surely_feasible(qfei: QFEI, X: Tensor) -> bool:
        """Looking ahead values news of the objective alone, so it waits for the constraints."""
        if not qfei.goal.constraints:
            return True
        chance = qfei.goal.log_feasible(*qfei.moments(X))
        return bool(chance.min() > math.log(_SURE))

    def _look_ahead(
        self, qfei: QFEI, shortlist: Shortlist, finalists: Tensor
    ) -> tuple[Tensor, int]:
        """The point and size that improve the answer most for their cost."""
        plain = shortlist.X[0], self.sizes[0]
        X = group_rows(torch.cat([finalists, shortlist.X]))[0]
        counts = X.new_tensor(self.sizes)
        # The answer is always an input that has been run, so a better one must be run first.
        rival = qfei.goal.incumbent(qfei.moments(X)[0][len(finalists) :])
        incumbent = qfei.incumbent
        if len(X) == 1 or (rival is not None and incumbent is not None and rival > incumbent):
            return plain
        cost = (counts + self.settings.options.call_cost).log()
        scores = look_ahead(qfei, X[0], X[1:], X, counts) + self._avoid(False)(X)
        if scores.max() < shortlist.scores[0] + math.log(_SETTLED):
            return plain  # no one run is likely to change the answer: confirm it, or explore
        size, row = divmod(int((scores - cost[:, None]).argmax()), len(X))
        return X[row], self.sizes[size]

    def _joint(self) -> Decision:
        settings, space = self.settings, self.settings.space
        acquisition = JointQFEI(self._outputs, settings.goal)
        self._expect_pending(acquisition)
        X = group_rows(self._points("complete", "pending"))[0]
        X = X[space._snap(X)[1]]
        best = X[acquisition.lead(X, wide=len(self.trials) % 3 == 0)]
        shortlist = self._search(acquisition, _FINALISTS, best)
        n = self.sizes[0]
        gain = math.inf if acquisition.front is None else float(shortlist.scores[0].exp())
        for x in shortlist.X:
            runs = space._environment.runs(x)
            worth = acquisition.outputs.information(x, acquisition.terms, n).clamp(min=1e-300).log()
            worth = worth + self._avoid(True)(runs)
            if worth.max() > -torch.inf:
                return Decision(runs[worth.argmax()], n, gain, best.tolist())
        raise StudyFinished("The best candidates have been run, or are running, in every setting.")
