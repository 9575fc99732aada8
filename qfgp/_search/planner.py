"""The planner: from a study's trials to its next trial.

It is a pure function of the settings, the trials and the purpose's stored state. That is what makes
a resumed study repeat the one left alone. Its caches only save time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qfgp._confirmation.runs import Runs
from qfgp._draws import Draws
from qfgp._errors import InputError, StudyFinished
from qfgp._resources import within_means
from qfgp._runtime import outside_inference
from qfgp._search import budget
from qfgp._search.budget import Allowance, Request
from qfgp._search.design import Design
from qfgp._search.purpose import Call, Decision, Evidence, Purpose
from qfgp._search.seeds import Seeds
from qfgp._search.settings import ADAPTIVE, Settings
from qfgp._search.totals import Totals
from qfgp._storage.records import MOST_DRAWS
from qfgp._storage.trial import Kind, Trial

Stored = dict[str, Any]


class Limits(NamedTuple):
    """What a run allows beyond the settings: so many iterations, or the request's calls alone."""

    n_iterations: int | None = None
    request_only: bool = False


NO_LIMITS = Limits()


class Planner:
    """Plans for one study; `load_draws` gives a complete trial's draws by its id."""

    def __init__(
        self, settings: Settings, purpose: Purpose[Any, Any], load_draws: Callable[[int], Draws]
    ) -> None:
        self.settings, self.purpose, self._runs = settings, purpose, Runs(load_draws)
        words = np.random.SeedSequence(settings.seed).generate_state(3) % 2**31
        self._design_seed, *seeds = map(int, words)
        self._seeds = Seeds(*seeds)
        self.forget()

    def forget(self) -> None:
        """Count the trials anew: planning was cut short, or its trials did not join the study."""
        self.totals = Totals(self.settings.options.call_cost)
        self._design = Design(self.settings, self._design_seed)

    def evidence(self, trials: Sequence[Trial], request: Request | None) -> Evidence:
        self._runs = self._runs.after(trials)
        return Evidence(trials, self._runs, request)

    @within_means
    @outside_inference
    def propose(
        self,
        trials: Sequence[Trial],
        stored: Stored,
        request: Request | None,
        limits: Limits,
        outputs: int,
    ) -> tuple[Trial, Stored]:
        """The next trial, and the state to store with it, for a simulator of so many `outputs`."""
        (totals := self.totals).catch_up(trials)
        settings, largest = self.settings, MOST_DRAWS // outputs
        asked = request and request.allowance(settings, totals, largest)
        if limits.request_only and not asked:
            raise StudyFinished("The runs that were asked for, to confirm the answer, are made.")
        kind = "confirm" if asked else self._next_kind(limits.n_iterations)
        evidence = None if kind == "initial" else self.evidence(trials, request)
        if evidence and len(evidence.runs.calls) < settings.fewest_inputs:
            evidence = None
        allowed = asked or self._allowance(evidence, limits.n_iterations, largest)
        block = self._open_block(trials, kind, allowed, bool(evidence))
        one_seed = settings.one_seed and not asked
        seed = self._seeds.first if one_seed else self._seeds.fresh(totals)
        if evidence:
            n, design = allowed.n, partial(self._design.untaken, totals)
            inputs = request.inputs if request and asked else ()
            call = Call(n, block, seed ^ len(trials), allowed.closing, inputs, design)
            decision, state = self.purpose.step(evidence, call, self.purpose.restore(stored))
            stored = self.purpose.store(state)
        else:
            decision = Decision(self._design.next(totals))
        x, n = decision.x.cpu().numpy().copy(), allowed.n
        if block and decision.paired and not any((trial.x == x).all() for trial in block):
            n, seed = block[0].n, block[0].seed or 0
        return Trial(len(trials), x, n, seed, kind, _allowed=settings.space.allows(x)), stored

    def _next_kind(self, n_iterations: int | None) -> Kind:
        """That of the next call within the study's own budget, if there can be one."""
        settings, totals = self.settings, self.totals
        begun = self._design.unrun_start(totals) is None
        searching = begun and totals.designed >= settings.n_initial
        if searching and n_iterations is not None and totals.searched >= n_iterations:
            unit = "iteration" if n_iterations == 1 else "iterations"
            raise StudyFinished(f"The budget of {n_iterations} {unit} is spent.")
        size = (settings.space.size or math.inf) * len(settings.space.environment.mass)
        if size > len(totals.points) >= settings.most_inputs:
            raise StudyFinished(f"A study holds at most {settings.most_inputs:,} distinct inputs.")
        if settings.space.lost_where:
            raise InputError(
                "This study's space has a where= test, which its file cannot hold. Open it with "
                "Study.open(path, where=...) to ask for trials."
            )
        return "search" if searching else "initial"

    def _allowance(
        self, evidence: Evidence | None, n_iterations: int | None, largest: int
    ) -> Allowance:
        """The budget's plan; but a simulator that is not random needs one run at each input."""
        settings, totals, names = self.settings, self.totals, self.purpose.outputs
        closes = bool(evidence and settings.confirms and evidence.runs.can_repeat(names))
        closes = closes and not (evidence and all(map(evidence.runs.is_flat, names)))
        allowed = budget.allowance(settings, totals, bool(evidence), n_iterations, largest, closes)
        if settings.replications != ADAPTIVE or not evidence:
            return allowed
        if any(map(evidence.runs.is_random, names)):
            return allowed
        if n_iterations is None and totals.searched >= budget.planned(settings):
            raise StudyFinished(
                f"The simulator is not random, and the {totals.searched} planned calls are made. "
                "Give n_iterations for more."
            )
        return Allowance(1, 1)

    def _open_block(
        self, trials: Sequence[Trial], kind: Kind, allowed: Allowance, searching: bool
    ) -> list[Trial]:
        """The calls whose seed and size the next may have."""
        settings, block = self.settings, self.totals.block
        if not settings.pairs or not block or block[0].kind != kind or block[0].n > allowed.most:
            return []
        full = len(block) >= settings.block and not searching  # a purpose has its own rule
        return [] if full else [trials[one.id] for one in block]
