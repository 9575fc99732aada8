"""The planner: from a study's trials to its next trial, or to its answer.

It is a pure function of the settings, the trials and a small `memory`, which the study stores
with each trial. That is what makes a resumed study repeat the one left alone. Its caches only
save time.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._arrays import as_points
from qfgp._emulator.data import as_draws, pool
from qfgp._emulator.emulator import QuantileEmulator, as_bounds
from qfgp._emulator.methods import METHODS
from qfgp._errors import InputError, SimulatorError, StudyFinished
from qfgp._gp.fit import Start
from qfgp._results.answer import answer
from qfgp._results.result import Result
from qfgp._runtime import Device, resolve_device
from qfgp._search.budget import call_sizes
from qfgp._search.evidence import Evidence, Groups, group
from qfgp._search.policy import Chooser, Decision
from qfgp._search.settings import Settings
from qfgp._storage.trial import Kind, Trial

Memory = dict[str, Any]
_SEARCH_BASIS, _ANSWER_BASIS = 5, 12  # at most, beside one function for each linear objective
_COLD_GROWTH = 1.25  # a fit also tries the standard starts once the trials have grown so much


class Planner:
    """Plans for one study; `load_draws` gives a complete trial's draws by its id."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], np.ndarray], device: Device = None
    ) -> None:
        self._settings, self._device = settings, resolve_device(device)
        self._evidence = Evidence(settings, load_draws, self._device)
        self._method = METHODS[settings.method]
        words = np.random.SeedSequence(settings.seed).generate_state(3) % 2**31
        self._design_seed, self._first_seed, self._seed_stride = map(int, words)
        self._design: list[Tensor] = []
        self._stream: Iterator[Tensor] | None = None
        self._fitted: dict[str, tuple[object, QuantileEmulator]] = {}

    def check_runs(self, X: Any, draws: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Check runs made earlier, and pool them into one (x, draws) per distinct input."""
        space, d = self._settings.space, len(self._settings.space.names)
        points = as_points(X, self._settings.names).clone()
        if not len(points):
            raise InputError("X has no rows; expected at least one run.")
        points[:, :d] = space._snap(points[:, :d])[0]
        distinct, pooled = pool(points, as_draws(draws, len(points), points.device))
        runs = [(x.numpy().copy(), y.numpy().copy()) for x, y in zip(distinct, pooled, strict=True)]
        for _, values in runs:
            self.values(values)
        return runs

    def values(self, draws: np.ndarray) -> tuple[float, ...]:
        """Each objective on one call's draws; `InputError` if no emulator could take them."""
        low, high = as_bounds(self._settings.options.bounds)
        self._method.check_draws(float(draws.min()), float(draws.max()), len(draws), (low, high))
        return tuple(objective._of_draws(draws) for objective in self._settings.objectives)

    def _next_kind(self, trials: Sequence[Trial]) -> Kind:
        started = sum(trial.kind != "search" for trial in trials)
        return "initial" if started < self._settings.n_initial else "search"

    def _ready(self, groups: Groups) -> bool:
        return len(groups) >= self._method.fewest_inputs(len(self._settings.names))

    def propose(
        self, trials: Sequence[Trial], memory: Memory, n_iterations: int | None
    ) -> tuple[Trial, Memory]:
        """The next trial, and the memory to store with it."""
        settings, kind, groups = self._settings, self._next_kind(trials), group(trials)
        searched = sum(trial.kind == "search" for trial in trials)
        if kind == "search" and n_iterations is not None and searched >= n_iterations:
            unit = "iteration" if n_iterations == 1 else "iterations"
            raise StudyFinished(f"The budget of {n_iterations} {unit} is spent.")
        if getattr(settings.space, "_lost_where", None):
            raise InputError(
                "This study's space has a where= test, which its file cannot hold. Open it with "
                "Study.open(path, where=...) to ask for trials."
            )
        searching = kind == "search" and self._ready(groups)
        sizes = call_sizes(settings, trials, searching, n_iterations)
        # An odd stride visits every seed below 2**31 once.
        turn = 0 if settings.options.shared_seed else len(trials)
        seed = (self._first_seed + turn * (self._seed_stride | 1)) % 2**31
        if searching:
            emulator, memory = self._refit(trials, groups, memory)
            with torch.no_grad():
                decision = Chooser(settings, emulator, trials, sizes, seed ^ len(trials)).decide()
            memory = self._check_stop(decision, memory)
            x, n = decision.x, decision.n
        else:
            x, n = self._from_design(trials), sizes[0]
        return Trial(len(trials), x.cpu().numpy().copy(), n, seed, kind), memory

    def _from_design(self, trials: Sequence[Trial]) -> Tensor:
        """The first point of the design that no trial has taken; then round again, if useful."""
        space, taken = self._settings.space, {tuple(trial.x.tolist()) for trial in trials}
        d = len(space.names)
        for i in count():
            if i == len(self._design):
                if i == 0:
                    self._stream = space._design(self._design_seed, self._settings.options.design)
                if (point := next(self._stream or iter(()), None)) is None:
                    break
                setting = space._environment.from_unit(point[None, d:])[0]
                self._design.append(torch.cat([point[:d], setting]))
            if tuple(self._design[i].tolist()) not in taken:
                return self._design[i]
        nodes = space._environment.nodes
        if len(self._design) * len(nodes) < 2 or not self._method.noisy:
            raise StudyFinished("Every candidate has been run, or is running.")
        turn, row = divmod(len(trials), len(self._design))
        return torch.cat([self._design[row][:d], nodes[(turn * 17 + row) % len(nodes)]])

    def _emulator(self, use: str, key: object, fit: Callable[[], Any]) -> QuantileEmulator:
        if use not in self._fitted or self._fitted[use][0] != key:
            self._fitted[use] = (key, fit())
        return self._fitted[use][1]

    def _refit(
        self, trials: Sequence[Trial], groups: Groups, memory: Memory
    ) -> tuple[QuantileEmulator, Memory]:
        """Fit from the last fit's hyperparameters, or repeat that fit if nothing is new."""
        complete = sum(map(len, groups))
        if memory.get("complete") != complete:
            cold = complete >= _COLD_GROWTH * memory.get("cold_at", 0)
            memory = memory | {"complete": complete, "start": memory.get("fit"), "cold": cold}
            memory["cold_at"] = complete if cold else memory["cold_at"]
        start = None
        if memory["start"] is not None:
            theta = self._evidence.extent.new_tensor(memory["start"]["theta"])
            start = Start(memory["start"]["kernel"], theta, memory["cold"])
        emulator = self._emulator(
            "search",
            (groups, memory["start"], memory["cold"]),
            lambda: self._evidence.emulator(trials, groups, _SEARCH_BASIS, start),
        )
        found = emulator._surrogate.fit.start
        return emulator, memory | {"fit": {"kernel": found.kernel, "theta": found.theta.tolist()}}

    def _check_stop(self, decision: Decision, memory: Memory) -> Memory:
        options = self._settings.options
        if not decision.answer or memory.get("answer") != decision.answer:
            memory = memory | {"answer": decision.answer, "answer_since": memory["complete"]}
        stable = memory["complete"] - memory["answer_since"]
        if options.patience is not None and stable >= options.patience:
            raise StudyFinished(f"The answer stayed the same through {stable} results.")
        if options.tolerance is not None and decision.gain < options.tolerance:
            raise StudyFinished(
                f"The expected gain, {decision.gain:.2g}, is below the tolerance, "
                f"{options.tolerance:g}."
            )
        return memory

    def result(self, trials: Sequence[Trial], stopped: str | None) -> Result:
        """The answer so far. It rests on a fit of its own, so asking for it changes no trial."""
        groups = group(trials)
        if not self._ready(groups):
            failed = [trial for trial in trials if trial.state == "failed"]
            needed = self._method.fewest_inputs(len(self._settings.names))
            message = f"An answer needs results at {needed} inputs; the study has {len(groups)}."
            if failed:
                raise SimulatorError(f"{message} {len(failed)} calls failed: {failed[-1].reason}")
            raise InputError(f"{message} Run more trials first.")
        emulator = self._emulator(
            "answer", groups, lambda: self._evidence.emulator(trials, groups, _ANSWER_BASIS, None)
        )
        return answer(self._settings, emulator, trials, stopped)
