"""One call's draws, by output. Imports no torch.

A simulator that returns plain numbers has the one output `UNNAMED`. An output is a number for each
run, of which a lost one is NaN, or else a series.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, OutputError, suggestion
from qfgp._draws.each import thinned
from qfgp._draws.formula import NAMELESS, Formula, NoSuchOutput, parse
from qfgp._draws.given import Series, read_series, series_of
from qfgp._draws.paths import Paths, Values, together

UNNAMED = ""
Draws = dict[str, Values]
_TIMES = (date, time, timedelta, np.datetime64, np.timedelta64)


class UnfitDraws(InputError):
    """Draws that are dates, durations or too large, which a cast to floats would garble."""


def output_named(of: str | None, names: Collection[str], whose: str = "the emulator") -> str:
    """The output that an objective's `of` means: one of `names`, or a formula of them."""
    if of is None and len(own := underived(names)) == 1:
        return own[0]
    if of in names:
        return str(of)
    listed = ", ".join(map(repr, names))
    if of is None:
        raise OutputError(
            f"There are several outputs: {whose} has {listed}. Say which one each objective and "
            f"constraint is about, as in Mean(of={next(iter(names))!r})."
        )
    try:
        return parse(of, tuple(names)).text
    except NoSuchOutput as error:
        of = of if suggestion(of, names) and not suggestion(error.args[0], names) else error.args[0]
    if UNNAMED in names:
        raise OutputError(
            f"There is no output {of!r}: {whose} has one output, without a name. Leave of= out, "
            f"or give the draws as a dict, {{{of!r}: ...}}. A formula calls it {NAMELESS!r}."
        )
    raise OutputError(
        f"There is no output {of!r}: {whose} has {listed}.{suggestion(of, names)} "
        "Correct the name, or supply that output."
    )


def underived(names: Collection[str]) -> list[str]:
    """Those of the names that are no formulas of the others."""
    if len(names) < 2:
        return list(names)

    def derived(name: str) -> bool:
        with suppress(OutputError):  # such as "wait (min)", which only looks like one
            return formula_of(name, [other for other in names if other != name]) is not None
        return False

    return [name for name in names if not derived(name)]


def formula_of(name: str, names: Collection[str]) -> Formula | None:
    """The output or the formula with this name; None if these outputs do not give it."""
    try:
        return parse(name, tuple(names))
    except NoSuchOutput:
        return None


def values_of(name: str, draws: Mapping[str, Values]) -> Values:
    """An output's number in each run; for `each(...)`, each run's list."""
    formula = parse(name, tuple(draws))
    found = formula(draws)
    if isinstance(found, Paths) and not formula.each:
        raise not_a_number(name)
    if name not in draws and np.isinf(found.values if isinstance(found, Paths) else found).any():
        raise OutputError(
            f"{name!r} is infinite in some runs, as when a number is divided by 0. Keep a divisor "
            "away from 0, as in a / max(b, 1)."
        )
    return found


def not_a_number(name: str) -> OutputError:
    own = name or NAMELESS
    return OutputError(
        f"{own!r} is a series, and this needs one number for each run. Derive one, as in "
        f"of={f'max({own})'!r}; mean, sum, last and a step in brackets do so too."
    )


def pooled(name: str, calls: Sequence[Draws]) -> np.ndarray:
    """An output's draws in the calls at one input, as a sample of independent ones."""
    found = together([values_of(name, own) for own in calls if formula_of(name, own)])
    return thinned(found) if isinstance(found, Paths) else kept(found)


def is_each(name: str, names: Collection[str]) -> bool:
    """Whether the output's draws are a list's entries, and so do not go with the runs."""
    formula = formula_of(name, names)
    return formula is not None and formula.each


def by_name(value: Any) -> dict[str, Any]:
    """A mapping of outputs with its names checked, or anything else as the unnamed output."""
    if not isinstance(value, Mapping):
        return {UNNAMED: value}
    if not value or not all(isinstance(name, str) and name for name in value):
        raise InputError(f"The outputs are named {list(value)!r:.80}; expected names as text.")
    return dict(value)


Returned = np.ndarray | Series | dict[str, np.ndarray | Series]


def as_given(draws: Mapping[str, Any]) -> Any:
    """The inverse of `by_name`."""
    given = {k: series_of(own) if isinstance(own, Paths) else own for k, own in draws.items()}
    return given.get(UNNAMED, given)


