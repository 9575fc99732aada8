"""The rule that every row is accounted for.

Where a column numbers the runs, a row without a number is not a run, and each run of an input
occurs exactly once, unless its rows are the steps of a series, or the user says how they
become one.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from qfgp._base.errors import InputError, warn
from qfgp._tables.columns import (
    AGENT,
    is_bookkeeping,
    is_constant,
    is_whole,
    step_columns,
    words_of,
)
from qfgp._tables.header import MISSING, key, listed
from qfgp._tables.options import Reading, parts
from qfgp._tables.repeats import repeated, telling_column
from qfgp._tables.series import gathered
from qfgp._tables.table import Table

_RUN = re.compile(
    r"(run|sim|simulation|rep|repl|replicate|replication|repeat|repetition)"
    r"( ?(id|no|nr|num|number|index|idx|#))?|eval id"
)
_BESIDE_RUN = re.compile(r".*seed.*|rng|random state|(trial|job|case|draw|sample)\b.*")
_SUMMARY = (
    r"((grand |sub)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|var(iance)?"
    r"|sd|se|st(d|andard)?[ ._]*(dev(iation)?|err(or)?)|std|\d\d?%)[.:]?"
)
_CLOSING = 12  # A summary may stand under any column in so many rows at a table's end.


class Grouping(NamedTuple):
    """Which rows form a run. Each output is a series along `step`, until `one_row_per_run`."""

    labels: list[int]  # the columns that number or seed the runs
    runs: np.ndarray  # each row's run, counted from 0
    step: int | None


def run_columns(table: Table, how: Reading, used: Collection[int]) -> tuple[list[int], list[int]]:
    """The columns that number the runs, and those that label a run or a whole call, as a seed."""
    if how.run:
        return [table.index(name) for text in how.run for name in parts(text)], []
    taken = set(used)
    names = {j: words_of(name) for j, name in enumerate(table.names) if j not in taken}
    labels = [j for j in names if is_bookkeeping(table.names[j]) and not AGENT.fullmatch(names[j])]
    labels = [j for j in labels if is_whole(table, j) and not table.is_blank(j)]
    labels = [j for j in labels if key(table.names[j]) != key(how.step or "")]
    if numbers := [j for j in labels if _RUN.fullmatch(names[j]) and not is_constant(table, j)]:
        return numbers, [j for j in labels if _BESIDE_RUN.fullmatch(names[j])]
    return [], labels + [j for j in names if table.names[j] == table.file_column]


def numbered(table: Table, how: Reading, claimed: Sequence[str]) -> Table:
    """The rows that have a run's number. The `claimed` names are inputs or outputs."""
    if how.rows == "all":
        return table
    if how.run and how.join:  # A column of the joined table has a number for every row.
        own = [name for text in how.run for name in parts(text) if table.find(name) is not None]
        numbers = [table.index(name) for name in own]
    else:
        keys = set(map(key, claimed))
        used = {j for j, name in enumerate(table.names) if key(name) in keys}
        numbers = run_columns(table, how, used)[0]
    for j in numbers:
        absent = table.frame[j].isna().to_numpy() | _holds(
            table, j, f"{MISSING.pattern}|{_SUMMARY}"
        )
        if absent.all():
            raise InputError(
                f"{table.source} has no run number in {table.names[j]!r}. Check --run."
            )
        if absent.any():
            warn(
                f"{absent.sum():,} of {len(table):,} rows have no number in {table.names[j]!r}, "
                f"and were left out as no runs, first {table.place(int(absent.argmax()))}."
            )
        table = table.only(~absent, f"without a number in {table.names[j]!r}")
    return table


def refuse_strays(table: Table) -> Table:
    """Refuse a row whose first filled cell calls it a summary or comments it out.

    Such words are categories or labels if many rows, all through the table, have them.
    """
    count, leading = len(table), np.ones(len(table), bool)
    for j in range(len(table.names)):
        if table.is_text(j) and key(table.names[j]) not in table.verbatim:
            commented = _holds(table, j, "(#|%|//|!).*") & (j == 0)
            commented &= ~_holds(table, j, f"{MISSING.pattern}|#[a-z/0]+[!?]")
            for hits, share, what in (
                (_holds(table, j, _SUMMARY) & leading, 0.05, "marks a summary"),
                (commented, 0.5, "begins a row commented out"),
            ):
                if not (found := int(hits.sum())):
                    continue
                closing = hits[-found:].all() and found <= min(_CLOSING, count / 3 + 1)
                if closing or (j == 0 and (found <= share * count or not table.is_wordy(0))):
                    cell, name = table.frame[j].iloc[i := int(hits.argmax())], table.names[j]
                    raise InputError(
                        f"{table.place(i)}: {cell[:40]!r} {what}, not a run. Delete such rows, or "
                        + f"leave them out with --keep '{name} != {cell[:40]}', or " * bool(name)
                        + "if it is a category, name its column with --categories."
                    )
        if not (leading := leading & table.frame[j].isna().to_numpy()).any():
            break
    return table


