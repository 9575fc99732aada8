"""Tables of runs, and tables of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfgp._errors import InputError, check_choice, warn
from qfgp._spaces.inputs import Input
from qfgp._tables.categories import Points, take_known, take_new
from qfgp._tables.columns import (
    PICK,
    input_columns,
    named_outputs,
    spellings,
    take_draws,
)
from qfgp._tables.roles import check_counters, check_outputs
from qfgp._tables.sheet import Format
from qfgp._tables.steps import one_row_per_run
from qfgp._tables.table import Table, read_table

Inputs = Sequence[str] | Sequence[Input] | None  # to be found, named, or known with their kinds


@dataclass(frozen=True)
class Runs:
    """Simulator runs. Each output's draws are `(n,)`, or a vector for each of the n points."""

    points: Points
    outputs: dict[str, np.ndarray | list[np.ndarray]]
    unused: tuple[str, ...] = ()  # the other columns' names

    @property
    def names(self) -> tuple[str, ...]:
        return self.points.names

    @property
    def X(self) -> np.ndarray:
        return self.points.X

    @property
    def draws(self) -> np.ndarray | list[np.ndarray]:
        """Those of the first output."""
        return next(iter(self.outputs.values()))


def read_runs(
    path: Path,
    output: str | Sequence[str],
    inputs: Inputs = None,
    form: Format | None = None,
    *,
    categories: Sequence[str] = (),
    lossy: bool = False,
    rows: str | None = None,
) -> Runs:
    """Read one row per run, or one row per input with its draws in columns.

    A draw is NaN where one of several outputs has an empty cell or, if `lossy`, any is missing.
    Where a run has several rows, `rows` says to take its "last", or "all".
    """
    if rows is not None:
        check_choice("rows", rows, ("last", "all"))
    asked = [output] if isinstance(output, str) else output
    table = _read(path, form, spellings(asked), inputs, categories, lossy)
    columns = named_outputs(table, asked)
    gaps, taken = lossy or len(columns) > 1, [j for own in columns.values() for j in own]
    named = None if inputs is None else [table.index(name) for name in _names(inputs)]
    table = one_row_per_run(table, named, taken, rows)
    outputs = {
        name: take_draws(table, own, gaps, _lost(table, own, gaps)) for name, own in columns.items()
    }
    points = _points(table, inputs, categories, taken, len(taken) == len(columns))
    for name, draws in outputs.items() if gaps and not lossy else ():
        holes = (
            np.isnan(draws)
            if isinstance(draws, np.ndarray)
            else [np.isnan(row).any() for row in draws]
        )
        if len(empty := table.rows[holes]):
            warn(
                f"{table.source}: {name!r} is empty in {len(empty):,} of {len(table.rows):,} rows, "
                f"first in row {empty[0]}. Those draws count as lost."
            )
    used = {*taken, *map(table.index, points.names)}
    return Runs(points, outputs, tuple(k for j, k in enumerate(table.names) if k and j not in used))


def _lost(table: Table, columns: list[int], gaps: bool) -> str:
    """What to add to an error about these columns, if some of their draws are missing."""
    count = int(table.marked[columns].sum())
    if not gaps and not count and not table.faults.keys() & columns:
        count = int(np.isnan(table.values[:, columns]).sum())
    if not count:
        return ""
    return (
        f" {count:,} of {len(table.rows) * len(columns):,} runs have no value, as failed ones do. "
        "To leave them out, give --skip-missing."
    )


def read_points(
    path: Path, inputs: Inputs = None, form: Format | None = None, *, categories: Sequence[str] = ()
) -> Points:
    """Read these inputs in that order, or every column that is an input."""
    return _points(_read(path, form, [], inputs, categories), inputs, categories, [], False)


def _names(inputs: Inputs) -> list[str]:
    return [one if isinstance(one, str) else one.name for one in inputs or ()]


def _read(
    path: Path,
    form: Format | None,
    outputs: Sequence[str],
    inputs: Inputs,
    categories: Sequence[str],
    gaps: bool = False,
) -> Table:
    known = [one.name for one in inputs or () if isinstance(one, Input) and one.labels]
    expected = [*outputs, *_names(inputs), *categories]
    return read_table(path, form, expected, [*known, *categories], gaps)


def _points(
    table: Table, inputs: Inputs, categories: Sequence[str], outputs: list[int], single: bool
) -> Points:
    """The inputs beside these columns of draws, which hold a `single` run in each row or not."""
    declared, names = {table.index(name): name for name in categories}, _names(inputs)
    if inputs is None:
        columns = input_columns(table, outputs, declared)
    else:
        columns = [table.index(name) for name in names]
    for name, j in zip(names, columns, strict=False):
        if j in outputs or (outputs and columns.count(j) > 1):
            raise InputError(f"{name!r} is named twice among the inputs and the output.")
    for j in declared.keys() - columns:
        raise InputError(f"--categories names {declared[j]!r}, which is not among the inputs.")
    if known := [one for one in inputs or () if isinstance(one, Input)]:
        return Points(tuple(names), take_known(table, columns, known))
    points = take_new(table, columns, declared, PICK if inputs is None else "")
    if inputs is None:
        check_counters(table, columns, points, single)
    if inputs is None and outputs:
        check_outputs(table, columns, points, outputs)
    return points._replace(names=tuple(names)) if names and not outputs else points
