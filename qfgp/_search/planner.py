"""The planner: from a study's trials to its next trial.

It is a pure function of the settings, the trials and the purpose's stored state. That is what makes
a resumed study repeat the one left alone. Its caches only save time.
"""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qfgp._base.errors import InputError, StudyFinished
from qfgp._confirmation.runs import Runs
from qfgp._draws.calls import Draws
from qfgp._laws.seeding import FEWEST_PAIRED
from qfgp._search.budget import Allowance, Request
from qfgp._search.design import Design
from qfgp._search.purpose import FRESH, SAME, Call, Decision, Evidence, Planned, Purpose
from qfgp._search.seeds import Seeds
from qfgp._search.settings import Settings
from qfgp._search.totals import Totals
from qfgp._storage.records import MOST_DRAWS
from qfgp._storage.trial import Kind, Stratum, Trial
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

Stored = dict[str, Any]
_QUEUE = "planned"  # the key, beside the purpose's state, of calls that are decided but not issued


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
        self.settings, self.purpose = settings, purpose
        self._runs = Runs(load_draws, purpose.outputs)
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
        look, queue = request.looks if request and asked else 0, stored.get(_QUEUE)
        stored = {key: value for key, value in stored.items() if key != _QUEUE}
        if queue and queue["look"] == look and self._affords(queue["calls"][0], bool(asked)):
            return self._issue(len(trials), kind, queue["calls"], look, stored)
        evidence = None if kind == "initial" else self.evidence(trials, request)
        if evidence and len(evidence.runs.calls) < settings.fewest_inputs:
            evidence = None
        allowed = asked or self.purpose.allowance(totals, evidence, limits.n_iterations, largest)
        block = self._open_block(trials, kind, allowed, bool(evidence))
        one_seed = settings.one_seed and not asked
        seed = self._seeds.first if one_seed else self._seeds.fresh(totals)
        if evidence:
            (n, most, closing, room), design = allowed, partial(self._design.untaken, totals)
            inputs = request.inputs if request and asked else ()
            call = Call(n, most, room, block, seed ^ len(trials), closing, inputs, design)
            decision, state = self.purpose.step(evidence, call, self.state(stored))
            stored = self.purpose.store(state)
            if decision.calls:
                calls = [json.dumps(one) for one in decision.calls]
                return self._issue(len(trials), kind, calls, look, stored)
        else:
            decision = Decision(self._design.next(totals))
        x, n = decision.x.cpu().numpy().copy(), allowed.n
        if block and decision.paired and not any((trial.x == x).all() for trial in block):
            n, seed = block[0].n, block[0].seed or 0
        return Trial(len(trials), x, n, seed, kind, _allowed=settings.space.allows(x)), stored

    def _affords(self, call: str, asked: bool) -> bool:
        """Whether a call that was decided earlier is within the budget as it is now."""
        price = Planned(*json.loads(call)).n + self.settings.options.call_cost
        most = self.settings.max_draws
        return asked or most is None or self.totals.spent + price <= most

    def _issue(
        self, id: int, kind: Kind, calls: Sequence[str], look: int, stored: Stored
    ) -> tuple[Trial, Stored]:
        """The first of these calls as a trial, and the state that holds the others.

        The state is copied and stored with every trial, so each call stays text until its turn.
        """
        x, n, seed, stratum = json.loads(calls[0])
        if seed in (FRESH, SAME):
            last = self.totals.block[0].seed if seed == SAME else None
            seed = self._seeds.fresh(self.totals) if last is None else last
        x, stratum = np.array(x), stratum and Stratum(*stratum)
        allowed = self.settings.space.allows(x)
        rest = {_QUEUE: {"look": look, "calls": calls[1:]}} if calls[1:] else {}
        return Trial(id, x, n, seed, kind, _allowed=allowed, _stratum=stratum), stored | rest

    def state(self, stored: Stored) -> Any:
        """The purpose's own part of what is stored."""
        return self.purpose.restore({key: one for key, one in stored.items() if key != _QUEUE})

    def _next_kind(self, n_iterations: int | None) -> Kind:
        """That of the next call within the study's own budget, if there can be one."""
        settings, totals = self.settings, self.totals
        begun = self._design.unrun_start(totals) is None
        searching = begun and totals.designed >= settings.n_initial
        if searching and n_iterations is not None and totals.searched >= n_iterations:
            unit = "iteration" if n_iterations == 1 else "iterations"
            raise StudyFinished(f"The budget of {n_iterations} {unit} is spent.")
        if settings.space.settings_count > len(totals.points) >= settings.most_inputs:
            raise StudyFinished(f"A study holds at most {settings.most_inputs:,} distinct inputs.")
        if settings.space.lost_where:
            raise InputError(
                "This study's space has a where= test, which its file cannot hold. Open it with "
                "Study.open(path, where=...) to ask for trials."
            )
        return "search" if searching else "initial"

    def _open_block(
        self, trials: Sequence[Trial], kind: Kind, allowed: Allowance, searching: bool
    ) -> list[Trial]:
        """The calls whose seed and size the next may have."""
        settings, block = self.settings, self.totals.block
        if not settings.pairs or not block or block[0].kind != kind or block[0].n > allowed.most:
            return []
        if settings.emulates and block[0].n < FEWEST_PAIRED:  # their tie could not be learnt
            return []
        full = len(block) >= settings.block and not searching  # a purpose has its own rule
        return [] if full else [trials[one.id] for one in block]
