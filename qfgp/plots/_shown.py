"""Which outputs a page about a subject shows, and in which way."""

from qfgp._draws.calls import formula_of
from qfgp._draws.formula import NAMELESS
from qfgp._laws.whole import fault_of
from qfgp.plots._view import Subject, View, laws_of


def numbers_of(subject: Subject) -> list[View]:
    """The outputs that are one number in each run, and such a number for each other series.

    That is the entry of a list, and the peak of any other series that no output is derived from.
    """
    laws = laws_of(subject)
    keys, runs = list(laws), laws.dataset.outputs if laws.dataset else {}
    read = {name for key in keys if (one := formula_of(key, runs)) for name in one.reads}
    for name in (name for name in laws.series if name not in read):
        each = not (laws.series_forecast(name).observed.holds or laws.environment.names)
        keys.append(f"{'each' if each else 'max'}({name or NAMELESS})")
    return [View(subject, key) for key in dict.fromkeys(keys)]


def series_of(subject: Subject) -> list[View]:
    """The series that have a course over time, which a list has not."""
    laws = laws_of(subject)
    own = {name: laws.series_forecast(name).observed for name in laws.series}
    return [View(subject, k) for k, runs in own.items() if runs.holds and not fault_of(k, runs)]


def pairable(views: list[View]) -> list[View]:
    """Those that sampled runs can show against each other; none unless there are two."""
    whole = views[0].outputs.whole
    runs = whole.dataset.outputs if whole else {}
    barred = whole.dataset.series.keys() - whole.series.keys() if whole else set()
    formulas = ((view, formula_of(view.key, runs)) for view in views if not view.fixed)
    found = [view for view, own in formulas if own and not (own.each or barred & set(own.reads))]
    return found if len(found) > 1 else []
