"""The steps that reshape a table: keep rows, split cells, turn rows into columns, and join."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from qfgp._base.errors import InputError, warn
from qfgp._tables.columns import PACKED
from qfgp._tables.conditions import Comparison, parse_condition
from qfgp._tables.files import Files, read_files
from qfgp._tables.grouping import numbered, refuse_strays
from qfgp._tables.header import MISSING, clean, key, listed
from qfgp._tables.numbers import Mark, tidy, to_numbers
from qfgp._tables.options import Reading, parts
from qfgp._tables.repeats import telling_column
from qfgp._tables.sheet import check_size
from qfgp._tables.table import PER_FILE, Table, column_of

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def read_table(
    paths: Files,
    how: Reading | None = None,
    expected: Sequence[str] = (),
    categories: Sequence[str] = (),
    runs: bool = False,
    header: Sequence[str] = (),
    source: str | None = None,
) -> Table:
    """Read files and take the steps. If the rows are `runs`, those without a number are left out.

    Each condition applies as soon as the table has all the columns that it names. The `expected`
    names are inputs or outputs, while those in `header` only help to find the row of names.
    """
    how = how or Reading()
    waiting = {text: parse_condition(text) for text in how.keep}
    names = [name for text in (*how.split, *how.pivot, *how.run) for name in parts(text)]
    names += [one.column for either in waiting.values() for both in either for one in both]
    table = read_files(paths, how, [*expected, *names, *header], categories, source)
    steps: list[Callable[[Table], Table]] = []
    steps += [partial(_split, name=name) for text in how.split for name in parts(text)]
    steps += [partial(_pivot, pairs=[parts(text) for text in how.pivot])] * bool(how.pivot)
    steps += [partial(numbered, how=how, claimed=expected)] * runs
    for path in how.join:
        other = read_files(Path(path), Reading(how.decimal, how.encoding), table.names, categories)
        steps.append(partial(_join, other=other))
    for step in [*steps, refuse_strays]:
        for text, either in list(waiting.items()):
            known = all(table.find(one.column) is not None for both in either for one in both)
            if known or step is refuse_strays:
                table = _keep(table, text, waiting.pop(text))
        table = step(table)
    return table


def _keep(table: Table, text: str, either: list[list[Comparison]]) -> Table:
    met = np.any([np.all([_meets(table, one) for one in both], 0) for both in either], 0)
    if not met.any():
        name = either[0][0].column
        raise InputError(
            f"No row of {table.source} meets {text!r}; {name!r} holds "
            f"{listed(table.words(table.index(name))[0])}. Correct --keep."
        )
    return table.only(met, f"not meeting {text!r}")


def _meets(table: Table, one: Comparison) -> np.ndarray:
    """Numbers are compared as numbers, and other text as it is written, in any letter case."""
    j, number = table.index(one.column), to_numbers(pa.array([one.value]), Mark(".", True))[0]
    if "," in one.value and np.isfinite(to_numbers(pa.array([one.value]), Mark(",", True))[0]):
        raise InputError(f"--keep has the number {one.value}. Write it with a point and no comma.")
    if not np.isfinite(number) and (one.operator in _ORDERS or not table.is_text(j)):
        if one.operator in _ORDERS or np.isinf(number):
            raise InputError(f"--keep compares {one.column!r} with {one.value!r}; give a number.")
        return np.isnan(table.numbers(j)) == (one.operator == "==")
    if one.operator in _ORDERS:
        return _ORDERS[one.operator](table.take([j], gaps=True)[:, 0], number)
    if np.isfinite(number):
        return (table.numbers(j) == number) == (one.operator == "==")
    texts, index = table.words(j)
    spelling = clean if clean(one.value) in texts else key
    equal = [spelling(text) == spelling(one.value) for text in texts]
    empty = not one.value or (not any(equal) and bool(MISSING.fullmatch(one.value)))
    return np.array([*equal, empty])[index] == (one.operator == "==")


def _split(table: Table, name: str) -> Table:
    """Make a column of each name in cells such as `a=1, b=2`."""
    j = table.index(name)
    texts, index = table.words(j)
    records = []
    for position, text in enumerate(texts):
        pairs = [
            PACKED.fullmatch(one) for one in re.split(r"[,;\s]+(?=\$?[^\W\d][\w.]*\s*=)", text)
        ]
        records.append({pair[1]: pair[2] for pair in pairs if pair})
        if len(records[-1]) < len(pairs):
            raise InputError(
                f"{table.place(int((index == position).argmax()), j)}: {text[:60]!r} is not of the "
                "form a=1, b=2, with each name once. Correct it, or check --split."
            )
    new = {}
    for own in dict.fromkeys(own for record in records for own in record):
        cells = tidy(pa.array([record.get(own) for record in records], pa.string()))
        new[own] = column_of([cells.take(pa.array(index, mask=index < 0))], table.mark)
    return table.with_columns(new, [j])


def _pivot(table: Table, pairs: list[list[str]]) -> Table:
    """Make a column of each name in rows of names and values, and merge the rows that agree.

    A column that only describes the name, as a unit or a module does, is dropped.
    """
    keys = [[table.index(name) for name in pair[:-1]] for pair in pairs]
    values = [table.index(pair[-1]) for pair in pairs]
    named = table.frame[[own[-1] for own in keys]].notna().any(axis=1).to_numpy()
    if not named.any():
        raise InputError(f"{table.source} has no name under {pairs[0][-2]!r}. Check --pivot.")
    table = table.only(named, "without a name to pivot")
    naming = [j for own in keys for j in own]
    count = table.groups(naming).max()
    rest = [j for j, name in enumerate(table.names) if name and j not in naming + values]
    rest = [
        j for j in rest if table.groups([*naming, j]).max() > count or not table.groups([j]).any()
    ]
    ids = table.groups(rest)
    first = ~pd.Series(ids).duplicated().to_numpy()
    check_size(table.source, int(first.sum()), int(count) + 1 + len(rest))
    new, origins, labels = {}, dict(table.origins), table.frame.index
    for own, j in zip(keys, values, strict=True):
        words = [np.array([*texts, ""], object)[index] for texts, index in map(table.words, own)]
        for texts, rows in pd.DataFrame(words).T.groupby(list(range(len(own))), sort=False):
            if not texts[-1]:
                continue
            name, at = ".".join(filter(None, texts)), rows.index.to_numpy()
            if name in new or (again := pd.Series(ids[at]).duplicated()).any():
                raise InputError(
                    f"{table.place(at[0 if name in new else again.argmax()])}: {name!r} has a "
                    "second value for one run, so --pivot cannot place it. Add a column that "
                    "numbers the runs, or leave such rows out with --keep."
                )
            source = np.full(first.sum(), -1)
            source[ids[at]] = at
            new[name] = table.frame[j].array.take(source, allow_fill=True)
            origins[name] = pd.Series(labels[at], labels[first][ids[at]])
    table = replace(table.only(first, "merged into their run's row by the pivot"), origins=origins)
    return table.with_columns(new, set(range(len(table.names))) - set(rest))


def _join(table: Table, other: Table) -> Table:
    """Add the columns of the one row of `other` that agrees in all the columns that both have."""
    named = [(k, name) for k, name in enumerate(other.names) if name]
    shared = {k: j for k, name in named if (j := table.find(name)) is not None}
    if not shared:
        raise InputError(
            f"{other.source} shares no column with {table.source}, so --join cannot match their "
            "rows. Give the column that numbers the runs the same name in both."
        )
    by = listed([other.names[k] for k in shared])
    ours: dict[int, np.ndarray] = {}
    theirs: dict[int, np.ndarray] = {}
    for k, j in shared.items():
        text = table.is_text(j) or other.is_text(k)
        for keys, own, column in ((ours, table, j), (theirs, other, k)):
            texts, index = own.words(column) if text else ([], own.numbers(column))
            keys[k] = np.array([*texts, ""], object)[index] if text else index
    known = pd.MultiIndex.from_frame(pd.DataFrame(theirs))
    if (again := known.duplicated()).any():
        teller = telling_column(other, other.groups(list(shared)), shared)
        raise InputError(
            f"{other.place(int(again.argmax()))} repeats an earlier row's {by}"
            + ("" if teller is None else f", and differs in {other.names[teller]!r}")
            + ". A table for --join needs one row for each."
        )
    at = known.get_indexer(pd.MultiIndex.from_frame(pd.DataFrame(ours)))
    if (at < 0).any():
        raise InputError(
            f"{table.place(int(at.argmin()))}: no row of {other.source} has the same {by}; that "
            f"holds for {(at < 0).sum():,} rows. Add them there, or leave them out with --keep."
        )
    if len(idle := np.setdiff1d(np.arange(len(other)), at)):
        warn(
            f"{len(idle):,} of {len(other):,} rows of parameters have no run in {table.source}, "
            f"first {other.place(idle[0])}. If those runs failed, the others may mislead."
        )
    new = {
        name: other.frame[other.index(name)].array.take(at) for k, name in named if k not in shared
    }
    origin = pd.Series(other.frame.index[at] + PER_FILE * len(table.files), table.frame.index)
    origins = {**table.origins, **dict.fromkeys(new, origin)}
    mark = table.mark if table.mark == other.mark else Mark(None)
    joined = replace(table, files=table.files + other.files, origins=origins, mark=mark)
    return joined.with_columns(new)