def call_draws(value: Any, n: int) -> Draws:
    """A copy of what a call returned, as at most `n` runs of each output."""
    return {
        name: _series(own, n, name)
        if isinstance(own, Series | Paths)
        else _numbers(own, n, whose(name))
        for name, own in by_name(value).items()
    }


def _series(given: Series | Paths, n: int, name: str) -> Paths:
    paths, sizes = (given, np.ones(1)) if isinstance(given, Paths) else read_series(given, name)
    if len(paths) > n or (len(sizes) > 1 and sizes.max() > 1):
        raise InputError(
            f"The draws{whose(name)} are {len(paths)} runs of {paths.width} steps; expected {n} "
            f"runs, shape ({n}, T)."
        )
    return paths


def whose(name: str) -> str:
    """How a message says which output's draws it means."""
    return f" of {name!r}" if name else ""


def _numbers(draws: Any, n: int, of: str) -> np.ndarray:
    if hasattr(draws, "detach"):
        draws = draws.detach().cpu()
        draws = (draws.double() if draws.is_floating_point() else draws).numpy()
    try:
        if draws is None or isinstance(draws, str | bytes) or np.iscomplexobj(draws):
            raise TypeError
        given = np.ma.asarray(draws)
        dated = holds_times(given.data)
        array = given.data if dated else np.array(np.ma.filled(given.astype(float), np.nan))
    except OverflowError:
        raise UnfitDraws(
            f"The draws{of} hold a number beyond 1.8e308, the largest that a float can hold. "
            "Return its logarithm, or cap it."
        ) from None
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The draws{of} are {draws!r:.60}; expected {n} real numbers.") from None
    if dated:
        raise UnfitDraws(
            f"The draws{of} are dates or durations; expected real numbers. Return them in a unit "
            "of your choice, such as the days since the start."
        )
    # One bare number is more likely a mistake than a call that lost all other runs.
    if array.size > n or array.squeeze().ndim > 1 or (array.ndim == 0 and n > 1):
        raise InputError(
            f"The draws{of} have shape {array.shape}; expected {n} real numbers, shape ({n},)."
            + " If the second axis is time, return qfgp.Series(draws)." * (array.ndim == 2)
        )
    return array.reshape(-1)


def holds_times(array: np.ndarray) -> bool:
    """Whether any entry is a date or a duration, which NumPy would cast to a count of its ticks."""
    if array.dtype.kind == "O":
        return any(isinstance(one, _TIMES) for one in array.flat)
    return array.dtype.kind in "mM"


def padded(draws: Draws, n: int) -> Draws:
    """The draws with NaN for those missing at the end."""
    return {name: together([own, np.full(n - len(own), np.nan)]) for name, own in draws.items()}


def settled(draws: Draws, series: Collection[str] = ()) -> Draws:
    """The draws with vectors of one entry as numbers, unless the output is among the `series`."""
    found = dict(draws)
    for name, own in draws.items():
        if isinstance(own, Paths) and own.maybe_numbers:
            found[name] = replace(own, maybe_numbers=False) if name in series else own.last()
    return found


def size_of(draws: Mapping[str, Values | None]) -> int:
    """The numbers in one run."""
    return sum(own.width + 1 if isinstance(own, Paths) else 1 for own in draws.values())


def kept(draws: np.ndarray) -> np.ndarray:
    """The draws that were not lost."""
    finite = np.isfinite(draws)
    return draws if finite.all() else draws[finite]


def count_lost(draws: np.ndarray, n: int, max_lost: float, of: str = "") -> int:
    """How many of `n` draws are NaN or missing; `InputError` if that is more than `max_lost`."""
    bad, lost = int(np.count_nonzero(~np.isfinite(draws))), n - len(kept(draws))
    if np.isinf(draws).any():
        raise InputError(
            f"{bad} of the {n} draws{of} are NaN or infinite; expected finite numbers. "
            "Return NaN for a lost run, and a large number for a very bad one."
        )
    if lost <= max_lost * n + 1e-9 and lost < n:
        return lost
    if max_lost:
        raise InputError(
            f"{lost} of the {n} draws{of} are NaN or missing, "
            f"more than max_lost={max_lost:g} allows."
        )
    remedy = "To keep a call that lost a few runs, pass options=qfgp.Options(max_lost=0.05)."
    if len(draws) < n:
        raise InputError(
            f"The draws{of} have shape {draws.shape}; expected {n} numbers, shape ({n},). {remedy}"
        )
    raise InputError(
        f"{bad} of the {n} draws{of} are NaN or infinite; expected finite numbers. {remedy}"
    )
