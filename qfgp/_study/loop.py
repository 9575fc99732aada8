"""The run loop: keep the engine supplied with trials, and store each outcome as it arrives."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qfgp._base.errors import (
    InputError,
    MachineError,
    OutputError,
    SimulatorError,
    StorageError,
    StudyFinished,
    shortened,
    warn,
)
from qfgp._base.progress import bar as make_bar
from qfgp._children.forks import children_end_here
from qfgp._draws.paths import IndexMismatch
from qfgp._execution.call import Arrival, Call, Engine, Outcome
from qfgp._execution.sharing import Sharing
from qfgp._execution.signals import Stop
from qfgp._search.planner import Limits
from qfgp._spaces.inputs import describe
from qfgp._storage.trial import LONGEST_REASON, Trial
from qfgp._study.ledger import Ledger

FIRST_FAILURES = 5  # a run stops if this many of its first calls all fail,
LATER_FAILURES = 25  # or this many in a row later on
_AHEAD, _MOST_OUT = 1.5, 0.25  # times the longest planning so far; and a share of all trials
_LOG = logging.getLogger("qfgp")
_LOG.addHandler(logging.NullHandler())


class Run:
    """One call of `Study.run`, on a study that this thread has claimed."""

    def __init__(
        self,
        ledger: Ledger,
        engine: Engine,
        stop: Stop,
        limits: Limits,
        told: Callable[[Trial], object],
    ) -> None:
        self._ledger, self._storage = ledger, ledger.storage
        self._engine, self._stop, self._limits = engine, stop, limits
        self._told = told
        self._ended: str | None = None  # why the callback wants no more trials
        self._backlog: deque[Trial] = deque()  # issued before this run, or lost during it
        self._out: set[int] = set()  # with the engine
        self._lost_once: set[int] = set()
        self._order: list[int] = []  # this run's calls as issued, without retries of old failures
        self._failures: dict[int, Outcome] = {}
        self._finished: str | None = None  # why no trial is to be had, as things stand
        self._planning, self._simulating = 0.3, 0.0  # recent seconds per step and per call
        self._longest_plan = 2.0  # seconds; until one is longer, a guess

    def complete(self, progress: bool | None) -> None:
        """Run until the study is finished, and record why it stopped."""
        self._ledger.save()
        retry = self._storage.progress.retry
        self._backlog += [t for t in self._storage.trials if t.state == "pending" or t.id in retry]
        if self._backlog:
            self._ledger.note(stopped=None)
        done, total, unit = self._count()
        try:
            with make_bar(progress, initial=done, total=total, unit=unit) as bar:
                self._loop(bar)
        except BaseException as error:
            self._salvage(error)
            raise
        called = (trial for trial in self._storage.trials if trial.kind != "added")
        if self._failures and not any(trial.state == "complete" for trial in called):
            self._give_up(sorted(self._failures), "Every simulator call failed")
        self._ledger.note(stopped=self._ended or self._finished)
        _LOG.info("The run ended. %s", self._ended or self._finished)
        if self._order and self._failures.keys() >= set(self._order):
            reason = self._failures[self._order[-1]].reason
            warn(f"Every new simulator call of this run failed, the last with: {reason}")

    def _loop(self, bar: Any) -> None:
        while True:
            self._stop.check()
            if arrivals := self._engine.arrived():
                self._record(arrivals)
                self._check_failures()
                self._show(bar)
            if self._has_room() and (trial := self._next()):
                self._stop.check()
                if trial.state == "pending" and trial.id not in self._lost_once:
                    self._order.append(trial.id)
                self._out.add(trial.id)
                self._engine.put(Call(trial.id, trial.x.tolist(), trial.n, trial.seed))
            elif self._out:
                self._engine.wait()
            else:
                return

    def _has_room(self) -> bool:
        if not self._ledger.settings.searches and (workers := self._engine.capacity()) > 1:
            return self._ahead_of_round(workers)
        if isinstance(self._engine, Sharing):  # whose workers all take part in each call
            return sum(self._storage.trials[id].n for id in self._out) < self._engine.capacity()
        return len(self._out) < self._wanted()

    def _ahead_of_round(self, workers: int) -> bool:
        """Whether more is needed to keep the workers busy while the next round is planned.

        That round knows nothing of the trials still out, so those are a small share of all.
        """
        trials, shared = self._storage.trials, isinstance(self._engine, Sharing)
        out = sum(trials[id].n if shared else 1 for id in self._out)
        if out < workers or not self._simulating:
            return out < workers
        seconds = self._simulating * len(self._out) / out
        wanted = workers * (1 + _AHEAD * self._longest_plan / seconds)
        wanted += out / len(self._out) * shared  # the oldest call is partly done
        return out < wanted and len(self._out) < _MOST_OUT * len(trials)

    def _wanted(self) -> int:
        """Trials to have out: one per worker, and some ready if planning would keep workers idle.

        A trial planned ahead is planned with less knowledge, so slow simulators get none, and
        neither does a single worker, whose study stays exactly sequential.
        """
        workers = self._engine.capacity()
        share = self._planning / max(self._simulating, self._planning)
        if workers == 1 or share < 0.01:
            return workers
        return workers + (min(workers, math.ceil(4 * workers * share)) if self._simulating else 1)

    def _next(self) -> Trial | None:
        if self._ended is not None:
            return None
        if self._backlog:
            return self._backlog.popleft()
        if self._finished is not None:
            return None
        start = time.monotonic()
        try:
            with self._stop.at_once(), children_end_here():  # the space's `where` may fork
                (trial,) = self._ledger.propose(1, self._limits)
        except StudyFinished as reason:
            self._finished = str(reason)
            return None
        self._longest_plan = max(self._longest_plan, time.monotonic() - start)
        if trial.kind == "search":
            self._planning += (time.monotonic() - start - self._planning) / 4
        return trial

    def _record(self, arrivals: list[Arrival]) -> None:
        self._finished = None
        misnamed, stopping = None, None
        for call, outcome, error in self._keep_draws(arrivals):
            trial = self._storage.trials[call.id]
            self._out.remove(trial.id)
            if trial.state == "complete":
                self._simulating += (outcome.seconds - self._simulating) / (
                    4 if self._simulating else 1
                )
                self._announce(trial.id)
                continue
            self._stop.check()  # the signal that stops the driver may have ended this call too
            if outcome.machine:
                stopping = stopping or (trial, outcome)
            elif outcome.lost and trial.id not in self._lost_once:
                self._lost_once.add(trial.id)
                self._backlog.appendleft(trial)
            else:
                self._ledger.fail(trial, outcome.reason or trial.reason or "", outcome.draws)
                self._failures[trial.id] = outcome
                misnamed = error if isinstance(error, OutputError) else misnamed
                self._announce(trial.id)
        if stopping is not None:
            self._blame_machine(*stopping)
        begun = misnamed and any(trial.state == "complete" for trial in self._storage.trials)
        if misnamed and (not begun or isinstance(misnamed, IndexMismatch)):
            blamed = [call.id for call, _ in arrivals if call.id in self._failures]
            retry = sorted({*self._storage.progress.retry, *(blamed if begun else self._failures)})
            self._ledger.note(stopped=f"A simulator call failed. {misnamed}", retry=retry)
            raise OutputError(f"{misnamed} A stored study keeps its draws; run it again to go on.")

    def _blame_machine(self, trial: Trial, outcome: Outcome) -> None:
        """Stop, and leave the trial as it was, for the next run to try again."""
        what = f"The machine could not run trial {trial.id}"
        with suppress(StorageError):  # the study may be on the same full disk
            self._ledger.note(stopped=shortened(f"{what}: {outcome.reason}", LONGEST_REASON))
        raise MachineError(
            f"{what}, so the study stopped. Mend the cause and run again: no trial was spent. "
            "If its input is the cause after all, mark that trial as failed.\n"
            f"{outcome.trace or outcome.reason}"
        )

    def _announce(self, id: int) -> None:
        trial = self._storage.trials[id]
        if trial.state == "failed":
            _LOG.warning("Trial %d at %s failed: %s", id, trial.params, trial.reason)
        else:
            _LOG.info(
                "Trial %d at %s gave %s from %d draws.", id, trial.params, trial.values, trial.n
            )
        if trial.state == "complete" and trial.reason:
            _LOG.warning("Trial %d lost %d of its runs: %s", id, trial.lost, trial.reason)
        try:
            with children_end_here():
                self._told(trial)
        except StudyFinished as reason:
            self._ended = str(reason) or "The callback ended the run."

    def _keep_draws(self, arrivals: list[Arrival]) -> list[tuple[Call, Outcome, InputError | None]]:
        """Store the draws that the study can use, and say why it cannot use the others."""
        judged = []
        for call, outcome in arrivals:
            fault = None
            if outcome.draws is not None:
                try:
                    self._ledger.check(self._storage.trials[call.id], outcome.draws)
                    self._ledger.unsaved[call.id] = outcome.draws, outcome.reason
                except InputError as error:
                    reason = " ".join(filter(None, (outcome.reason, str(error))))
                    outcome, fault = replace(outcome, reason=reason), error
            judged.append((call, outcome, fault))
        self._ledger.save()
        return judged

    def _salvage(self, error: BaseException) -> None:
        """Store the draws that have arrived. Every other trial stays pending."""
        self._engine.halt()
        if isinstance(error, StorageError):
            with suppress(StorageError):
                self._keep_draws(self._engine.arrived())
            return
        self._keep_draws(self._engine.arrived())
        if isinstance(error, KeyboardInterrupt):
            self._ledger.note(stopped="The run was interrupted.")

    def _check_failures(self) -> None:
        # In the order of issue, not of arrival: failures often come back long before successes.
        streak: list[int] = []
        for position, id in enumerate(self._order if self._failures else ()):
            streak = [*streak, id] if id in self._failures else []
            if len(streak) == position + 1 == FIRST_FAILURES:
                self._give_up(streak, f"The first {FIRST_FAILURES} simulator calls all failed")
            if len(streak) == LATER_FAILURES:
                self._give_up(streak, f"{LATER_FAILURES} simulator calls in a row failed")

    def _give_up(self, streak: list[int], what: str) -> None:
        """Stop, and have the next run try these inputs again: the fault is hardly theirs."""
        first = self._order.index(streak[0]) if streak[0] in self._order else 0
        suspects = self._failures.keys() & self._order[first:] if first else self._failures.keys()
        retry = {*self._storage.progress.retry, *suspects}
        self._ledger.note(stopped=f"{what}.", retry=sorted(retry))
        trial, outcome = self._storage.trials[streak[-1]], self._failures[streak[-1]]
        inputs = describe(trial.params, 6).replace(" = ", "=")
        raise SimulatorError(
            f"{what}, so the study stopped. Mend the cause and run again: these trials will be "
            f"tried once more. Trial {trial.id} ({inputs}, "
            f"n={trial.n}, seed={trial.seed}) failed with:\n{outcome.trace or outcome.reason}"
        )

    def _count(self) -> tuple[int, int | None, str]:
        """How much is done, of how much, in which unit."""
        trials, settings = self._storage.trials, self._ledger.settings
        budget, request = self._limits.n_iterations, self._storage.progress.request
        kinds = ("confirm",) if self._limits.request_only else ("initial", "search")
        sizes = [t.n for t in trials if t.state != "pending" and t.kind in kinds]
        if self._limits.request_only and request:
            return max(sum(sizes) - int(request["before"]), 0), request["draws"], "draw"
        if budget is None and settings.max_draws is not None:
            return sum(sizes), settings.max_draws, "draw"
        done = len(sizes)
        if budget is None:
            return done, None, "call"
        added = sum(t.kind == "added" for t in trials)
        initial = max(sum(t.kind == "initial" for t in trials), settings.n_initial - added)
        return done, max(done, initial + budget), "call"

    def _show(self, bar: Any) -> None:
        if not bar.disable:
            done, bar.total, _ = self._count()
            if self._failures:
                bar.set_postfix(failed=len(self._failures), refresh=False)
            bar.update(done - bar.n)
