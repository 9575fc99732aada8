"""Where a search stands: its emulators, fitted as they are asked for, and what they propose."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from qfgp._acquisition.joint import JointQFEI
from qfgp._base.errors import InputError
from qfgp._confirmation.allocation import Standing
from qfgp._confirmation.plans import Plans
from qfgp._confirmation.runs import Key, Runs
from qfgp._confirmation.selection import Proposal, Selection
from qfgp._emulator.emulator import outputs_of
from qfgp._goals.goal import risk_of
from qfgp._laws.integration import integrating
from qfgp._optimum.cliff import beyond_cliff
from qfgp._optimum.region import TrustRegion, Window, choose_region
from qfgp._optimum.state import State
from qfgp._optimum.surrogate import Surrogate, loss_of
from qfgp._search.failures import Failures
from qfgp._search.models import Models
from qfgp._search.purpose import Evidence
from qfgp._search.settings import Settings
from qfgp._spaces.scenarios import Scenarios
from qfgp._storage.trial import Trial, is_allowed
from qfgp._tensors.arrays import group_rows

SEARCHING, DECIDING = 48, 128  # scenarios that stand for an environment


class Position:
    """One step's view of the trials. `state` follows what it fits and chooses."""

    def __init__(
        self, settings: Settings, models: Models, evidence: Evidence, state: State, scenarios: int
    ) -> None:
        self._scenarios = scenarios
        self.settings, self.evidence, self.state, self._models = settings, evidence, state, models
        far = beyond_cliff(settings, evidence.runs)
        self.failures = Failures(settings.space, evidence.runs, models.device, far)
        self.results = sum(map(len, evidence.runs.groups))

    def update(self, **fields: object) -> None:
        self.state = replace(self.state, **fields)  # type: ignore[arg-type]

    def tensor(self, rows: object) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self._models.device)

    @cached_property
    def whole(self) -> Surrogate:
        """The emulator of all the inputs that worked."""
        groups, trials = list(self.failures.working.values()), self.evidence.trials
        emulator, memory = self._models.refit(trials, groups, None, self.state.whole)
        self.update(whole=memory)
        found = Surrogate(
            self.settings, self.evidence, self.failures, emulator, self.settings.space
        )
        return self._with_scenarios(found) if self.settings.space.environment.names else found

    def _with_scenarios(self, surrogate: Surrogate) -> Surrogate:
        """With scenarios that suit the goal at the best plans so far."""
        goal, law, count = self.settings.goal, self.settings.space.environment, self._scenarios
        outputs = outputs_of(surrogate.emulator).mixing(Scenarios.plain(law, count))
        X = self.tensor(self.state.answer)
        if not len(X):
            X = group_rows(surrogate.points("complete"))[0]
            X = X[JointQFEI(outputs, goal).lead(X)]
        found = integrating(outputs, X, goal.terms, count, self.results)
        return replace(surrogate, scenarios=found.environment)

    @cached_property
    def runs(self) -> Runs:
        """Those that measure each choice of inputs."""
        return measuring(self.settings, self.evidence.runs, self.evidence.trials)

    @cached_property
    def standing(self) -> Standing:
        """That of named alternatives."""
        inputs = list(self.runs.calls)
        inputs = list(compress(inputs, self._eligible(self.tensor(inputs)).tolist()))
        self._check_any(len(inputs))
        return Standing(self.settings.goal, self.runs, inputs, self._loss)

    def review(self, now: bool = False) -> bool:
        """Choose the trust region anew, if a cycle of results has come since it was last chosen."""
        state, settings = self.state, self.settings
        due = now or state.reviewed is None or self.results >= state.reviewed + settings.block
        if not (due and settings.linear and settings.method.replicates) or settings.selects:
            return False
        region = choose_region(self.whole, state.region)
        stays = region and state.region and region.centre == state.region.centre
        self.update(region=region, reviewed=self.results, gain=state.gain if stays else None)
        return True

    def _window(self, region: TrustRegion) -> Window:
        return region.window(self.settings.space, self.tensor(list(self.failures.working)))

    def beyond(self, region: TrustRegion) -> Surrogate:
        """The emulator of all inputs, on the space outside the trust region."""
        return replace(self.whole, covered=self._window(region).space.extent)

    @cached_property
    def nearest(self) -> Surrogate:
        """The emulator that best knows the inputs round the answer: the trust region's, if any."""
        if self.state.region is None:
            return self.whole
        window, groups = self._window(self.state.region), list(self.failures.working.values())
        groups, trials = [groups[row] for row in window.rows], self.evidence.trials
        emulator, memory = self._models.refit(trials, groups, window.encoding, self.state.local)
        self.update(local=memory)
        return Surrogate(self.settings, self.evidence, self.failures, emulator, window.space)

    # The answer

    @cached_property
    def finalists(self) -> list[Key]:
        """The inputs of the closing calls, unless runs have been added since."""
        trials, ids = self.evidence.trials, self.state.finals
        if self.settings.space.environment.names:
            return list(self.runs.calls)
        if any(trial.kind == "added" for trial in trials[ids[-1] if ids else len(trials) :]):
            return []
        return list(dict.fromkeys(tuple(trials[id].x.tolist()) for id in ids))

    def _eligible(self, X: Tensor) -> Tensor:
        """(m,) which inputs that were run may be the answer: in the space, and mostly working."""
        space, runs = self.settings.space, self.evidence.runs
        keys, d = list(map(tuple, X.tolist())), X.shape[1]
        fine = [runs.failures[x] <= len(runs.calls.get(x, ())) for x in keys]
        if space.lost_where:  # a point is known to be allowed if the test passed it at the time
            allowed = {tuple(t.x[:d].tolist()) for t in self.evidence.trials if is_allowed(t)}
            fine = [own and x in allowed for own, x in zip(fine, keys, strict=True)]
        return space.snap(X)[1] & torch.tensor(fine, device=X.device)

    def _proposed(self, surrogate: Surrogate, to_come: int) -> tuple[Tensor, ...]:
        """One emulator's eligible inputs, the best first, and the other fields of a `Proposal`."""
        goal, outputs = self.settings.goal, surrogate.outputs
        X, count = outputs.main.X, len(goal.objectives)
        if self.settings.linear:
            mean, variance = surrogate.moments
        else:
            X = group_rows(X[:, : len(self.settings.space.names)])[0]
            served, terms = outputs.serving(goal.terms)
            mean, covariance = served.moments(X, terms)
            variance = covariance.diagonal(dim1=1, dim2=2)
        if to_come and goal.constraints and count == 1:
            variance = variance + confirming_noise(surrogate, X, to_come)
        values = [
            term.sign * outputs.forecast(term.objective.of).values(term.objective, X, rounded=False)
            for term in goal.terms[:count]
        ]
        chances = goal.log_feasible(mean, variance).exp()
        if self.settings.linear:
            utility = goal.utility(mean, variance, surrogate.floor)
        else:
            utility = values[0] - self._loss * risk_of(chances)
        feasible, margins = goal.feasible(mean), mean[:, count:]
        missed = margins.clamp(max=0) / mean.std(0, correction=0)[count:].clamp(min=1e-300)
        rows = utility.where(feasible, missed.sum(1)).argsort(descending=True, stable=True)
        rows = rows[(~feasible[rows]).long().argsort(stable=True)]
        found = X, torch.stack(values, 1), feasible, chances
        return tuple(one[rows[self._eligible(X)[rows]]] for one in found)

    @cached_property
    def _loss(self) -> float:
        goal, (objective, sign, *_) = self.settings.goal, self.settings.goal.terms[0]
        return loss_of(self.evidence.runs, objective, sign) if goal.constraints else 0.0

    def _check_any(self, eligible: int) -> None:
        if not eligible:
            lost = self.settings.space.lost_where
            raise InputError(
                "None of the inputs run so far lies in the space. Run more trials first"
                + (", or give Study.open the space's where=." if lost else ".")
            )

    def _proposal(self, to_come: int) -> Proposal:
        surrogates = dict.fromkeys([self.nearest, self.whole])
        parts = zip(*(self._proposed(one, to_come) for one in surrogates), strict=True)
        X, *columns = (torch.cat(own).cpu().numpy() for own in parts)
        self._check_any(len(X))
        rows = np.sort(np.unique(X, axis=0, return_index=True)[1])
        values, feasible, chances = (one[rows] for one in columns)
        return Proposal(list(map(tuple, X[rows].tolist())), values, feasible, chances, self._loss)

    def selection(self, to_come: int = 0, left: float = 0) -> Selection:
        """The choice among the inputs run, if the best is to get about `to_come` more draws.

        No input can get more than the draws that are `left`.
        """
        settings, request = self.settings, self.evidence.request
        proposal = self.standing.proposal() if settings.selects else self._proposal(to_come)
        looks = request.looks if request else 0
        return Selection(settings.goal, self.runs, proposal, self.finalists, looks, left)


def measuring(settings: Settings, runs: Runs, trials: Sequence[Trial]) -> Runs:
    """The runs by the inputs that can be chosen."""
    space = settings.space
    return Plans(runs, trials, len(space.names)) if space.environment.names else runs


def confirming_noise(surrogate: Surrogate, X: Tensor, to_come: int) -> Tensor:
    """(m, o) variances to add to the terms' at X, those of its own runs once it has more."""
    if not surrogate.settings.linear:
        outputs, terms = surrogate.outputs.serving(surrogate.settings.goal.terms)
        return outputs.sampling_variance(X, terms, to_come)
    runs, qfei = surrogate.evidence.runs, surrogate.qfei
    counts = X.new_tensor([runs.count(tuple(x)) + to_come for x in X.tolist()])
    parts = [law.noise_of(X, counts) @ own.square() for law, own in qfei.parts(qfei.fitted)]
    return torch.stack(parts).sum(0)
