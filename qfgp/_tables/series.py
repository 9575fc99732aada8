"""Series in a table: long, with a row for each step of a run, or wide, with a column for each."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qfgp._base.errors import InputError, warn
from qfgp._draws.paths import Paths, check_size
from qfgp._tables.repeats import telling_column
from qfgp._tables.table import Table

_EMPTIEST = 0.5  # of the steps within runs may lack a row; else the runs do not share their steps


def gathered(table: Table, runs: np.ndarray, step: int | None, outputs: Sequence[int]) -> Table:
    """One row for each run, and the outputs among the table's `series`.

    Without a `step` they are lists, in the order of the rows. An output that never changes within
    a run may be meant as a single number.
    """
    count = int(runs.max()) + 1
    if step is None:
        places = pd.Series(runs).groupby(runs).cumcount().to_numpy()
        index = np.arange(places.max() + 1)
    else:
        index, places = np.unique(clock_of(table, step), return_inverse=True)
        _check_shared(table, runs, step, places, outputs)
    check_size(count, len(index))
    series = {}
    for j, column in zip(outputs, table.take(outputs, gaps=True).T, strict=True):
        values = np.full((count, len(index)), np.nan)
        values[runs, places] = column
        steady = pd.Series(column).groupby(runs).nunique().max() <= 1
        series[j] = replace(Paths.of(values, index, step is not None), maybe_numbers=steady)
    fate = "further entries of their run's list" if step is None else "further steps of their run"
    return replace(table.only(~pd.Series(runs).duplicated().to_numpy(), fate), series=series)


def clock_of(table: Table, step: int) -> np.ndarray:
    """Each row's step: a number, or a date that is written year first."""
    if table.is_wordy(step):
        texts, index = table.words(step)
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None)
        clock = np.append(dates.to_numpy("M8[us]"), np.datetime64("NaT", "us"))[index]
        if (bad := np.isnat(clock)).any():
            raise InputError(
                f"{table.place(int(bad.argmax()), step)}: the step is neither a number nor a date "
                "such as 2030-01-31. Correct it, or name another column with --step."
            )
        return clock
    clock = table.take([step])[:, 0]
    return clock.astype(np.int64) if (clock == clock.round().clip(-1e18, 1e18)).all() else clock


def _check_shared(
    table: Table, runs: np.ndarray, step: int, places: np.ndarray, outputs: Sequence[int]
) -> None:
    """Refuse a run with two rows at a step, and runs that each have steps of their own."""
    name, moments = table.names[step], pd.factorize(runs * (places.max() + 1) + places)[0]
    if (again := pd.Series(moments).duplicated()).any():
        teller = telling_column(table, moments, outputs)
        raise InputError(
            f"{table.place(int(again.argmax()))}: a run has several rows at one {name!r}, as for "
            "agents or for two runs with one number"
            + ("." if teller is None else f", and {table.names[teller]!r} tells them apart.")
            + " Name every input with --inputs, and what numbers the runs with --run. For agents, "
            "take one step with --keep, and give --rows mean, --rows sum or --rows list."
        )
    spanned = int((pd.Series(places).groupby(runs).max() + 1).sum())
    if len(table) < (1 - _EMPTIEST) * spanned:
        raise InputError(
            f"{table.source}: its runs do not share their values of {name!r}, as in a log of "
            "events, so they are no series. Give --rows last (or mean, sum, max or min) for one "
            "number from each run, or --rows list to keep all of its rows."
        )
    if len(table) < spanned:
        warn(
            f"{table.source}: {spanned - len(table):,} times, a run has no row at a {name!r} that "
            "another run has, and goes on later. It counts as not recorded there."
        )


def across(table: Table, columns: Sequence[int]) -> Paths:
    """The series whose steps are these columns. Rising numbers in their names are its index."""
    ends = [re.search(r"\d+(\.\d+)?(?=\D*$)", table.names[j]) for j in columns]
    values = table.take(columns, gaps=True)
    index = np.array([float(one[0]) for one in ends if one])
    if len(np.unique(index)) < len(columns):
        return Paths.of(values)
    order = index.argsort()  # so that beds10 follows beds9, wherever it stands
    return Paths.of(values[:, order], index[order].astype(int if not (index % 1).any() else float))
