"""The search for the best input, as a study's purpose."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qfgp._draws import Draws
from qfgp._errors import InputError, SimulatorError, StudyFinished
from qfgp._objectives import of_draws
from qfgp._optimum.answer import answer
from qfgp._optimum.closing import close
from qfgp._optimum.gradient import Suggestion
from qfgp._optimum.position import DECIDING, SEARCHING, Position
from qfgp._optimum.search import search
from qfgp._optimum.state import State
from qfgp._results.result import Result
from qfgp._search.fitting import Fitter
from qfgp._search.models import Models
from qfgp._search.purpose import Call, Decision, Evidence
from qfgp._search.settings import Settings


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

    def step(self, evidence: Evidence, call: Call, state: State) -> tuple[Decision, State]:
        if call.closing:
            position = Position(self._settings, self._models, evidence, state, DECIDING)
            return close(position, call), position.state
        full = len(call.block) >= self._settings.block and not state.mirror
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
        trials, fewest = evidence.trials, self._settings.fewest_inputs
        if (count := len(evidence.runs.calls)) < fewest:
            failed = [trial for trial in trials if trial.state == "failed"]
            message = f"An answer needs results at {fewest} inputs; the study has {count}."
            if failed:
                raise SimulatorError(f"{message} {len(failed)} calls failed: {failed[-1].reason}")
            raise InputError(f"{message} Run more trials first.")
        position = Position(self._settings, self._models, evidence, state, DECIDING)
        if not position.finalists and not self._settings.space.lost_where:
            position.review(now=True)
        selection = position.selection()
        fitted = self._models.final(trials, evidence.runs.groups, position.state.whole)
        return answer(position, selection, fitted, stopped)
