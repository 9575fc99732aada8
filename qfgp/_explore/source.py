"""What the page is about: a model, or a study that may still be running."""

import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qfgp._base.errors import QFGPError, shortened
from qfgp._emulator.series_validation import SeriesValidation, validate_series
from qfgp._emulator.validation import Validation
from qfgp._report.outputs import fault
from qfgp._results import calibration
from qfgp._results.calibration import Calibration
from qfgp._results.emulation import Emulation, emulation_lines
from qfgp._results.result import Result, lines_of
from qfgp._spaces.axes import Categorical, Log, box_axis
from qfgp._spaces.domain import Domain
from qfgp._spaces.product import Product
from qfgp._storage.trial import SHOWN_REASON
from qfgp._study.ledger import Ledger
from qfgp.plots._shown import numbers_of, pairable, series_of
from qfgp.plots._view import Subject, View

_POLL = 1.0  # seconds
_REST = 3.0  # times a fit's own duration, before the next
_FAILURES = 5


@dataclass(frozen=True, eq=False)
class Edition:
    """One fit, with all that is slow to work out. `number` rises with each."""

    number: int
    views: list[View]
    validations: list[Validation]
    series: dict[View, SeriesValidation]
    pairable: list[View]
    summary: list[tuple[str, str]] | None  # of a study

    @staticmethod
    def of(number: int, subject: Subject | Calibration) -> "Edition":
        if isinstance(subject, Calibration):
            return replace(
                Edition.of(number, subject.emulator), summary=calibration.lines_of(subject)
            )
        views = [view for view in numbers_of(subject) if not fault(view)]
        series = {v: validate_series(v.outputs.series_forecast(v.key)) for v in series_of(subject)}
        summary = lines_of(subject) if isinstance(subject, Result) else None
        if isinstance(subject, Emulation):
            summary = emulation_lines(subject)
        validations = [view.validation() for view in views]
        return Edition(number, views, validations, series, pairable(views), summary)

    @property
    def result(self) -> Result | None:
        return self.views[0].result

    @cached_property
    def space(self) -> Domain:
        """A study's own, or the box of a model's runs."""
        view, axes = self.views[0], {}
        if view.space is not None:
            return view.space
        for one, column in zip(view.inputs, view.trained.T, strict=True):
            low, high = float(column.min()), float(column.max())
            axis: Any = Log(low, high) if one.log and low < high else (low, high)
            if one.labels:
                axis = Categorical(one.labels)
            elif one.whole:
                axis = range(int(low), int(high) + 1)
            axes[one.name] = axis if low < high or one.labels else [low]
        return Product(axes, box_axis, None, None, ())


class Source:
    """The latest edition, and a study's progress. It only ever reads."""

    def __init__(self, title: str, origin: Subject | Ledger) -> None:
        self.title = title
        self._ledger = origin if isinstance(origin, Ledger) else None
        self._seen: object = None
        self._progress: dict[str, Any] | None = None
        self.edition: Edition | None = None if isinstance(origin, Ledger) else Edition.of(1, origin)
        self.problem: str | None = None
        self._fit_after = 0.0
        self.refresh()

    def follow(self, stop: threading.Event) -> None:
        """Keep up with a study until told to stop."""
        while self._ledger is not None and not stop.wait(_POLL):
            self.refresh()

    def refresh(self) -> None:
        """Read the study, and fit again if it has new results, but not too often."""
        if self._ledger is None:
            return
        try:
            self._progress = _progress(self._ledger)
            state = self._progress["trials"]["complete"], self._ledger.storage.progress.amended
            if state != self._seen and time.monotonic() >= self._fit_after:
                self._seen, start = state, time.monotonic()
                number = 1 + (self.edition.number if self.edition else 0)
                self.edition, self.problem = Edition.of(number, self._ledger.result()), None
                self._fit_after = time.monotonic() + _REST * (time.monotonic() - start)
        except QFGPError as error:
            self._seen, self.problem = None, str(error)

    def status(self) -> dict[str, Any]:
        """What changes while the page is open."""
        return {
            "title": self.title,
            "edition": self.edition and self.edition.number,
            "problem": self.problem,
            "progress": self._progress,
            "best": self.edition and self.edition.summary,
        }


def _progress(ledger: Ledger) -> dict[str, Any]:
    trials, storage = ledger.trials, ledger.storage
    states, failed = Counter(t.state for t in trials), [t for t in trials if t.state == "failed"]
    losses = [(t, t.reason) for t in trials if t.state == "complete" and t.reason]
    return {
        "running": storage.running(),
        "stopped": storage.progress.stopped,
        "trials": {state: states[state] for state in ("complete", "pending", "failed")},
        "draws": sum(t.n for t in trials if t.state != "pending" and t.kind != "added"),
        "budget": ledger.settings.max_draws,
        "failures": [[t.id, shortened(t.reason or "", SHOWN_REASON)] for t in failed[-_FAILURES:]],
        "losses": [[t.id, t.lost, shortened(why, SHOWN_REASON)] for t, why in losses[-_FAILURES:]],
    }
