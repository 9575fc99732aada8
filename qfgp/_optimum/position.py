"""Where a search stands: its emulators, fitted as they are asked for, and what they propose."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qfgp._arrays import group_rows
from qfgp._confirmation.runs import Key
from qfgp._confirmation.selection import Proposal, Selection
from qfgp._errors import InputError
from qfgp._optimum.regimes import Regimes
from qfgp._optimum.region import TrustRegion, Window, choose_region
from qfgp._optimum.state import State
from qfgp._optimum.surrogate import Surrogate, loss_of
from qfgp._search.models import Models
from qfgp._search.purpose import Evidence
from qfgp._search.settings import Settings
from qfgp._storage.trial import is_allowed


class Position:
    """One step's view of the trials. `state` follows what it fits and chooses."""

    def __init__(
        self, settings: Settings, models: Models, evidence: Evidence, state: State
    ) -> None:
        self.settings, self.evidence, self.state, self._models = settings, evidence, state, models
        self.regimes = Regimes(settings, evidence.runs, models.device)
        self.results = sum(map(len, evidence.runs.groups))

    def update(self, **fields: object) -> None:
        self.state = replace(self.state, **fields)  # type: ignore[arg-type]

    def tensor(self, rows: object) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self._models.device)

    @cached_property
    def whole(self) -> Surrogate:
        """The emulator of all the inputs that worked."""
        groups, trials = list(self.regimes.working.values()), self.evidence.trials
        emulator, memory = self._models.refit(trials, groups, None, self.state.whole)
        self.update(whole=memory)
        return Surrogate(self.settings, self.evidence, self.regimes, emulator, self.settings.space)

    def review(self, now: bool = False) -> bool:
        """Choose the trust region anew, if a cycle of results has come since it was last chosen."""
        state, settings = self.state, self.settings
        due = now or state.reviewed is None or self.results >= state.reviewed + settings.block
        if not (due and settings.linear and settings.method.replicates):
            return False
        region = choose_region(self.whole, state.region)
        stays = region and state.region and region.centre == state.region.centre
        self.update(region=region, reviewed=self.results, gain=state.gain if stays else None)
        return True

    def _window(self, region: TrustRegion) -> Window:
        return region.window(self.settings.space, self.tensor(list(self.regimes.working)))

    def beyond(self, region: TrustRegion) -> Surrogate:
        """The emulator of all inputs, on the space outside the trust region."""
        return replace(self.whole, covered=self._window(region).space.extent)

    @cached_property
    def nearest(self) -> Surrogate:
        """The emulator that best knows the inputs round the answer: the trust region's, if any."""
        if self.state.region is None:
            return self.whole
        window, groups = self._window(self.state.region), list(self.regimes.working.values())
        groups, trials = [groups[row] for row in window.rows], self.evidence.trials
        emulator, memory = self._models.refit(trials, groups, window.encoding, self.state.local)
        self.update(local=memory)
        return Surrogate(self.settings, self.evidence, self.regimes, emulator, window.space)

    # The answer

    @cached_property
    def finalists(self) -> list[Key]:
        """The inputs of the closing calls, unless runs have been added since."""
        trials, ids = self.evidence.trials, self.state.finals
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
            if to_come and goal.constraints:
                variance = variance + confirming_noise(surrogate, X, to_come)
            utility = goal.utility(mean, variance, surrogate.floor)
        else:
            X = group_rows(X[:, : len(self.settings.space.names)])[0]
            served, terms = outputs.serving(goal.terms)
            mean, covariance = served.moments(X, terms)
            variance, utility = covariance.diagonal(dim1=1, dim2=2), mean[:, 0]
        feasible, margins = goal.feasible(mean), mean[:, count:]
        missed = margins.clamp(max=0) / mean.std(0, correction=0)[count:].clamp(min=1e-300)
        rows = utility.where(feasible, missed.sum(1)).argsort(descending=True, stable=True)
        rows = rows[(~feasible[rows]).long().argsort(stable=True)]
        values = [
            term.sign * outputs.forecast(term.objective.of).values(term.objective, X, rounded=False)
            for term in goal.terms[:count]
        ]
        found = X, torch.stack(values, 1), feasible, goal.log_feasible(mean, variance).exp()
        return tuple(one[rows[self._eligible(X)[rows]]] for one in found)

    def selection(self, to_come: int = 0) -> Selection:
        """The choice among the inputs run, if the best of them is to get so many more draws."""
        goal, runs, request = self.settings.goal, self.evidence.runs, self.evidence.request
        surrogates = dict.fromkeys([self.nearest, self.whole])
        parts = zip(*(self._proposed(one, to_come) for one in surrogates), strict=True)
        X, *columns = (torch.cat(own).cpu().numpy() for own in parts)
        if not len(X):
            lost = self.settings.space.lost_where
            raise InputError(
                "None of the inputs run so far lies in the space. Run more trials first"
                + (", or give Study.open the space's where=." if lost else ".")
            )
        rows = np.sort(np.unique(X, axis=0, return_index=True)[1])
        loss = loss_of(runs, goal.objectives[0], goal.terms[0].sign) if goal.constraints else 0.0
        values, feasible, chances = (one[rows] for one in columns)
        proposal = Proposal(list(map(tuple, X[rows].tolist())), values, feasible, chances, loss)
        looks = request.looks if request else 0
        return Selection(goal, runs, proposal, self.finalists, looks, settled=not to_come)


def confirming_noise(surrogate: Surrogate, X: Tensor, to_come: int) -> Tensor:
    """(m, o) variances to add to the terms' at X, those of its own runs once it has more."""
    runs, qfei = surrogate.evidence.runs, surrogate.qfei
    counts = X.new_tensor([runs.count(tuple(x)) + to_come for x in X.tolist()])
    parts = [law.noise_of(X, counts) @ own.square() for law, own in qfei.parts(qfei.fitted)]
    return torch.stack(parts).sum(0)
