"""One call's draws, by output. Imports no torch.

A simulator that returns plain numbers has the one output `UNNAMED`. A lost run is NaN.
"""

from collections.abc import Collection, Mapping
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from qfgp._errors import InputError, OutputError, suggestion

UNNAMED = ""
Draws = dict[str, np.ndarray]
_TIMES = (date, time, timedelta, np.datetime64, np.timedelta64)


class UnfitDraws(InputError):
    """Draws that are dates, durations or too large, which a cast to floats would garble."""


def output_named(of: str | None, names: Collection[str], whose: str = "the emulator") -> str:
    """The output that an objective's `of` means, among `names`."""
    if of is None and len(names) == 1:
        return next(iter(names))
    if of in names:
        return str(of)
    listed = ", ".join(map(repr, names))
    if of is None:
        raise OutputError(
            f"There are several outputs: {whose} has {listed}. Say which one each objective and "
            f"constraint is about, as in Mean(of={next(iter(names))!r})."
        )
    if UNNAMED in names:
        raise OutputError(
            f"There is no output {of!r}: {whose} has one output, without a name. Leave of= out, "
            f"or give the draws as a dict, {{{of!r}: ...}}."
        )
    raise OutputError(
        f"There is no output {of!r}: {whose} has {listed}.{suggestion(of, names)} "
        "Correct the name, or supply that output."
    )


def by_name(value: Any) -> dict[str, Any]:
    """A mapping of outputs with its names checked, or anything else as the unnamed output."""
    if not isinstance(value, Mapping):
        return {UNNAMED: value}
    if not value or not all(isinstance(name, str) and name for name in value):
        raise InputError(f"The outputs are named {list(value)!r:.80}; expected names as text.")
    return dict(value)


Returned = np.ndarray | dict[str, np.ndarray]


def as_given(draws: Mapping[str, Any]) -> Any:
    """The inverse of `by_name`."""
    return draws.get(UNNAMED, draws)


def call_draws(value: Any, n: int) -> Draws:
    """A copy of what a call returned, as at most `n` float64 numbers per output."""
    return {name: _numbers(own, n, whose(name)) for name, own in by_name(value).items()}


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
        )
    return array.reshape(-1)


def holds_times(array: np.ndarray) -> bool:
    """Whether any entry is a date or a duration, which NumPy would cast to a count of its ticks."""
    if array.dtype.kind == "O":
        return any(isinstance(one, _TIMES) for one in array.flat)
    return array.dtype.kind in "mM"


def padded(draws: Draws, n: int) -> Draws:
    """The draws with NaN for those missing at the end."""
    return {name: np.r_[own, np.full(n - len(own), np.nan)] for name, own in draws.items()}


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
