"""The planner: from a study's trials to its next trial.

It is a pure function of the settings, the trials and a small `memory`, which the study stores
with each trial. That is what makes a resumed study repeat the one left alone. Its caches only
save time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qfgp._draws import Draws
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._errors import InputError, SimulatorError, StudyFinished
from qfgp._resources import within_means
from qfgp._runtime import outside_inference
from qfgp._search.budget import Allowance
from qfgp._search.design import Design
from qfgp._search.evidence import Evidence, Groups, group, points_of
from qfgp._search.models import Memory, Models
from qfgp._search.neighbourhood import Neighbourhood, Window
from qfgp._search.policy import POLICIES, Policy
from qfgp._search.seeds import Seeds
from qfgp._search.settings import Settings
from qfgp._search.step import Call, Decision, Step
from qfgp._search.tally import Tally
from qfgp._spaces.space import Space
from qfgp._storage.records import MOST_DRAWS
from qfgp._storage.trial import Kind, Trial


@dataclass(frozen=True, eq=False)
class Findings:
    """What an answer rests on.

    Attributes:
        emulator: That of all inputs.
        local: One that does better in the `part` of the space around the best input, if any does.
        finalists: The inputs that the search's final calls ran.
    """

    emulator: QuantileEmulator
    local: QuantileEmulator | None
    part: Space
    finalists: list[list[float]]


class Planner:
    """Plans for one study; `load_draws` gives a complete trial's draws by its id."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self.settings, self.device = settings, device
        self.policy: Policy = POLICIES[settings.method.name]
        self.models = Models(settings, Evidence(settings, load_draws, device), device)
        words = np.random.SeedSequence(settings.seed).generate_state(3) % 2**31
        self._design_seed, *seeds = map(int, words)
        self._seeds = Seeds(*seeds)
        self.forget()

    def forget(self) -> None:
        """Count the trials anew: planning was cut short, or its trials did not join the study."""
        self.tally = Tally(self.settings.options.call_cost)
        self.design = Design(self.settings, self._design_seed)

    def _next_kind(self) -> Kind:
        unfinished = self.tally.designed < self.settings.n_initial
        begun = self.design.unrun_start(self.tally) is None
        return "search" if begun and not unfinished else "initial"

    @property
    def _fewest(self) -> int:
        return self.settings.method.fewest_inputs(self.settings.inputs)

    @within_means
    @outside_inference
    def propose(
        self, trials: Sequence[Trial], memory: Memory, n_iterations: int | None, outputs: int
    ) -> tuple[Trial, Memory]:
        """The next trial, and the memory to store with it, for a simulator of so many `outputs`."""
        (tally := self.tally).catch_up(trials)
        settings, kind, now = self.settings, self._next_kind(), _Now(self, trials, memory)
        if kind == "search" and n_iterations is not None and tally.searched >= n_iterations:
            unit = "iteration" if n_iterations == 1 else "iterations"
            raise StudyFinished(f"The budget of {n_iterations} {unit} is spent.")
        size = (settings.space.size or math.inf) * len(settings.space._environment.mass)
        if size > len(tally.points) >= settings.most_inputs:
            raise StudyFinished(f"A study holds at most {settings.most_inputs:,} distinct inputs.")
        if settings.space._lost_where:
            raise InputError(
                "This study's space has a where= test, which its file cannot hold. Open it with "
                "Study.open(path, where=...) to ask for trials."
            )
        searching = kind == "search" and len(now.groups) >= self._fewest
        most = self.policy.block_size(settings) if settings.pairs else 1
        allowed = self.policy.budget.allowance(
            settings, tally, searching, n_iterations, most, MOST_DRAWS // outputs
        )
        finals = memory.get("finals", []) if allowed.finals_after is not None else []
        block = self._open_block(trials, kind, allowed, finals, most)
        n = block[0].n if block else allowed.n
        seed = self._seeds.first if settings.one_seed else self._seeds.fresh(tally)
        if searching:
            first = allowed.finals_after is not None and not finals
            call = Call(n, block, seed ^ len(trials), allowed.finals_after, first)
            decision = self.policy.decide(now, call)
            finals = [*finals, len(trials)] if decision.final else []
            memory = self._check_stop(decision, now.remembered() | {"finals": finals}, now.complete)
        else:
            decision = Decision(self.design.next(tally))
        x = decision.x.cpu().numpy().copy()
        if block and decision.paired and not any((trial.x == x).all() for trial in block):
            seed = block[0].seed or 0
        else:
            n = allowed.n
        return Trial(len(trials), x, n, seed, kind, _allowed=settings.space._allows(x)), memory

    def _open_block(
        self, trials: Sequence[Trial], kind: Kind, allowed: Allowance, finals: list[int], most: int
    ) -> list[Trial]:
        """The calls whose seed and size the next may have; none for a first or last final call."""
        block = self.tally.block
        if not block or len(block) >= most or block[0].kind != kind:
            return []
        if allowed.finals_after is not None and (
            not allowed.finals_after or block[0].id not in finals
        ):
            return []
        return [trials[one.id] for one in block] if block[0].n <= allowed.most else []

    def _check_stop(self, decision: Decision, memory: Memory, complete: int) -> Memory:
        options, answer = self.settings.options, list(decision.answer)
        if not answer or memory.get("answer") != answer:
            memory = memory | {"answer": answer, "answer_since": complete}
        stable = complete - memory["answer_since"]
        if options.patience is not None and stable >= options.patience:
            raise StudyFinished(f"The answer stayed the same through {stable} results.")
        if options.tolerance is not None and decision.gain < options.tolerance:
            raise StudyFinished(
                f"The expected gain, {decision.gain:.2g}, is below the tolerance, "
                f"{options.tolerance:g}."
            )
        return memory

    def findings(self, trials: Sequence[Trial], memory: Memory) -> Findings:
        """The emulators to answer from."""
        settings, now = self.settings, _Now(self, trials, memory)
        if len(groups := now.groups) < self._fewest:
            failed = [trial for trial in trials if trial.state == "failed"]
            message = (
                f"An answer needs results at {self._fewest} inputs; the study has {len(groups)}."
            )
            if failed:
                raise SimulatorError(f"{message} {len(failed)} calls failed: {failed[-1].reason}")
            raise InputError(f"{message} Run more trials first.")
        emulator, near = self.models.final(trials, groups, None), now.near
        finals = [trials[id] for id in memory.get("finals", ()) if trials[id].state == "complete"]
        if not finals or trials[-1].kind == "added":
            finals = []
            if not settings.space._lost_where:
                whole = Step(settings, emulator, trials, settings.space)
                near = self.policy.neighbourhood(whole, near)
        finalists = [trial.x.tolist() for trial in finals]
        if near is None or all(trials[ids[0]].x.tolist() != near.centre for ids in groups):
            return Findings(emulator, None, settings.space, finalists)
        window = now.window(near)
        local = self.models.final(trials, [groups[i] for i in window.rows], window.encoding)
        return Findings(emulator, local, window.space, finalists)


