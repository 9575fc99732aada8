"""Calibrating, as a study's purpose."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from qfgp._base.errors import InputError
from qfgp._draws.calls import Draws
from qfgp._emulator.emulator import adopting
from qfgp._inference.likelihood import runs_beside
from qfgp._inference.observations import TooFewRuns, matched
from qfgp._inference.posterior import ANSWERING, PLANNING, Effort, Posterior, infer, of_prior
from qfgp._results.calibration import Calibration
from qfgp._results.history import History
from qfgp._search.budget import Allowance, within_budget
from qfgp._search.fitting import Fitter, check_answerable, points_of
from qfgp._search.laws import Laws
from qfgp._search.purpose import Call, Decision, Evidence, Planned
from qfgp._search.settings import Settings
from qfgp._search.totals import Totals
from qfgp._spaces.importance import states_at

_ROUND = 0.1  # its share of the budget
_FEWEST_CALLS, _MOST_CALLS = 20, 1000  # in a round


class Calibrating:
    """A `Purpose`. Each round is planned from the trials alone, so it has no state."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self._settings, self._device = settings, device
        self._fitter = Fitter(settings, load_draws, device)
        self._last: tuple[object, Posterior] | None = None

    @property
    def outputs(self) -> Sequence[str | None]:
        return ()

    def summarise(self, draws: Mapping[str | None, np.ndarray]) -> tuple[float, ...]:
        return ()

    def restore(self, stored: dict[str, Any]) -> None:
        return None

    def store(self, state: None) -> dict[str, Any]:
        return {}

    def allowance(
        self, totals: Totals, evidence: Evidence | None, n_iterations: int | None, largest: int
    ) -> Allowance:
        return within_budget(self._settings, totals, n_iterations, int(self._settings.replications))

    def _posterior(self, evidence: Evidence, effort: Effort) -> Posterior:
        settings, trials, groups = self._settings, evidence.trials, evidence.runs.groups
        failed = [trial for trial in trials if trial.state == "failed"]
        key = (groups, [trial.id for trial in failed], effort)
        if self._last is None or self._last[0] != key:
            dataset = self._fitter.dataset(trials, groups, evidence.runs.outputs)
            draws, d = dict(dataset.outputs), len(settings.space.names)
            observed = matched(settings.observed, draws)
            lost = points_of([t for t in failed for _ in range(t.n)], d, dataset.X.device)
            X = torch.cat([dataset.X[:, :d].repeat_interleave(dataset.sizes, 0), lost])
            made = (one.of(draws) for one in observed)
            values = [np.pad(own, ((0, len(lost)), (0, 0)), constant_values=np.nan) for own in made]
            runs = runs_beside(observed, X.to(self._device), values)
            seed = settings.seed + len(X)
            self._last = key, infer(settings.space, observed, runs, effort, seed)
        return self._last[1]

    def step(self, evidence: Evidence, call: Call, state: None) -> tuple[Decision, None]:
        settings, posterior = self._settings, None
        back = sum(trial.state != "pending" for trial in evidence.trials)
        if 2 * back >= settings.n_initial:
            with suppress(TooFewRuns):  # so the next runs come from the prior too
                posterior = self._posterior(evidence, PLANNING)
        price = call.n + settings.options.call_cost
        left = int((call.most + settings.options.call_cost) // price)
        share = math.ceil(_ROUND * (settings.max_draws or 0) / price)
        count = min(max(share, _FEWEST_CALLS), _MOST_CALLS)
        count = int(max(min(left if left < 1.5 * count else count, call.room), 1))
        if posterior is None:
            X = of_prior(settings.space, min(count, _FEWEST_CALLS), call.seed)
        else:
            X = posterior.proposals(count, call.seed).cpu()
        environment = settings.space.environment
        unit = np.random.default_rng(call.seed).random((len(X), len(environment.names)))
        X = torch.cat([X, states_at(environment, torch.from_numpy(unit))], 1)
        return Decision.of([Planned(x, call.n) for x in X.tolist()]), None

    def answer(self, evidence: Evidence, state: None, stopped: str | None) -> Calibration:
        settings = self._settings
        if settings.space.lost_where:
            raise InputError(
                "This study's priors are limited by a function, which its file cannot hold. Give a "
                "command the config file, or give that function to Study.open again as its where."
            )
        check_answerable(settings, evidence)
        posterior = self._posterior(evidence, ANSWERING)
        laws = Laws(settings, self._fitter, evidence, self._device)
        emulator = adopting(laws.blank, laws.outputs())
        return Calibration(posterior, emulator, History(settings, evidence.trials), stopped)

    def keep(self, answer: Calibration) -> dict[str, Any]:
        return {}

    def recall(self, answer: Calibration, kept: dict[str, Any]) -> Calibration:
        return answer
