"""What the page is about: a model, or a study that may still be running."""

import logging
import threading
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qfgp._base.errors import QFGPError
from qfgp._emulator.applicability import Applicability
from qfgp._emulator.series_validation import SeriesValidation, validate_series
from qfgp._emulator.validation import Validation
from qfgp._report import words
from qfgp._report.content import heading
from qfgp._report.outputs import amount_at, fault
from qfgp._results import calibration
from qfgp._results.calibration import Calibration
from qfgp._results.direct import box_of_runs
from qfgp._results.emulation import Emulation, emulation_lines
from qfgp._results.printing import source
from qfgp._results.restrictions import Restrictions
from qfgp._results.result import Result, lines_of, settings_of
from qfgp._results.spending import Spending
from qfgp._spaces.domain import Domain
from qfgp._storage.causes import by_cause, reason_of
from qfgp._study.ledger import Ledger
from qfgp.plots._shown import numbers_of, pairable, series_of
from qfgp.plots._view import Subject, View

_POLL = 1.0  # seconds
_REST = 3.0  # times a fit's own duration, before the next, while the study goes on
_CAUSES = 10


@dataclass(frozen=True, eq=False)
class Edition:
    """One fit, with all that is slow to work out. `number` rises with each."""

    number: int
    views: list[View]
    validations: list[Validation]
    series: dict[View, SeriesValidation]
    pairable: list[View]
    summary: dict[str, Any] | None
    calibration: Calibration | None

    @staticmethod
    def of(number: int, found: Subject | Calibration, known: Restrictions | None) -> "Edition":
        fit, subject = (found, found.emulator) if isinstance(found, Calibration) else (None, found)
        views = [replace(one, restrictions=known) for one in numbers_of(subject) if not fault(one)]
        series = {v: validate_series(v.outputs.series_forecast(v.key)) for v in series_of(subject)}
        validations = [view.validation() for view in views]
        return Edition(number, views, validations, series, pairable(views), _summary(found), fit)

    @property
    def result(self) -> Result | None:
        return self.views[0].result

    @cached_property
    def space(self) -> Domain:
        """A study's own, or the box of a model's runs."""
        view = self.views[0]
        return box_of_runs(view.outputs) if view.space is None else view.space

    @cached_property
    def applicability(self) -> Applicability:
        return Applicability(self.views[0].outputs)


def _summary(found: Subject | Calibration) -> dict[str, Any] | None:
    """The lines that a study's answer prints, with its cautions apart."""
    if isinstance(found, Result):
        title, lines = heading(found), lines_of(found)
    elif isinstance(found, Calibration):
        explains = "Which inputs explain" if found.explained else "The simulator does not explain"
        title, lines = f"{explains} the data", calibration.lines_of(found)
    elif isinstance(found, Emulation):
        title, lines = "What the simulator will do", emulation_lines(found)
    else:
        return None
    cautions = [
        f"{key.removeprefix('Caution for ')}: {text}" if key != "Caution" else text
        for key, text in lines
        if key.startswith("Caution")
    ]
    return {
        "title": title,
        "settings": View.of(found).settings(found.x) if isinstance(found, Result) else [],
        "figures": _figures(found) if isinstance(found, Result) else [],
        "lines": [line for line in lines if not line[0].startswith("Caution")],
        "cautions": cautions,
    }


def _figures(result: Result) -> list[list[str]]:
    """Each objective at the answer: its title, its value, and its interval and source."""
    found = []
    for one in settings_of(result).objectives:
        view = View.of(result, one.of)
        own = amount_at(view, one, result.x)
        ends = f"95% interval {own.interval}; " * own.uncertain
        where = source(view.figure(one, result.x).runs)
        found.append([words.sentence(view.title(one)), own.value, ends + where])
    return found


class Source:
    """The latest edition, and a study's progress. It only ever reads."""

    def __init__(self, title: str, origin: Subject | Ledger) -> None:
        self.title = title
        self.asking = threading.Lock()  # the editions answer one question at a time
        self._ledger = origin if isinstance(origin, Ledger) else None
        self._stored: tuple[object, ...] = ()  # what the study is now, and at the last fit
        self._fitted: tuple[object, ...] = ()
        self._progress: dict[str, Any] | None = None
        self.edition = None if isinstance(origin, Ledger) else Edition.of(1, origin, None)
        self.problem: str | None = None
        self._fit_after = 0.0
        self.refresh()

    def follow(self, stop: threading.Event) -> None:
        """Keep up with a study until told to stop."""
        while self._ledger is not None and not stop.wait(_POLL):
            try:
                self.refresh()
            except Exception as error:
                logging.getLogger("qfgp").exception("The study could not be read.")
                self.problem = f"The study could not be read ({error!r}), so the figures are old."

    def refresh(self) -> None:
        """Read the study, and fit again if any call has ended since, but not too often."""
        if (ledger := self._ledger) is None:
            return
        try:
            trials, progress = ledger.trials, ledger.storage.progress
            spending = Spending.of(ledger.settings, trials, progress.stopped)
            self._progress = _progress(ledger, spending)
            ended = spending.calls["complete"], spending.calls["failed"]
            self._stored = (*ended, spending.finished, progress.stopped, progress.amended)
            waits = self._progress["running"] and time.monotonic() < self._fit_after
            if self._stored != self._fitted and not waits:
                start, number = time.monotonic(), 1 + (self.edition.number if self.edition else 0)
                self.edition = Edition.of(number, ledger.result(), ledger.restrictions())
                self._fitted, self.problem = self._stored, None
                self._fit_after = time.monotonic() + _REST * (time.monotonic() - start)
        except QFGPError as error:
            self._fitted, self.problem = (), str(error)

    def status(self) -> dict[str, Any]:
        """What changes while the page is open."""
        return {
            "title": self.title,
            "edition": self.edition and self.edition.number,
            "behind": self._stored != self._fitted,
            "problem": self.problem,
            "progress": self._progress,
            "summary": self.edition and self.edition.summary,
        }


def _progress(ledger: Ledger, spending: Spending) -> dict[str, Any]:
    trials, running = ledger.storage.trials, ledger.storage.running()
    failed = by_cause(one for one in trials if one.state == "failed")
    lossy = by_cause(one for one in trials if one.state == "complete" and one.reason)
    causes = [f"{words.count(len(own), 'call')} failed: {reason_of(own[0])}" for own in failed]
    for own in lossy:
        lost = words.count(sum(one.lost for one in own), "run")
        causes.append(f"{lost} gave no number: {reason_of(own[0])}")
    more = [f"There are {len(causes) - _CAUSES:,} more causes."] * (len(causes) > _CAUSES)
    return {
        "running": running,
        "state": "Running" if running else "Finished" if spending.finished else "Not finished",
        "calls": {state: spending.calls[state] for state in ("complete", "pending", "failed")},
        "share": spending.budget and min(spending.spent / spending.budget, 1),
        "words": spending.words,
        "failures": causes[:_CAUSES] + more,
    }