def _holds(table: Table, j: int, pattern: str) -> np.ndarray:
    if not table.is_text(j):
        return np.zeros(len(table), bool)
    found = pc.match_substring_regex(table.cells(j), f"^({pattern})$", ignore_case=True)
    return found.fill_null(False).to_numpy()


def group_rows(
    table: Table, how: Reading, inputs: Sequence[int], outputs: Sequence[int], named: bool
) -> Grouping:
    """Find each row's run, by its labels and its `inputs`, which were `named` or only presumed."""
    used = {*outputs, *(inputs if named else ())}
    numbers, others = run_columns(table, how, used)
    labels = numbers + others
    # Unless the user names the inputs or asks to reduce, a column such as `year` is an input.
    steps = [table.index(how.step)] if how.step else step_columns(table, named or how.reduces)
    steps = [j for j in steps if j not in used]
    if not named:
        inputs = [
            j for j in inputs if j not in steps and not AGENT.fullmatch(words_of(table.names[j]))
        ]
    if numbers and steps and not named and how.rows in (None, "series"):
        inputs = _constant_in_runs(table, inputs, numbers, steps[0])
    if not labels and not how.reduces:
        return Grouping([], np.arange(len(table)), None)
    runs = table.groups(list(dict.fromkeys([*labels, *inputs])))
    series = [j for j in steps if _starts(table, j, runs, 0.5) or how.step]
    step = next((j for j in series if _varies(table, j, runs)), None)
    if step is None and series and how.rows in ("last", "series"):
        step = series[0]
    # An output among the presumed inputs would cut runs into pieces, which start anywhere.
    cut = how.reduces and not named and labels and runs.max() > table.groups(labels).max()
    if cut and not any(_starts(table, j, runs, 1) for j in steps):
        raise InputError(
            f"{table.source}: rows with the same {listed([table.names[j] for j in labels])} differ "
            "in other columns, which may be inputs or outputs. Name the inputs with --inputs, so "
            "that the rows of each run can be told."
        )
    return Grouping(labels, runs, step)


def _constant_in_runs(
    table: Table, inputs: Sequence[int], numbers: list[int], step: int
) -> Sequence[int]:
    """The presumed inputs without further series, if a run's number and a step place every row."""
    runs = table.groups(numbers)
    if table.groups([*numbers, step]).max() + 1 < len(table) or not _starts(table, step, runs, 1):
        return inputs
    return [j for j in inputs if not _varies(table, j, runs)]


def one_row_per_run(
    table: Table,
    how: Reading,
    inputs: Sequence[int],
    outputs: Sequence[int],
    *,
    named: bool = True,
    counted: bool = False,
) -> tuple[Table, list[int]]:
    """Hold the table to the rule. Return it, and the columns that changed within a run.

    Where the caller has `counted` the runs that there must be, one label may serve a whole call.
    """
    if how.rows == "all":
        return table, []
    labels, runs, step = grouping = group_rows(table, how, inputs, outputs, named)
    if (
        how.reduces
        and not labels
        and not counted
        and not (how.rows == "series" and step is not None)
    ):
        raise InputError(
            f"{table.source} needs a column that numbers the runs for --rows {how.rows}. "
            "Name it with --run."
        )
    if how.gathers:
        return _gathered(table, how, grouping, outputs)
    if runs.max() + 1 == len(table):
        return table, [table.index(how.step)] if how.step else []
    if how.reduces:
        return _reduced(table, how, grouping, outputs)
    strict = bool(run_columns(table, how, {*outputs, *(inputs if named else ())})[0])
    if counted and not (strict and runs.max() > table.groups(inputs).max()):
        return table, []
    if step is not None:
        how = replace(how, rows="series")
        return _gathered(table, how, group_rows(table, how, inputs, outputs, named), outputs)
    if _is_crossed(table, teller := telling_column(table, runs, outputs), runs) or strict:
        raise repeated(table, runs, labels, teller, outputs)
    return table, []


