"""Emulating, as a study's purpose."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from qfgp._base.errors import StudyFinished
from qfgp._draws.calls import Draws
from qfgp._emulation import budget
from qfgp._emulation.rounds import Round
from qfgp._goals.objectives import of_draws
from qfgp._results.emulation import Emulation, emulation_of, survey_of
from qfgp._results.survey import Survey
from qfgp._search.budget import Allowance, within_budget
from qfgp._search.failures import Failures
from qfgp._search.fitting import Fitter, check_answerable, check_kernel_given
from qfgp._search.laws import Laws
from qfgp._search.purpose import Call, Decision, Evidence
from qfgp._search.settings import Settings
from qfgp._search.totals import Totals


class Emulating:
    """A `Purpose`. Each round is planned from the trials alone, so it has no state."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self._settings, self._device = settings, device
        self._fitter = Fitter(settings, load_draws, device)
        self._laws: Laws | None = None
        self._reached: str | None = None

    @property
    def outputs(self) -> Sequence[str | None]:
        return self._settings.goal.outputs

    def summarise(self, draws: Mapping[str | None, np.ndarray]) -> tuple[float, ...]:
        return tuple(of_draws(one, draws[one.of]) for one in self._settings.summarised)

    def restore(self, stored: dict[str, Any]) -> None:
        return None

    def store(self, state: None) -> dict[str, Any]:
        return {}

    def allowance(
        self, totals: Totals, evidence: Evidence | None, n_iterations: int | None, largest: int
    ) -> Allowance:
        n = min(budget.design_draws(self._settings), largest)  # a round sizes its own calls
        return within_budget(self._settings, totals, n_iterations, n)

    def _fitted(self, evidence: Evidence) -> Laws:
        check_kernel_given(self._settings)
        if self._laws is None or self._laws.groups != evidence.runs.groups:
            self._laws = Laws(self._settings, self._fitter, evidence, self._device)
        return self._laws

    def _survey(self, evidence: Evidence, stopped: str | None, curves_only: bool = False) -> Survey:
        settings, laws = self._settings, self._fitted(evidence)
        failures = Failures(settings.space, evidence.runs, self._device)
        outputs = laws.outputs(curves_only)
        return Survey(settings, evidence.trials, outputs, laws.judged, failures, stopped)

    def step(self, evidence: Evidence, call: Call, state: None) -> tuple[Decision, None]:
        settings, trials = self._settings, evidence.trials
        states = [trial.state for trial in trials]
        early = 2 * states.count("complete") < settings.n_initial
        if early and (x := next(call.design(), None)) is not None:  # too little has come back
            return Decision(x, paired=False), None
        if self._reached and "pending" in states:  # the last calls are not worth a fit each
            raise StudyFinished(self._reached)
        # Curves fit faster, and serve to place the runs. A boundary or a stop needs the final law.
        survey = self._survey(evidence, None, not (settings.constraints or settings.accuracy))
        self._reached = survey.reached()
        if self._reached:
            raise StudyFinished(self._reached)
        following = Round(settings, evidence, survey.outputs, survey.judged, survey.failures, call)
        return Decision.of(following.plan()), None

    def answer(self, evidence: Evidence, state: None, stopped: str | None) -> Emulation:
        check_answerable(self._settings, evidence)
        return emulation_of(self._fitted(evidence).blank, self._survey(evidence, stopped))

    def keep(self, answer: Emulation) -> dict[str, Any]:
        return survey_of(answer).figures

    def recall(self, answer: Emulation, kept: dict[str, Any]) -> Emulation:
        survey_of(answer).take(kept)
        return answer
