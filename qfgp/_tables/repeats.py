"""Errors for tables with several rows for a run, which name the column and the way out."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from qfgp._base.errors import InputError
from qfgp._tables.header import listed
from qfgp._tables.options import joined
from qfgp._tables.table import Table

_MOST_COLUMNS = 50  # Only so many columns are examined.
_MOST_NAMES = 6  # Only so many outputs are written out in advice.


def telling_column(table: Table, runs: np.ndarray, outputs: Collection[int]) -> int | None:
    """The column that best tells the rows of a run apart, or None if they agree in all.

    One whose values recur is preferred, since any further output differs between rows too.
    """
    merits, taken = {}, set(outputs)
    for j in [j for j, name in enumerate(table.names) if name and j not in taken][:_MOST_COLUMNS]:
        own = table.groups([j])
        if (distinct := len(pd.unique(runs * (own.max() + 1) + own))) > runs.max() + 1:
            merits[j] = (2 * own.max() < len(table), distinct, -own.max(), j)
    return max(merits, key=merits.__getitem__, default=None)


def repeated(
    table: Table,
    runs: np.ndarray,
    labels: Sequence[int],
    teller: int | None,
    outputs: Sequence[int],
) -> InputError:
    """The error for runs that occur more than once."""
    again, by = int(pd.Series(runs).duplicated().argmax()), [table.names[j] for j in labels]
    fact = (
        f"{table.place(again)}: its runs repeat, as {len(table):,} rows hold {runs.max() + 1:,} "
        f"runs by {listed(by)} and the inputs."
    )
    reduce = "--rows mean (or sum, max or min) makes one row of each run"
    if teller is None:
        return InputError(
            f"{fact} No other column tells the rows apart. Delete any copies. Otherwise {reduce}, "
            "and --rows all takes every row for a draw."
        )
    name, texts = table.names[teller], table.words(teller)[0]
    fact += f" The column {name!r} tells the rows apart."
    numbers = f"give --run '{joined([*by, name])}'"
    if name == table.file_column:
        return InputError(f"{fact} If each file has runs of its own, and no copies, {numbers}.")
    ways = [
        f"If it is an input, name it among the --inputs; if it numbers runs too, {numbers}.",
        f"To take only some rows, give --keep '{name} == {texts[0]}'.",
        f"For parts of a run, as for agents, {reduce}; --rows list keeps them all as a list, and "
        "--rows all takes every row for a draw.",
    ]
    if table.is_text(teller) and len(outputs) == 1:
        options = _pivots(table, [(teller, outputs[0])])
        ways.insert(0, f"If it says what {table.names[outputs[0]]!r} measures, give {options}.")
    return InputError("\n  ".join([fact, *ways]))


def refuse_records(table: Table, labels: Sequence[int], output: int) -> None:
    """Refuse a table in which a run's output and its inputs are in separate rows, each by name."""
    filled = table.frame.iloc[:, :_MOST_COLUMNS].notna()
    if not labels or output not in filled or filled[output].all():
        return
    pairs = {}  # Each set of rows has its last column for the values, and one before for names.
    for j in (j for j in filled if 0 < filled[j].sum() < len(table)):
        names = [k for k in range(j) if table.is_text(k) and filled[k].equals(filled[j])]
        if names and (j == output or not (filled[j] & filled[output]).any()):
            pairs[filled[j].to_numpy().tobytes()] = (names[-1], j)
    found = sorted(pairs.values(), key=lambda pair: pair[1] != output)
    runs, has = table.groups(labels), filled[output].to_numpy()
    if len(found) > 1 and found[0][1] == output and np.isin(runs[has], runs[~has]).all():
        raise InputError(
            f"{table.source}: each run has several rows, with a name and a value in each, and "
            f"{listed([table.names[k] for k, _ in found])} tell them apart. To turn the names into "
            f"columns, give {_pivots(table, found)}."
        )


def _pivots(table: Table, pairs: Sequence[tuple[int, int]]) -> str:
    """The options that turn these columns of names and values, the first with the outputs."""
    words = [f"--pivot '{joined([table.names[k], table.names[j]])}'" for k, j in pairs]
    outputs = table.words(pairs[0][0])[0]
    shown = joined(outputs if len(outputs) <= _MOST_NAMES else outputs[:1])
    return f"{' '.join(words)} and, in place of the present output, --output '{shown}'"