def _within(table: Table, how: Reading, grouping: Grouping, outputs: Sequence[int]) -> list[int]:
    """The other columns that change within a run, of which the file may be none."""
    labels, runs, _ = grouping
    taken = set(outputs)
    within = [j for j in range(len(table.names)) if j not in taken and _varies(table, j, runs)]
    for j in (j for j in within if table.names[j] == table.file_column and not how.run):
        raise repeated(table, runs, labels, j, outputs)
    return within


def _gathered(
    table: Table, how: Reading, grouping: Grouping, outputs: Sequence[int]
) -> tuple[Table, list[int]]:
    within, step = _within(table, how, grouping, outputs), grouping.step
    if how.rows == "series" and step is None:
        raise InputError(
            f"{table.source} has no column of steps that its runs start alike in, such as 'step' "
            "or 'time'. Name it with --step. For a column for each step, name them all, as in "
            "--output 'beds*'."
        )
    return gathered(table, grouping.runs, step if how.rows == "series" else None, outputs), within


def _is_crossed(table: Table, j: int | None, runs: np.ndarray) -> bool:
    """Whether a column lists agents, or the same few names once under each label."""
    if j is None or AGENT.fullmatch(words_of(table.names[j])):
        return j is not None
    once = not pd.DataFrame({0: runs, 1: table.groups([j])}).duplicated().any()
    few = table.frame[j].nunique() == np.bincount(runs).max() < len(table)
    return once and few and table.is_text(j)


def _starts(table: Table, j: int, runs: np.ndarray, share: float) -> bool:
    """Whether all runs, or more than this share of them, begin at the same value of a column."""
    counts = pd.Series(table.numbers(j)).groupby(runs).min().value_counts(dropna=False)
    return len(counts) == 1 or counts.max() > share * counts.sum()


def _varies(table: Table, j: int, runs: np.ndarray) -> bool:
    return bool(table.frame[j].groupby(runs).nunique(dropna=False).max() > 1)


def _reduced(
    table: Table, how: Reading, grouping: Grouping, outputs: Sequence[int]
) -> tuple[Table, list[int]]:
    """Each run's last step, or its outputs' mean, sum or extreme, which a missing value spoils."""
    (_, runs, step), within = grouping, _within(table, how, grouping, outputs)
    if step is not None:
        _check_steps(table, how, grouping, outputs)
    if how.rows == "last":
        if step is None:
            raise InputError(
                f"{table.source} has no column of steps that its runs start alike in, such as "
                "'step' or 'time'. For --rows last, name the one that orders a run with --step."
            )
        kept = np.zeros(len(table), bool)
        kept[pd.Series(table.numbers(step)).groupby(runs).idxmax()] = True
        return table.only(kept, f"before their run's last {table.names[step]!r}"), within
    values = pd.DataFrame(table.take(outputs, gaps=True), columns=outputs)
    values = values.groupby(runs).agg(how.rows).mask(values.isna().groupby(runs).any())
    over = f" over {listed([table.names[j] for j in within])}" * bool(within)
    table = table.only(
        ~pd.Series(runs).duplicated().to_numpy(), f"merged into their run's {how.rows}{over}"
    )
    frame = pd.concat(
        [table.frame.drop(columns=outputs), values.set_axis(table.frame.index)], axis=1
    )
    return replace(table, frame=frame.sort_index(axis=1)), within


def _check_steps(table: Table, how: Reading, grouping: Grouping, outputs: Sequence[int]) -> None:
    """Refuse two runs under one label. They show as a step that comes twice.

    A log of events may have ties too, but its clock never goes back, and it has one start and end.
    """
    _, runs, step = grouping
    assert step is not None
    clock = pd.Series(table.take([step], gaps=how.rows != "last")[:, 0])
    by_run, moments = clock.groupby(runs), clock.groupby([runs, clock], dropna=False).ngroup()
    tied = moments.duplicated(keep=False)
    ends = (clock == by_run.transform("min")) | (clock == by_run.transform("max"))
    if not (tied & (ends | (by_run.diff() < 0))).any():
        return
    teller = telling_column(table, moments.to_numpy(), outputs)
    message = f"{table.place(int(moments.duplicated().argmax()))}: a run has several rows at one "
    message += f"{table.names[step]!r}, as for agents or for two runs with one number"
    message += "." if teller is None else f", and {table.names[teller]!r} tells them apart."
    if how.rows != "last":
        return warn(f"{message} All went into the {how.rows}; check --inputs and --run.")
    raise InputError(
        f"{message} Name every input with --inputs, and what numbers the runs with --run. For "
        "agents, take one step with --keep, and give --rows mean, --rows sum or --rows all."
    )
