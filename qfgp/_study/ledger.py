"""Every change to a study, each as one transaction: the planner decides, the storage remembers."""

import json
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, StorageError, StudyFinished, warn
from qfgp._base.types import StrPath, Where
from qfgp._draws.calls import Draws, call_draws, formula_of, kept, padded, settled, size_of
from qfgp._draws.functions import BeyondEnd
from qfgp._draws.paths import IndexMismatch, Paths
from qfgp._results.restrictions import Restrictions
from qfgp._search.budget import Request
from qfgp._search.failures import Failures
from qfgp._search.planner import NO_LIMITS, Limits, Planner
from qfgp._search.settings import Settings
from qfgp._spaces.refusals import record_of
from qfgp._storage.records import Change, Progress, Storage, checksum
from qfgp._storage.trial import Trial, outputs_in
from qfgp._study.intake import EarlierRun, Known, as_known, completed, with_outputs, without
from qfgp._study.resuming import PURPOSES, Record, amendments, from_record, to_record
from qfgp._study.settings import check_starts, sized
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import Device, outside_inference, resolve_device

_FEW_DRAWS = 10  # so few that two honest runs may give the same ones
_IDENTICAL_CALLS = 3


class Ledger:
    """A storage and the planner that reads it. `Study` and the commands both work through one."""

    def __init__(self, storage: Storage, where: Where | None, kernel: Any, device: Device) -> None:
        self.storage, self._code, self.device = storage, (where, kernel), resolve_device(device)
        # Draws that a run has but could not yet store, and why any among them were lost.
        self.unsaved: dict[int, tuple[Draws, str | None]] = {}
        self._left_out: frozenset[str] = frozenset()
        self._amended: Record | None = None
        self._planning = threading.RLock()  # the planner's caches serve one thread at a time
        self._identical: list[bytes] | None = []  # the first calls' values, while all draws agree
        storage.label(self.settings.inputs)

    @classmethod
    @outside_inference
    def create(cls, given: Settings, path: StrPath | None, device: Device) -> "Ledger":
        """Start a study with these settings, or resume the one at `path` if they fit it."""
        device, record = resolve_device(device), to_record(given)
        storage, changes = Storage.create(path, record), {}
        if (now := storage.settings | storage.progress.amended) != record:
            answered = any(trial.state == "complete" for trial in storage.trials)
            changes = amendments(storage.settings, now, given, answered, storage.path)
        kernel = None if isinstance(given.options.kernel, str) else given.options.kernel
        ledger = cls(storage, given.space.where, kernel, device)
        ledger._left_out = given.left_out
        ledger._amend(changes)
        if not storage.trials:
            check_starts(given)
            if path is not None and (own := record_of(given.space)) != storage.progress.refusals:
                with suppress(StorageError):  # another process has begun it, and has stored them
                    ledger.note(refusals=own)
        return ledger

    @classmethod
    def open(
        cls,
        path: StrPath,
        where: Where | None = None,
        kernel: Any = None,
        device: Device = None,
        read_only: bool = False,
    ) -> "Ledger":
        """Open a stored study with the settings it holds."""
        return cls(Storage.open(path, read_only=read_only), where, kernel, device)

    @property
    def settings(self) -> Settings:
        """Those in force at the storage's last refresh."""
        return self.planner.settings

    @property
    def planner(self) -> Planner:
        if self._amended != self.storage.progress.amended:
            self._plan_anew()
        return self._planner

    @outside_inference
    def _plan_anew(self) -> None:
        amended = self.storage.progress.amended
        settings = from_record(self.storage.settings | amended, *self._code)
        purpose = PURPOSES[settings.purpose](settings, self.storage.draws, self.device)
        self._planner, self._amended = Planner(settings, purpose, self.storage.draws), amended

    @property
    def trials(self) -> list[Trial]:
        """Every trial as it stands now."""
        self.storage.refresh()
        return list(self.storage.trials)

    def _amend(self, changes: Record) -> None:
        """Change settings, and complete the failed trials whose kept draws they now admit."""
        if not changes:
            return
        self.note(amended=self.storage.progress.amended | changes, stopped=None)
        for trial in self.storage.trials:
            if trial.state == "failed" and self.storage.intact(trial.id):
                with suppress(InputError):
                    self.tell({trial.id: self.storage.draws(trial.id)}, trial.reason)

    def size_for_runs(self) -> None:
        """Settle what was left open for a `per_run` simulator, if no call was issued yet."""
        if self.settings.searches and all(trial.kind == "added" for trial in self.trials):
            now = self.settings
            wanted = to_record(sized(replace(now, left_out=self._left_out), per_run=True))
            held = to_record(now)
            self._amend({key: value for key, value in wanted.items() if value != held[key]})

    def find(self, trial: Any) -> Trial:
        """The stored state of a trial, given as itself or by its id."""
        trials = self.storage.trials
        id = trial.id if isinstance(trial, Trial) else trial
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise InputError(f"trial is {trial!r:.60}; expected a trial from ask(), or its id.")
        if not 0 <= int(id) < len(trials):
            known = f"its ids run from 0 to {len(trials) - 1}" if trials else "ask() for one first"
            raise InputError(f"This study has no trial {id}; {known}.")
        if isinstance(trial, Trial) and trial != trials[int(id)]:
            raise InputError(
                f"This study's trial {id} has another input or seed than the one given. "
                "Use the study that issued it, or record its draws with add()."
            )
        return trials[int(id)]

    def calls(self) -> Iterator[tuple[Trial, Draws]]:
        """Every trial that has draws, with them."""
        return ((t, self.storage.draws(t.id)) for t in self.trials if outputs_in(t))

    def add(self, runs: Sequence[EarlierRun], every: bool = True) -> None:
        """Record earlier runs that the study does not hold yet.

        Unless `every` one is needed, those that it cannot use are left out with a warning.
        """
        if runs and not self.settings.searches and self.settings.space.environment.names:
            raise InputError(
                "This study draws each run's environment from its law, and earlier runs were not "
                "drawn so. To use them, list the environment's inputs in the space instead."
            )
        doubtful, faults = 0, []
        with self.storage.writing() as change:
            trials, known = self.storage.trials, self.storage.outputs
            held: dict[tuple[float, ...], list[Trial]] = {}
            for trial in trials:
                if outputs_in(trial):
                    held.setdefault(tuple(trial.x), []).append(trial)
            count = len({tuple(one.x) for one in trials} | {tuple(one.x) for one in runs})
            if count > self.settings.most_inputs:
                raise InputError(
                    f"With these runs the study would have {count:,} distinct inputs; it holds at "
                    f"most {self.settings.most_inputs:,}. Add fewer, or fit a QuantileEmulator."
                )
            for given in runs:
                earlier = (self.storage.draws(t.id) for t in held.get(tuple(given.x), ()))
                run = without(given, earlier)
                if run is None or run.n < given.n:
                    doubtful += given.n - (run.n if run else 0) < _FEW_DRAWS and given.seed is None
                if run is None:
                    continue
                draws, allowed = padded(run.draws, run.n), self.settings.space.allows(run.x)
                trial = Trial(
                    change.progress.trials, run.x, run.n, run.seed, "added", _allowed=allowed
                )
                try:
                    change.put(completed(self.planner, trial, run.draws, known), draws)
                    known = with_outputs(known, draws)
                except InputError as error:
                    faults.append(error)
            if faults and (every or len(faults) == len(runs)):
                raise faults[0]
        if faults:
            warn(f"{len(faults)} of these runs were left out: {faults[0]}")
        if doubtful:
            warn(
                f"{doubtful} of these runs were already in the study, and count once. "
                "If they are new runs that happen to be equal, add equal runs in one call."
            )

    def propose(self, count: int, limits: Limits = NO_LIMITS) -> list[Trial]:
        """Issue `count` new trials, or as many as are left; `StudyFinished` if none is."""
        with self._planning:
            while (issued := self._try_to_issue(count, limits)) is None:
                pass
        return issued

    def _try_to_issue(self, count: int, limits: Limits) -> list[Trial] | None:
        """Plan without any lock on the file; None if another process issued trials meanwhile."""
        storage, finished, stored = self.storage, None, False
        with storage.lock:
            storage.check_writable()
            trials, seen, planner = self.trials, storage.progress, self.planner
        memory, outputs = seen.memory, size_of(storage.outputs) or planner.settings.fewest_outputs
        try:
            try:
                for _ in range(count):
                    trial, memory = planner.propose(
                        trials, _as_stored(memory), _request(seen), limits, outputs
                    )
                    trials.append(trial)
            except StudyFinished as error:
                finished = error if len(trials) == seen.trials else None
            with storage.writing() as change:
                now = change.progress
                if any(
                    getattr(now, k) != getattr(seen, k) for k in ("trials", "amended", "request")
                ):
                    return None
                if finished and now.revision != seen.revision and now.stopped != str(finished):
                    return None
                for trial in trials[seen.trials :]:
                    change.put(trial)
                change.update(memory=_as_stored(memory), stopped=finished and str(finished))
            stored = True
        finally:
            if not stored:
                planner.forget()
        if finished is not None:
            raise finished
        return list(storage.trials[seen.trials : len(trials)])

    def check(self, trial: Trial, draws: Draws) -> None:
        """Raise `InputError` if the study could not use these draws."""
        known = self.storage.outputs
        completed(self.planner, trial, as_known(self.planner, draws, known), known)

    def tell(self, results: Mapping[int, Draws], why: str | None = None) -> list[int]:
        """Record the draws of these trials, all or none; return the ids of those not yet held.

        A trial that lost runs keeps `why` as its reason.
        """
        with self.storage.writing() as change:
            known, new = self.storage.outputs, []
            for id, own in results.items():
                draws = as_known(self.planner, own, known)
                new += [id] * self._tell(change, id, draws, known, why)
                known = with_outputs(known, draws)
        for id in new:
            self._check_variety(results[id])
        return new

    def read(self, trial: Any, value: Any) -> dict[int, Draws]:
        """What a user told of one trial, as `tell` takes it."""
        self.storage.refresh()
        found = self.find(trial)
        with _unchanged(found):
            return {found.id: call_draws(value, found.n)}

    def tell_one(self, trial: Any, value: Any) -> None:
        """Record what a user told of one trial. Series that changed their steps are kept too."""
        ((id, draws),) = self.read(trial, value).items()
        try:
            self.tell({id: draws})
        except IndexMismatch as error:
            if self.find(id).state == "complete":
                raise
            self.fail(id, reason := str(error.__cause__), draws)
            raise IndexMismatch(
                f"{reason} Trial {id} counts as failed, and keeps these runs: see draws({id}). "
                "It can be told again."
            ) from None

    def _tell(self, change: Change, id: int, draws: Draws, known: Known, why: str | None) -> bool:
        found = self.find(id)
        with _unchanged(found):
            done = completed(self.planner, found, draws, known)
        draws = padded(draws, found.n)
        if found.state == "complete":
            if checksum(draws) != self.storage.checksums[id] or set(draws) != set(
                outputs_in(found)
            ):
                raise InputError(
                    f"Trial {id} already has different draws, which are kept. "
                    "Check the id; to record another run of that input, use add()."
                )
            if self.storage.intact(id):
                return False
        change.put(replace(done, reason=why if done.lost else None), draws)
        return True

    def _check_variety(self, draws: Draws) -> None:
        """Warn once, if the first calls told here each repeat one value of their own."""
        if self._identical is None:
            return
        runs = (o.values[~o.lost] if isinstance(o, Paths) else kept(o) for o in draws.values())
        values = [np.nan_to_num(own) for own in runs if len(own) > 1]
        if not values:
            return
        if any(np.ptp(own, axis=0).any() for own in values):
            self._identical = None
            return
        self._identical.append(b"".join(own[0].tobytes() for own in values))
        if len(set(self._identical)) >= _IDENTICAL_CALLS:
            self._identical = None
            warn(
                "The draws of each call are identical, as when a loop gives every run the same "
                "seed. Each run needs its own random numbers: seed one generator before the loop, "
                "or use the seed that qfgp.per_run passes. A deterministic simulator needs no "
                "more than replications=2."
            )

    def fail(self, trial: Any, reason: str, draws: Draws | None = None) -> None:
        """Give a trial up. Any `draws` are kept, though the study does not use them."""
        with self.storage.writing() as change:
            found = self.find(trial)
            if found.state == "complete" and self.storage.intact(found.id):
                raise InputError(f"Trial {found.id} is complete, so it cannot fail. Check the id.")
            failed = replace(found, state="failed", values=None, reason=reason, lost=0)
            change.put(failed, draws and padded(settled(draws), found.n))

    def save(self) -> None:
        """Store the draws in `unsaved`. They stay there if the disk refuses them."""
        for id, (draws, why) in list(self.unsaved.items()):
            if self.storage.trials[id].state != "complete":
                try:
                    self.tell({id: draws}, why)
                except InputError as error:  # its outputs are not those of one stored since
                    self.fail(id, str(error.__cause__ or error), draws)
            del self.unsaved[id]

    def note(self, **fields: Any) -> None:
        """Set fields of the study's progress."""
        with self.storage.writing() as change:
            change.update(**fields)

    @within_means
    @outside_inference
    def result(self) -> Any:
        """The answer from all that is stored now."""
        with self._planning:
            with self.storage.lock:
                trials, progress = self.trials, self.storage.progress
            planner = self.planner
            evidence = planner.evidence(trials, _request(progress))
            state = planner.state(progress.memory)
            result = planner.purpose.answer(evidence, state, progress.stopped)
        self._check_steps()
        if self.settings.space.lost_where and progress.rivals.get("complete") == _complete(trials):
            return planner.purpose.recall(result, progress.rivals)
        return result

    def restrictions(self) -> Restrictions:
        """What speaks against an input, by all that is stored now."""
        with self._planning:
            trials, space = self.trials, self.settings.space
            failures = Failures(space, self.planner.evidence(trials, None).runs, self.device)
        return Restrictions(space, trials, failures, self.storage.progress.refusals)

    def _check_steps(self) -> None:
        """Warn if the goal is about a step that no run reached."""
        blanks = {k: np.zeros(0) if own is None else own for k, own in self.storage.outputs.items()}
        for formula in (formula_of(of, blanks) for of in self.planner.purpose.outputs if of):
            try:
                formula and formula(blanks, strict=True)
            except BeyondEnd as error:
                warn(f"{error} The study took each run to keep its last value. Check the step.")

    def request(self, draws: int, inputs: Sequence[Sequence[float]]) -> None:
        """Have the next calls confirm the answer. The same request goes on if it was cut short."""
        with self._planning, self.storage.writing() as change:
            last, totals = _request(change.progress), self.planner.totals
            totals.catch_up(self.storage.trials)
            asked = Request(draws, totals.spent_confirming, 1, [list(x) for x in inputs])
            unfinished = last and (
                last.allowance(self.settings, totals, draws)
                or any(t.kind == "confirm" and t.state == "pending" for t in self.storage.trials)
            )
            if last and not (unfinished and (last.draws, last.inputs) == (draws, asked.inputs)):
                asked = replace(asked, looks=last.looks + 1)
            elif last:
                asked = last
            change.update(request=asdict(asked), stopped=None)

    def keep(self, result: Any) -> None:
        """Store what a reader would lack the space's `where` to find."""
        if self.settings.space.where is not None:
            with suppress(StorageError):  # another driver has begun, and they are out of date
                kept = self.planner.purpose.keep(result)
                self.note(rivals=kept | {"complete": _complete(result.history)})


def _request(progress: Progress) -> Request | None:
    return Request(**progress.request) if progress.request else None


def _complete(trials: Sequence[Trial]) -> int:
    return sum(trial.state == "complete" for trial in trials)


@contextmanager
def _unchanged(trial: Trial) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(
            f"{error} Trial {trial.id} is unchanged: tell it other draws, or fail() it."
        ) from error


def _as_stored(record: dict[str, Any]) -> dict[str, Any]:
    """A copy as it would come back from the file, so that resuming changes nothing."""
    return json.loads(json.dumps(record))
