"""What one emulator makes of the trials so far: its best input, and the run worth most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.goal import DIRECTIONS
from qfgp._acquisition.improvement import log_expected_improvement
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.maximise import is_exhaustive, maximise
from qfgp._acquisition.qfei import QFEI, Merit
from qfgp._acquisition.shortlist import Shortlist
from qfgp._arrays import group_rows
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._errors import StudyFinished
from qfgp._laws.outputs import Outputs
from qfgp._laws.pairing import SeedGroup
from qfgp._objectives import Objective, Probability
from qfgp._search.avoid import Avoid
from qfgp._search.evidence import points_of
from qfgp._search.neighbourhood import Neighbourhood
from qfgp._search.seeds import seed_group_of
from qfgp._search.settings import Settings
from qfgp._search.sight import Outlook, Sight
from qfgp._spaces.space import Space
from qfgp._storage.trial import Trial

_SHORTLIST = 32  # the best by QFEI, among which the look-ahead chooses
_FINALISTS = 8  # inputs already run that join them


class Call(NamedTuple):
    """What is settled of the next call."""

    n: int
    block: Sequence[Trial]  # the trials whose seed it may share
    seed: int  # for the search of the space
    finals_after: int | None  # if it is one of the final calls, how many follow it
    first_final: bool


@dataclass(frozen=True, eq=False)
class Decision:
    x: Tensor  # all the simulator's inputs
    gain: float = math.inf  # the largest expected improvement; infinite while nothing is feasible
    answer: Sequence[list[float]] = ()  # the best inputs so far
    paired: bool = True  # whether it should have the block's seed
    final: bool = False  # whether it confirms a finalist


@dataclass(frozen=True, eq=False)
class Step:
    """An emulator, and the `space` that it serves: the study's, or a part of it.

    The box between the corners `covered` (2, d) is another emulator's to search.
    """

    settings: Settings
    emulator: QuantileEmulator
    trials: Sequence[Trial]
    space: Space
    covered: Tensor | None = None

    @cached_property
    def _outputs(self) -> Outputs:
        return self.emulator._outputs.mixing(self.space._environment)

    @property
    def flat(self) -> bool:
        """Whether every input so far gave the same values, which tells nothing of where to go."""
        if len({trial.values for trial in self.trials if trial.state == "complete"}) > 1:
            return False
        limited = (self._outputs.of(one.objective.of) for one in self.settings.constraints)
        return not any((one.observed.steps != one.observed.steps[0]).any() for one in limited)

    @cached_property
    def repeats(self) -> bool:
        """Whether running an input again can tell anything."""
        return self.settings.repeats and not all(one.noiseless for one in self._outputs.values())

    def _points(self, *states: str, whole: bool = False) -> Tensor:
        names = self.settings.names if whole else self.space.names
        chosen = [trial for trial in self.trials if trial.state in states]
        return points_of(chosen, len(names), self.emulator._device)

    def _avoid(self, whole: bool) -> Avoid:
        """The penalty on points with all the simulator's inputs, or with those that are chosen."""
        failed, succeeded = (self._points(state, whole=whole) for state in ("failed", "complete"))
        states = ("pending",) if self.repeats else ("pending", "complete", "failed")
        barred = self._points(*states, whole=whole)
        if self.space._environment.names and not whole:
            barred = barred[:0]  # the same point in another environment is another run
        encoding = self._outputs.encoding.first(failed.shape[1])
        return Avoid(encoding, barred, failed, succeeded, self.covered)

    def _seed_group(self, call: Call) -> SeedGroup:
        return seed_group_of(call.block, self.trials, self.emulator._device)

    def _expect_pending(self, acquisition: Acquisition, call: Call) -> None:
        pending = self._points("pending", whole=True)
        if len(pending):
            counts = [trial.n for trial in self.trials if trial.state == "pending"]
            acquisition.expect(pending, pending.new_tensor(counts), self._seed_group(call))

    def _search(
        self, acquisition: Acquisition, count: int, known: Tensor, seed: int, rough: bool = False
    ) -> Shortlist:
        shortlist = maximise(self.space, acquisition, count, self._avoid(False), known, seed, rough)
        if not len(shortlist.X):
            raise StudyFinished("Every candidate has been run, or is running.")
        return shortlist

    # One objective

    @cached_property
    def _inside(self) -> Tensor:
        """The rows of the emulator's inputs that are points of the study's space."""
        return self.settings.space._snap(self._outputs.main.X)[1].nonzero()[:, 0]

    @cached_property
    def _aim(self) -> tuple[Objective, str]:
        """A linear one: to beat a chance p of falling below t, raise the p quantile past t."""
        goal = self.settings.goal
        (objective,), (way,) = goal.objectives, goal.directions
        served = self._outputs.forecast(objective.of).serving(goal.terms[0])[1]
        if not isinstance(served.objective, Probability):
            return objective, way
        assert isinstance(objective, Probability)
        law, best = self._outputs.of(objective.of), None
        if len(self._inside):
            outputs, terms = self._outputs.serving(goal.terms)
            best = goal.incumbent(outputs.moments(self._outputs.main.X[self._inside], terms)[0])
        edge = max(law.known_levels[0], 1 / float(law.observed.counts.median() + 2))
        chance = min(max(0.5 if best is None else DIRECTIONS[way] * float(best), edge), 1 - edge)
        quantile, thinning = objective._quantile(chance)
        return quantile, "maximize" if (thinning > 0) == (way == "minimize") else "minimize"

    @cached_property
    def qfei(self) -> QFEI:
        (objective, way), constraints = self._aim, self.settings.constraints
        return QFEI(self.emulator, objective, 0.0, direction=way, constraints=constraints)

    @cached_property
    def _standing(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows that may be the answer with their merits, the best first; and the floor."""
        qfei, rows = self.qfei, self._inside
        mean = qfei.means(self.settings.method.at_runs)[rows]
        floor, variance = qfei.goal.floor(mean), torch.zeros_like(mean)
        if qfei.goal.constraints and self.repeats and len(rows):
            variance = qfei.moments(self._outputs.main.X[rows])[1]
        feasible = qfei.goal.feasible(mean)
        merit = qfei.goal.merit(mean, variance, floor)[feasible]
        merit, order = merit.sort(descending=True, stable=True)
        return rows[feasible][order], merit, floor

    @property
    def ranked(self) -> Tensor:
        """The rows of the feasible inputs that were run, the best first."""
        return self._standing[0]

    @property
    def _paired(self) -> bool:
        """Whether common seeds have been seen to tie the objective's errors."""
        return self.qfei.fitted.of(self.qfei.terms[0].objective.of).pairing is not None

    @property
    def _finalists(self) -> Tensor:
        rows = self.ranked if len(self.ranked) else self._inside
        return self._outputs.main.X[rows[:_FINALISTS]]

    def close_in(self, count: int, width: float) -> "Step":
        """The same emulator on a part of the space, as wide as the best input's neighbours lie."""
        if not len(self.ranked):
            return self
        near = Neighbourhood(
            self._finalists[0].tolist(), count, list(self._outputs.encoding.transforms)
        )
        return replace(self, space=near.window(self.space, self._outputs.main.X, width).space)

    def beyond(self, near: Neighbourhood, width: float) -> "Step":
        """The same emulator, on all but the part of the space that a local one serves."""
        part = near.window(self.space, self._outputs.main.X, width).space
        return replace(self, covered=part._extent)

    def improve(self, call: Call, sight: Sight | None) -> Decision:
        """The run of most expected improvement or, with `sight`, of most worth for the answer."""
        qfei, (_, merits, _), finalists = self.qfei, self._standing, self._finalists
        qfei.best = merits[0] if len(merits) else None
        self._expect_pending(qfei, call)
        sight = sight if self.repeats and qfei.best is not None else None
        hope = qfei.anchored(finalists[:1]) if sight and sight.anchored else qfei
        count = _SHORTLIST if sight and is_exhaustive(self.space, True) else 1
        # Anchored scores are lower, so a scan prunes less. A long shortlist does without them.
        scored = qfei if count > 1 and not self._paired else hope
        shortlist = self._search(scored, count, finalists, call.seed, rough=bool(sight))
        x, paired = shortlist.X[0], True
        if qfei.best is None:
            return Decision(x)
        if sight:
            X = sight.candidates(shortlist, finalists, self._outputs.encoding)
            block = points_of(call.block, X.shape[1], X.device)
            outlook = Outlook(
                qfei, self._standing[2], call.n, block, self._seed_group(call), self._paired
            )
            x, paired = sight.choose(outlook, X, hope(X[:, None]), self._avoid(False)(X))
        gain = self._in_own_units(float(shortlist.scores[0].exp()))
        return Decision(x, gain, finalists[:1].tolist(), paired)

    def _in_own_units(self, gain: float) -> float:
        """A gain in `_aim`, as one in the objective."""
        (objective,) = self.settings.objectives
        if self._aim[0] == objective:
            return gain
        assert isinstance(objective, Probability)
        own = self.emulator if objective.of is None else self.emulator[objective.of]
        return gain * min(float(own.pdf(self._finalists[:1].tolist(), objective._cut)[0]), 1e300)

    def confirm(self, call: Call, rival: bool) -> Decision:
        """A final run: of the best point predicted, or of the best input's strongest `rival`."""
        qfei, (rows, merits, floor), finalists = self.qfei, self._standing, self._finalists
        answer = finalists[:1].tolist()
        if rival and len(rows) > 1:
            X = self._outputs.main.X[rows]
            pairs = torch.stack([X[:1].expand_as(X), X], 1)
            covariance = qfei.joint(pairs)[1][:, 0]
            variance = covariance[:, 0, 0] + covariance[:, 1, 1] - 2 * covariance[:, 0, 1]
            threat = log_expected_improvement(merits - merits[0], variance) + self._avoid(False)(X)
            if threat[1:].max() > -torch.inf:
                return Decision(X[1 + threat[1:].argmax()], answer=answer, final=True)
        best = self._search(Merit(self._outputs, qfei.goal, floor), 1, finalists, call.seed).X[0]
        return Decision(best, answer=answer, final=True)

    # Several objectives, or an environment

    def improve_jointly(self, call: Call) -> Decision:
        settings, space = self.settings, self.space
        acquisition = JointQFEI(self._outputs, settings.goal)
        self._expect_pending(acquisition, call)
        X = group_rows(self._points("complete", "pending"))[0]
        X = X[space._snap(X)[1]]
        best = X[acquisition.lead(X, wide=len(self.trials) % 3 == 0)]
        shortlist = self._search(acquisition, _FINALISTS, best, call.seed)
        gain = math.inf if acquisition.front is None else float(shortlist.scores[0].exp())
        for x in shortlist.X:
            runs = space._environment.runs(x)
            worth = acquisition.outputs.information(x, acquisition.terms, call.n)
            worth = worth.clamp(min=1e-300).log() + self._avoid(True)(runs)
            if worth.max() > -torch.inf:
                return Decision(runs[worth.argmax()], gain, best.tolist())
        raise StudyFinished("The best candidates have been run, or are running, in every setting.")
