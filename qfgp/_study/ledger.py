"""Every change to a study, each as one transaction: the planner decides, the store remembers."""

import json
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from qfgp._errors import InputError, StudyFinished, warn
from qfgp._execution.call import check_draws
from qfgp._results.result import Result
from qfgp._runtime import Device
from qfgp._search.planner import Planner
from qfgp._search.settings import Settings
from qfgp._storage.records import Storage, checksum
from qfgp._storage.trial import Trial

_FEW_DRAWS = 10  # so few that two honest runs may give the same ones


class Ledger:
    """A store and the planner that reads it."""

    def __init__(self, settings: Settings, store: Storage, device: Device) -> None:
        self.settings, self.store = settings, store
        self.planner = Planner(settings, store.draws, device)
        self.unsaved: dict[int, np.ndarray] = {}  # draws that a run has but could not yet store

    def find(self, trial: Any) -> Trial:
        """The stored state of a trial, given as itself or by its id."""
        trials = self.store.trials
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

    def add(self, X: Any, draws: Any) -> None:
        """Record earlier runs, except those the study already holds."""
        runs = self.planner.check_runs(X, draws)
        with self.store.writing() as change:
            held = {(tuple(self.store.trials[i].x), s) for i, s in self.store.checksums.items()}
            doubtful = 0
            for x, sample in runs:
                if (tuple(x), checksum(sample)) in held:
                    doubtful += len(sample) < _FEW_DRAWS
                    continue
                values = self.planner.values(sample)
                id = change.progress.trials
                change.put(Trial(id, x, len(sample), None, "added", "complete", values), sample)
        if doubtful:
            warn(
                f"{doubtful} of these runs were already in the study, and count once. "
                "If they are new runs that happen to be equal, add equal runs in one call."
            )

    def propose(self, count: int, n_iterations: int | None = None) -> list[Trial]:
        """Issue `count` new trials, or as many as are left; `StudyFinished` if none is."""
        finished = None
        with self.store.lock:
            with self.store.writing() as change:
                trials = list(self.store.trials)
                first = len(trials)
                try:
                    for _ in range(count):
                        memory = _as_stored(change.progress.memory)
                        trial, memory = self.planner.propose(trials, memory, n_iterations)
                        trials.append(trial)
                        change.put(trial)
                        change.update(memory=_as_stored(memory), stopped=None)
                except StudyFinished as error:
                    if len(trials) == first:
                        finished = error
                        change.update(stopped=str(error))
            if finished is not None:
                raise finished
            return list(self.store.trials[first:])

    def tell(self, trial: Any, draws: Any) -> None:
        """Record a trial's draws, once."""
        with self.store.writing() as change:
            found = self.find(trial)
            try:
                sample = check_draws(draws, found.n)
            except InputError as error:
                raise InputError(
                    f"{error} Trial {found.id} is unchanged: tell it other draws, or fail() it."
                ) from None
            if found.state == "complete":
                if checksum(sample) != self.store.checksums[found.id]:
                    raise InputError(
                        f"Trial {found.id} already has different draws, which are kept. "
                        "Check the id; to record another run of that input, use add()."
                    )
                if self.store.intact(found.id):
                    return
            values = self.planner.values(sample)
            change.put(replace(found, state="complete", values=values, reason=None), sample)

    def fail(self, trial: Any, reason: str) -> None:
        """Give a trial up."""
        with self.store.writing() as change:
            found = self.find(trial)
            if found.state == "complete" and self.store.intact(found.id):
                raise InputError(f"Trial {found.id} is complete, so it cannot fail. Check the id.")
            change.put(replace(found, state="failed", values=None, reason=reason))

    def save(self) -> None:
        """Store the draws in `unsaved`. They stay there if the disk refuses them."""
        for id in list(self.unsaved):
            if self.store.trials[id].state != "complete":
                self.tell(id, self.unsaved[id])
            del self.unsaved[id]

    def note(self, **fields: Any) -> None:
        """Set fields of the study's progress."""
        with self.store.writing() as change:
            change.update(**fields)

    def result(self) -> Result:
        """The answer from all that is stored now."""
        with self.store.lock:
            self.store.refresh()
            return self.planner.result(list(self.store.trials), self.store.progress.stopped)


def check_same_settings(store: Storage, settings: dict[str, Any]) -> None:
    """Refuse to continue a stored study under other settings, and name what differs."""
    found = list(_differences(store.settings, _as_stored(settings), ""))
    if found:
        more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
        raise InputError(
            f"{store.path} holds a study with other settings: {'; '.join(found[:5])}{more}. "
            "Use the stored settings (Study.open reads them), or another file for a new study."
        )


def _differences(stored: Any, given: Any, path: str) -> Iterator[str]:
    if stored == given:
        return
    if isinstance(stored, dict) and isinstance(given, dict) and stored.keys() == given.keys():
        for key in stored:
            yield from _differences(stored[key], given[key], f"{path}.{key}" if path else key)
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for i, pair in enumerate(zip(stored, given, strict=True)):
            yield from _differences(*pair, f"{path}[{i}]" if len(stored) > 1 else path)
    else:
        yield f"{path or 'settings'} is {_brief(stored)} there and {_brief(given)} here"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:80]} ... {text[-35:]}"


def _as_stored(record: dict[str, Any]) -> dict[str, Any]:
    """A copy as it would come back from the file, so that resuming changes nothing."""
    return json.loads(json.dumps(record))