class _Now:
    """A policy's `Situation`: the trials so far, and emulators fitted as it asks for them."""

    def __init__(self, planner: Planner, trials: Sequence[Trial], memory: Memory) -> None:
        self._planner, self._trials, self._memory = planner, trials, dict(memory)
        self.settings = planner.settings
        self.near = Neighbourhood(**memory["near"]) if memory.get("near") else None
        self.reviewed = memory.get("reviewed")

    @cached_property
    def groups(self) -> Groups:
        return group(self._trials)

    @cached_property
    def complete(self) -> int:
        return sum(map(len, self.groups))

    def window(self, near: Neighbourhood) -> Window:
        first = [self._trials[ids[0]] for ids in self.groups]
        X = points_of(first, len(self.settings.names), self._planner.device)
        return near.window(self.settings.space, X, self._planner.policy.width)

    def step(self, near: Neighbourhood | None) -> Step:
        if near is None:
            return self._whole
        window, memory = self.window(near), self._memory.get("local", {})
        groups: Groups = [self.groups[i] for i in window.rows]
        emulator, self._memory["local"] = self._planner.models.refit(
            self._trials, groups, window.encoding, memory
        )
        return Step(self.settings, emulator, self._trials, window.space)

    @cached_property
    def _whole(self) -> Step:
        models, trials = self._planner.models, self._trials
        emulator, self._memory = models.refit(trials, self.groups, None, self._memory)
        return Step(self.settings, emulator, trials, self.settings.space)

    def spread(self) -> Tensor | None:
        return self._planner.design.unused(self._planner.tally)

    def remembered(self) -> Memory:
        return self._memory | {"near": self.near and self.near.to_dict(), "reviewed": self.reviewed}
