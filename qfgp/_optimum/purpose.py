"""The search for the best input, as a study's purpose."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qfgp._base.errors import StudyFinished
from qfgp._draws.calls import Draws
from qfgp._goals.objectives import of_draws
from qfgp._optimum.answer import answer
from qfgp._optimum.closing import close
from qfgp._optimum.gradient import Suggestion
from qfgp._optimum.position import DECIDING, SEARCHING, Position
from qfgp._optimum.search import search
from qfgp._optimum.state import State
from qfgp._results.result import Result, rivals_record, with_rivals
from qfgp._search import budget
from qfgp._search.budget import Allowance
from qfgp._search.fitting import Fitter, check_answerable
from qfgp._search.models import Models
from qfgp._search.purpose import Call, Decision, Evidence
from qfgp._search.settings import ADAPTIVE, Settings
from qfgp._search.totals import Totals


class Optimum:
    """A `Purpose`; `load_draws` gives a complete trial's draws by its id."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self._settings = settings
        self._models = Models(settings, Fitter(settings, load_draws, device), device)

    @property
    def outputs(self) -> Sequence[str | None]:
        return self._settings.goal.outputs

    def summarise(self, draws: Mapping[str | None, np.ndarray]) -> tuple[float, ...]:
        return tuple(of_draws(one, draws[one.of]) for one in self._settings.objectives)

    def restore(self, stored: dict[str, Any]) -> State:
        return State.from_dict(stored)

    def store(self, state: State) -> dict[str, Any]:
        return state.to_dict()

    def allowance(
        self, totals: Totals, evidence: Evidence | None, n_iterations: int | None, largest: int
    ) -> Allowance:
        """The budget's plan; but a simulator that is not random needs one run at each input."""
        settings, names = self._settings, self.outputs
        runs, sampled = evidence and evidence.runs, bool(settings.space.environment.names)
        closes = bool(runs and settings.confirms and not runs.ignores_seed)
        random = bool(runs and any(map(runs.is_random, names)))
        closes = closes and (random or sampled) and not (runs and all(map(runs.is_flat, names)))
        allowed = budget.allowance(settings, totals, bool(runs), n_iterations, largest, closes)
        if settings.replications != ADAPTIVE or not runs or random:
            return allowed
        return budget.exact_allowance(settings, totals, n_iterations)

    def step(self, evidence: Evidence, call: Call, state: State) -> tuple[Decision, State]:
        if call.closing:
            position = Position(self._settings, self._models, evidence, state, DECIDING)
            return close(position, call), position.state
        full = len(call.block) >= self._settings.block
        if full or (call.block and call.block[0].id in state.finals):
            call = replace(call, block=())
        position = Position(self._settings, self._models, evidence, state, SEARCHING)
        position.update(finals=[], queue=[])
        found = search(position, call)
        self._check_stop(position, found)
        paired = found.decision.paired and bool(call.block)
        return replace(found.decision, paired=paired), position.state

    def _check_stop(self, position: Position, found: Suggestion) -> None:
        options, best = self._settings.options, list(found.best)
        if best and position.state.answer != best:
            position.update(answer=best, answer_since=position.results)
        stable = position.results - position.state.answer_since
        if best and options.patience is not None and stable >= options.patience:
            raise StudyFinished(f"The answer stayed the same through {stable} results.")
        if options.tolerance is not None and found.gain < options.tolerance:
            raise StudyFinished(
                f"The expected gain, {found.gain:.2g}, is below the tolerance, "
                f"{options.tolerance:g}."
            )

    def answer(self, evidence: Evidence, state: State, stopped: str | None) -> Result:
        check_answerable(self._settings, evidence)
        position = Position(self._settings, self._models, evidence, state, DECIDING)
        if not position.finalists and not self._settings.space.lost_where:
            position.review(now=True)
        selection = position.selection()
        fitted = self._models.final(evidence.trials, evidence.runs.groups, position.state.whole)
        return answer(position, selection, fitted, stopped)

    def keep(self, answer: Result) -> dict[str, Any]:
        return rivals_record(answer)

    def recall(self, answer: Result, kept: dict[str, Any]) -> Result:
        return with_rivals(answer, kept)
