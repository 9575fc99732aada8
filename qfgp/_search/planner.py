"""The planner: from a study's trials to its next trial.

It is a pure function of the settings, the trials and a small `memory`, which the study stores
with each trial. That is what makes a resumed study repeat the one left alone. Its caches only
save time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from qfgp._draws import UNNAMED, Draws
from qfgp._emulator.bends import Bends
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.outputs import Outputs
from qfgp._emulator.surrogate import Surrogate
from qfgp._errors import InputError, SimulatorError, StudyFinished
from qfgp._gp.fit import Start
from qfgp._runtime import outside_inference
from qfgp._search.budget import call_sizes
from qfgp._search.design import Design
from qfgp._search.evidence import Evidence, Groups, group
from qfgp._search.policy import Decision, Step
from qfgp._search.settings import Settings
from qfgp._storage.trial import Kind, Trial

Memory = dict[str, Any]
_SEARCH_BASIS, _ANSWER_BASIS = 5, 12  # at most, beside one function for each linear objective
_COLD_GROWTH = 1.25  # a fit also tries the standard starts once the trials have grown so much


def _remembered(surrogate: Surrogate) -> Memory:
    start, warp = surrogate.fit.start, surrogate.warp
    bends = [warp.centre, warp.scale, *surrogate.encoding.bends]
    return {"kernel": start.kernel, "theta": start.theta.tolist(), "bends": bends}


class Planner:
    """Plans for one study; `load_draws` gives a complete trial's draws by its id."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self.settings, self._device = settings, device
        self._evidence = Evidence(settings, load_draws, device)
        words = np.random.SeedSequence(settings.seed).generate_state(3) % 2**31
        design_seed, self._first_seed, self._seed_stride = map(int, words)
        self._design = Design(settings, design_seed)
        self._fitted: dict[str, tuple[object, Outputs]] = {}

    def _next_kind(self, trials: Sequence[Trial]) -> Kind:
        started = sum(trial.kind != "search" for trial in trials)
        unfinished = started < self.settings.n_initial
        return "initial" if unfinished or self._design.unrun_start(trials) is not None else "search"

    @property
    def _fewest(self) -> int:
        return self.settings.method.fewest_inputs(self.settings.inputs)

    def _seed(self, trials: Sequence[Trial]) -> int:
        """The next call's seed. An odd stride visits every number below 2**31 once."""
        if self.settings.options.shared_seed:
            return self._first_seed
        seed = (self._first_seed + len(trials) * (self._seed_stride | 1)) % 2**31
        taken = {trial.seed for trial in trials}
        while seed in taken:  # by a trial added from a study with the same seed
            seed = (seed + (self._seed_stride | 1)) % 2**31
        return seed

    @outside_inference
    def propose(
        self, trials: Sequence[Trial], memory: Memory, n_iterations: int | None
    ) -> tuple[Trial, Memory]:
        """The next trial, and the memory to store with it."""
        settings, kind, groups = self.settings, self._next_kind(trials), group(trials)
        searched = sum(trial.kind == "search" for trial in trials)
        if kind == "search" and n_iterations is not None and searched >= n_iterations:
            unit = "iteration" if n_iterations == 1 else "iterations"
            raise StudyFinished(f"The budget of {n_iterations} {unit} is spent.")
        if settings.space._lost_where:
            raise InputError(
                "This study's space has a where= test, which its file cannot hold. Open it with "
                "Study.open(path, where=...) to ask for trials."
            )
        searching = kind == "search" and len(groups) >= self._fewest
        sizes = call_sizes(settings, trials, searching, n_iterations)
        seed = self._seed(trials)
        if searching:
            emulator, memory = self._refit(trials, groups, memory)
            step = Step(settings, emulator, trials, sizes, seed ^ len(trials))
            decision = step.decide(partial(self._design.unused, trials))
            memory = self._check_stop(decision, memory)
            x, n = decision.x, decision.n
        else:
            x, n = self._design.next(trials), sizes[0]
        return Trial(
            len(trials), x.cpu().numpy().copy(), n, seed, kind, _allowed=settings.space._allows(x)
        ), memory

    def _emulator(
        self, use: str, key: object, groups: Groups, fit: Callable[[], Outputs]
    ) -> QuantileEmulator:
        if self.settings.lost_kernel:
            raise InputError(
                f"This study has the kernel {self.settings.lost_kernel}, which its file cannot "
                "hold. Give it again: Study.open(path, kernel=...)."
            )
        if use not in self._fitted or self._fitted[use][0] != key:
            self._fitted[use] = (key, fit())
        outputs = self._fitted[use][1]
        # The answer's emulator is the user's to change.
        return self._evidence.blank(len(groups))._adopt(
            outputs.copy() if use == "answer" else outputs
        )

    def _refit(
        self, trials: Sequence[Trial], groups: Groups, memory: Memory
    ) -> tuple[QuantileEmulator, Memory]:
        """Fit from the last fit's hyperparameters, or repeat that fit if nothing is new."""
        complete = sum(map(len, groups))
        if memory.get("complete") != complete:
            cold = complete >= _COLD_GROWTH * memory.get("cold_at", 0)
            memory = memory | {"complete": complete, "start": memory.get("fit"), "cold": cold}
            memory["cold_at"] = complete if cold else memory["cold_at"]
        last = memory["start"] or {}
        if isinstance(last.get("kernel"), str):  # as format 1 has it, for its one output
            last = {UNNAMED: last}
        starts = {name: self._start(own, memory["cold"]) for name, own in last.items()}
        emulator = self._emulator(
            "search",
            (groups, memory["start"], memory["cold"]),
            groups,
            lambda: self._evidence.outputs(trials, groups, _SEARCH_BASIS, starts),
        )
        return emulator, memory | {"fit": {k: _remembered(v) for k, v in emulator._outputs.items()}}

    def _start(self, fit: Memory, cold: bool) -> tuple[Start, Bends]:
        theta = torch.tensor(fit["theta"], dtype=torch.float64, device=self._device)
        centre, scale, *inputs = fit.get("bends", [0.0] * (2 + len(self.settings.inputs)))
        return Start(fit["kernel"], theta, cold), Bends((centre, scale), tuple(inputs))

    def _check_stop(self, decision: Decision, memory: Memory) -> Memory:
        options = self.settings.options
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

    def final_emulator(self, trials: Sequence[Trial]) -> QuantileEmulator:
        """The emulator to answer from. It is a fit of its own, so it changes no trial."""
        groups = group(trials)
        if len(groups) < self._fewest:
            failed = [trial for trial in trials if trial.state == "failed"]
            message = (
                f"An answer needs results at {self._fewest} inputs; the study has {len(groups)}."
            )
            if failed:
                raise SimulatorError(f"{message} {len(failed)} calls failed: {failed[-1].reason}")
            raise InputError(f"{message} Run more trials first.")
        return self._emulator(
            "answer",
            groups,
            groups,
            lambda: self._evidence.outputs(trials, groups, _ANSWER_BASIS, None),
        )
