"""Tables with several rows for each run: its steps, or its agents."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from qfgp._errors import InputError, warn
from qfgp._tables.columns import is_bookkeeping, words_of
from qfgp._tables.table import Table
from qfgp._tables.words import Words

_RUN = re.compile(r"(run|sim|simulation)( ?(id|no|nr|num|number))?|eval id")
_STEP = re.compile(r"(time ?)?steps?|ticks?")
_CLOCK = re.compile(r"t|time|(day|week|month|year|period|generation)s?")
_AGENT = re.compile(r"agent( ?id)?|who|turtle")


def one_row_per_run(
    table: Table, inputs: Sequence[int] | None, outputs: Sequence[int], rows: str | None
) -> Table:
    """The table, with each run's last step if `rows` is "last"; it must say if runs repeat.

    A run is told by its number or seed together with the `inputs`, if those were named.
    """
    used = {*outputs, *(inputs or ())}
    names = {j: words_of(name) for j, name in enumerate(table.names) if j not in used}
    agents = [j for j, name in names.items() if _AGENT.fullmatch(name)]
    # Unless the inputs were named, a clock is taken for one.
    steps = [j for j in _step_columns(table, inputs is not None or rows == "last") if j in names]
    labels = [j for j in names if is_bookkeeping(table.names[j]) and j not in agents]
    numbered = any(_RUN.fullmatch(names[j]) for j in labels)
    if rows == "all" or not (rows or numbered or (labels and steps + agents)):
        return table
    if inputs is None:
        end = min(*outputs, table.names.index("[step]") if "[step]" in table.names else outputs[0])
        inputs = [j for j in names if j < end and j not in steps + agents]
    known = [own for j in (*labels, *inputs) if (own := _cells(table, j)) is not None]
    if not labels or not known or (rows and not steps):
        raise InputError(
            f"{table.source} needs a column that numbers the runs, such as 'run', and one of their "
            "steps, such as 'step' or 'time', for --rows last. Name them so."
        )
    runs = _group_ids(known)
    count, lost = int(runs.max()) + 1, any(_cells(table, j) is None for j in labels)
    if count == len(runs) or lost:
        return table
    repeat = f"{table.source}: its runs repeat, as {len(runs):,} rows hold {count:,} runs"
    step = next((j for j in steps if _counts_up(table.values[:, j], runs)), None)
    if step is not None and rows == "last":
        last = np.full(count, -np.inf)
        np.maximum.at(last, runs, table.values[:, step])
        kept = table.values[:, step] == last[runs]
        if kept.sum() == count:
            return replace(_only(table, kept), step=step)
    elif step is not None:
        raise InputError(
            f"{repeat}, with a row for each {table.names[step]!r}. Give --rows last to take each "
            f"run's last row, or name {table.names[step]!r} among the --inputs."
        )
    if agents or rows:
        raise InputError(
            f"{repeat}, with several rows at one step, as for agents. Write one row per run, with "
            "a total or a mean; or give --rows all to take every row for a draw."
        )
    if len(outputs) == 1:
        warn(f"{repeat}. Each row was taken for a draw; say so with --rows all.")
    return table


def _step_columns(table: Table, clocks: bool) -> list[int]:
    """Those named as a run's steps are, and then any named as a time."""
    names = {j: words_of(name) for j, name in enumerate(table.names) if j not in table.faults}
    steps = [j for j, name in names.items() if _STEP.fullmatch(name) and _whole(table, j)]
    return steps + [j for j, name in names.items() if clocks and _CLOCK.fullmatch(name)]


def _whole(table: Table, j: int) -> bool:
    return bool((table.values[:, j] % 1 == 0).all())


def _cells(table: Table, j: int) -> np.ndarray | None:
    """Numbers that are equal where a column's cells are; None if its text was not kept."""
    if j in table.words:
        return table.words[j].index
    return None if j in table.faults else table.values[:, j]


def _counts_up(column: np.ndarray, runs: np.ndarray) -> bool:
    """Whether runs go through several values of a column, and most begin with the same one."""
    first = np.full(runs.max() + 1, np.inf)
    np.minimum.at(first, runs, column)
    shared = 2 * np.unique(first, return_counts=True)[1].max() > len(first)
    return bool(shared and (column > first[runs]).any())


def _only(table: Table, kept: np.ndarray) -> Table:
    words = {j: Words(own.texts, own.index[kept]) for j, own in table.words.items()}
    return replace(table, values=table.values[kept], rows=table.rows[kept], words=words)


def _group_ids(columns: Sequence[np.ndarray]) -> np.ndarray:
    """(n,) a number for each row, the same for rows that agree in all these columns."""
    ids = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pa.array(column).dictionary_encode()
        ids = ids * len(codes.dictionary) + codes.indices.to_numpy()
        ids = pa.array(ids).dictionary_encode().indices.to_numpy().astype(np.int64)
    return ids
