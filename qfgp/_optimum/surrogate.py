"""What one steering emulator makes of the trials so far: its ranking, and its best candidates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.joint import JointQFEI
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import QFEI
from qfgp._acquisition.shortlist import Penalty, Shortlist
from qfgp._base.errors import StudyFinished
from qfgp._confirmation.runs import Runs
from qfgp._emulator.emulator import QuantileEmulator, outputs_of
from qfgp._goals.goal import DIRECTIONS
from qfgp._goals.objectives import Mean, Objective, Probability, quantile_for
from qfgp._gp.newton import has_signal
from qfgp._laws.outputs import Outputs
from qfgp._search.failures import Failures
from qfgp._search.fitting import points_of
from qfgp._search.purpose import Call, Evidence
from qfgp._search.seeds import seed_group_of
from qfgp._search.settings import Settings
from qfgp._spaces.domain import Domain
from qfgp._spaces.scenarios import NO_ENVIRONMENT, Scenarios
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.resources import chunk_rows

LEADERS = 8  # the best inputs so far, which every step weighs again
_LOSS = 0.5  # deviations of the objective over the space, which breaking a constraint costs
_SPREAD_FROM = 200  # inputs of the design


def loss_of(runs: Runs, objective: Objective, sign: float) -> float:
    """What breaking a constraint costs, in an objective's units.

    The objective's deviation is taken from the better half of the design, which has no cliff.
    """
    inputs = runs.design or list(runs.calls)
    found = (runs.estimate(x, objective) for x in inputs[:_SPREAD_FROM])
    values = np.array([sign * one.value for one in found if one])
    middle, high = np.quantile(values, [0.5, 0.9])
    return _LOSS * float((high - middle) / 1.28 or values.std())


@dataclass(frozen=True, eq=False)
class Surrogate:
    """An emulator, and the `space` that it serves: the study's, or a trust region.

    The box between the corners `covered` (2, d) is another emulator's to search. The `scenarios`
    stand for any environment.
    """

    settings: Settings
    evidence: Evidence
    failures: Failures
    emulator: QuantileEmulator
    space: Domain
    covered: Tensor | None = None
    scenarios: Scenarios = NO_ENVIRONMENT

    @cached_property
    def outputs(self) -> Outputs:
        return outputs_of(self.emulator).mixing(self.scenarios)

    @cached_property
    def repeats(self) -> bool:
        """Whether running an input again can tell anything."""
        return self.settings.repeats and self.evidence.runs.can_repeat(self.settings.goal.outputs)

    def points(self, *states: str, whole: bool = False) -> Tensor:
        """The inputs of the trials in these states: all the simulator's, or those chosen."""
        names = self.settings.names if whole else self.space.names
        chosen = [trial for trial in self.evidence.trials if trial.state in states]
        return points_of(chosen, len(names), self.outputs.device)

    def covers(self, X: Tensor) -> Tensor:
        """(m,) which points are left to the other emulator."""
        if self.covered is None:
            return torch.zeros_like(X[:, 0], dtype=torch.bool)
        low, high = self.covered.to(X.device)
        return ((low <= X) & (high >= X)).all(1)

    def penalty(self, whole: bool = False) -> Penalty:
        """What is added to an acquisition: for the chance of failing, and for a point taken."""
        states = ("pending",) if self.repeats else ("pending", "complete", "failed")
        barred = self.points(*states, whole=whole)
        hopeless = barred.new_tensor(self.failures.hopeless).view(-1, len(self.settings.names))
        barred = torch.cat([barred, hopeless[:, : barred.shape[1]]])
        if self.space.environment.names and not whole:
            barred = barred[:0]  # the same point in another environment is another run

        def added(X: Tensor) -> Tensor:
            parts = X.split(chunk_rows(X.device, barred.numel() + 1))
            taken = torch.cat([(part[:, None] == barred).all(2).any(1) for part in parts])
            return self.failures.penalty(X).masked_fill(taken | self.covers(X), -torch.inf)

        return added

    def expect_pending(self, acquisition: Acquisition, call: Call) -> None:
        trials = self.evidence.trials
        if len(pending := self.points("pending", whole=True)):
            counts = pending.new_tensor([one.n for one in trials if one.state == "pending"])
            acquisition.expect(pending, counts, seed_group_of(call.block, trials, pending.device))

    def lead(self, acquisition: JointQFEI, call: Call) -> Tensor:
        """Tell it of the pending runs and of the points to improve on, and return the best."""
        self.expect_pending(acquisition, call)
        X = group_rows(self.points("complete", "pending"))[0]
        X = X[self.space.snap(X)[1]]
        return X[acquisition.lead(X, wide=len(self.evidence.trials) % 3 == 0)]

    def maximise(
        self, acquisition: Acquisition, count: int, known: Tensor, seed: int, rough: bool = False
    ) -> Shortlist:
        shortlist = maximise(self.space, acquisition, count, self.penalty(), known, seed, rough)
        if not len(shortlist.X):
            raise StudyFinished("Every candidate has been run, or is running.")
        return shortlist

    # One objective

    @cached_property
    def inside(self) -> Tensor:
        """The rows of the emulator's inputs that are points of the study's space."""
        return self.settings.space.snap(self.outputs.main.X)[1].nonzero()[:, 0]

    @cached_property
    def aim(self) -> tuple[Objective, str]:
        """A linear objective that serves for the study's, and its direction.

        To beat a chance p of falling below t, raise the p quantile past t. While every input has
        the same value of the objective, as on an atom, the mean still shows which way to go.
        """
        goal = self.settings.goal
        (objective,), (way,) = goal.objectives, goal.directions
        if not isinstance(objective, Probability):
            values = {trial.values for trial in self.evidence.trials if trial.values}
            return objective if len(values) > 1 else Mean(of=objective.of), way
        served = self.outputs.forecast(objective.of).serving(goal.terms[0])[1]
        if not isinstance(served.objective, Probability):
            return objective, way
        law, best = self.outputs.of(objective.of), None
        if len(self.inside):
            outputs, terms = self.outputs.serving(goal.terms)
            best = goal.incumbent(outputs.moments(self.outputs.main.X[self.inside], terms)[0])
        edge = max(law.known_levels[0], 1 / float(law.observed.counts.median() + 2))
        chance = min(max(0.5 if best is None else DIRECTIONS[way] * float(best), edge), 1 - edge)
        quantile, thinning = quantile_for(objective, chance)
        return quantile, "maximize" if (thinning > 0) == (way == "minimize") else "minimize"

    @cached_property
    def qfei(self) -> QFEI:
        """Its incumbent is the best expected objective among the feasible inputs."""
        (objective, way), constraints = self.aim, self.settings.constraints
        qfei = QFEI(self.emulator, objective, 0.0, direction=way, constraints=constraints)
        qfei.best = qfei.goal.incumbent(qfei.means(self.settings.method.at_runs)[self.inside])
        return qfei

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether a quadratic surface shows no lack of fit to the bulk of the objective."""
        laws, loadings = zip(*self.qfei.parts(self.qfei.fitted), strict=True)
        spread = torch.cat([law.model.solver.y.std(1) for law in laws]) * torch.cat(loadings)[:, 0]
        rest = torch.cat([has_signal(law.fit.theta) for law in laws])
        return self.outputs.encoding.curved and not rest[spread.abs().argmax()]

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Means and variances (n, o) of the terms at the emulator's inputs."""
        mean = self.qfei.means(self.settings.method.at_runs)
        if self.settings.constraints and self.repeats:
            return mean, self.qfei.moments(self.outputs.main.X)[1]
        return mean, torch.zeros_like(mean)

    @cached_property
    def floor(self) -> Tensor:
        """What an answer is worth if it breaks a constraint, on the first term's scale."""
        qfei, (objective, way) = self.qfei, self.aim
        best = self.moments[0][:, 0].max() if qfei.best is None else qfei.best
        if not self.settings.constraints:
            return best
        loss = loss_of(self.evidence.runs, objective, DIRECTIONS[way])
        return best - loss * torch.as_tensor(-qfei.log_slope, device=best.device).exp()

    @cached_property
    def utilities(self) -> Tensor:
        """(n,) those of the emulator's inputs."""
        return self.qfei.goal.utility(*self.moments, self.floor)

    @cached_property
    def ranked(self) -> Tensor:
        """The rows of the feasible inputs that were run, the best first."""
        rows = self.inside[self.qfei.goal.feasible(self.moments[0][self.inside])]
        return rows[self.utilities[rows].argsort(descending=True, stable=True)]

    @property
    def leaders(self) -> Tensor:
        """The best inputs that were run or, if none is feasible, the first."""
        return self.outputs.main.X[(self.ranked if len(self.ranked) else self.inside)[:LEADERS]]
