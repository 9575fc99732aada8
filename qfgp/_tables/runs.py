"""Tables of runs, and tables of points."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._draws.given import series_of
from qfgp._draws.paths import Paths, present
from qfgp._spaces.inputs import Input
from qfgp._tables.categories import Points, take_known, take_new
from qfgp._tables.columns import (
    PICK,
    Taken,
    in_columns,
    input_columns,
    is_bookkeeping,
    named_inputs,
    named_outputs,
    presumed_inputs,
    spellings,
    take_draws,
    without_formulas,
)
from qfgp._tables.files import Files
from qfgp._tables.grouping import one_row_per_run, run_columns
from qfgp._tables.options import Reading
from qfgp._tables.repeats import refuse_records
from qfgp._tables.roles import check_counters, check_outputs
from qfgp._tables.steps import read_table
from qfgp._tables.table import Account, Table

Inputs = Sequence[str] | Sequence[Input] | None  # to be found, named, or known with their kinds


@dataclass(frozen=True)
class Runs:
    """Simulator runs. An output is `(n,)`, a vector for each of the n points, or a series."""

    points: Points
    outputs: dict[str, Taken]
    account: Account
    unused: tuple[str, ...] = ()  # the other columns' names
    derived: tuple[str, ...] = ()  # the formulas that were asked for, whose operands were read

    @property
    def names(self) -> tuple[str, ...]:
        return self.points.names

    @property
    def X(self) -> np.ndarray:
        return self.points.X

    @property
    def given(self) -> dict[str, Any]:
        """The outputs as `fit` takes them."""
        return {
            k: series_of(own) if isinstance(own, Paths) else own for k, own in self.outputs.items()
        }

    @property
    def draws(self) -> Any:
        """Those of the first output."""
        return next(iter(self.given.values()))


def read_runs(
    paths: Files,
    output: str | Sequence[str],
    inputs: Inputs = None,
    how: Reading | None = None,
    *,
    categories: Sequence[str] = (),
    lossy: bool = False,
) -> Runs:
    """Read one row per run, or one row per input with its draws in columns.

    A draw may be missing, and is then NaN, if there are several outputs or the runs are `lossy`.
    """
    how, asked = how or Reading(), [output] if isinstance(output, str) else output
    table = _read(paths, how, spellings(asked), inputs, categories)
    asked, derived = without_formulas(table, asked)
    table, how = in_columns(table, how, columns := named_outputs(table, asked))
    gaps, taken = lossy or len(columns) > 1, [j for own in columns.values() for j in own]
    numbers, labels = run_columns(table, how, taken)
    if how.rows is None:
        refuse_records(table, numbers + labels, taken[0])
    declared = [table.index(name) for name in categories]
    chosen = _chosen(table, inputs, taken, declared)
    if inputs is None:
        chosen = [j for j in chosen if not (how.run and j in numbers)]
        settings = [j for j in chosen if table.names[j] and not is_bookkeeping(table.names[j])]
        table, within = one_row_per_run(table, how, settings + declared, taken, named=False)
        chosen = [j for j in chosen if j not in within]
    else:
        table, _ = one_row_per_run(table, how, chosen, taken)
    outputs = {
        name: take_draws(table, own, gaps, "" if gaps else _lost(table, own))
        for name, own in columns.items()
    }
    outputs = {
        k: v.last() if isinstance(v, Paths) and v.maybe_numbers else v for k, v in outputs.items()
    }
    points = _points(
        table, inputs, chosen, declared, taken, len(taken) == len(columns) or table.wide
    )
    for name, draws in outputs.items() if gaps and not lossy else ():
        holes = (
            [np.isnan(row).any() for row in draws] if isinstance(draws, list) else ~present(draws)
        )
        if len(empty := np.flatnonzero(holes)):
            warn(
                f"{name!r} is missing in {len(empty):,} of {len(table):,} rows, first in "
                f"{table.place(empty[0])}. Those draws count as lost."
            )
    used = {*taken, *map(table.index, points.names)}
    unused = tuple(name for j, name in enumerate(table.names) if name and j not in used)
    return Runs(points, outputs, table.account, unused, tuple(derived))


def _lost(table: Table, columns: list[int]) -> str:
    """What to add to an error about these columns, if some of their draws are missing."""
    if not (count := sum(int(np.isnan(table.numbers(j)).sum()) for j in columns)):
        return ""
    return (
        f" {count:,} of {len(table) * len(columns):,} runs have no value, as failed ones do. "
        "To leave them out, give --skip-missing."
    )


def read_points(
    paths: Files,
    inputs: Inputs = None,
    how: Reading | None = None,
    *,
    categories: Sequence[str] = (),
) -> Points:
    """Read these inputs in that order, or every column that is an input."""
    table = _read(paths, how, [], inputs, categories)
    declared = [table.index(name) for name in categories]
    points = _points(table, inputs, _chosen(table, inputs, [], declared), declared, [], False)
    spelled = {
        table.names[j]: name for name in _names(inputs) if (j := table.find(name)) is not None
    }
    return points._replace(names=tuple(spelled.get(name, name) for name in points.names))


def _names(inputs: Inputs) -> list[str]:
    return [one if isinstance(one, str) else one.name for one in inputs or ()]


def _read(
    paths: Files,
    how: Reading | None,
    outputs: Sequence[str],
    inputs: Inputs,
    categories: Sequence[str],
) -> Table:
    known = [one.name for one in inputs or () if isinstance(one, Input) and one.labels]
    expected = [*outputs, *_names(inputs), *categories]
    return read_table(paths, how, expected, [*known, *categories], runs=bool(outputs))


def _chosen(table: Table, inputs: Inputs, outputs: list[int], declared: list[int]) -> list[int]:
    """The columns that were named as inputs, or else those that may be."""
    if inputs is None:
        return presumed_inputs(table, set(outputs), declared)
    for name in (one.name for one in inputs if isinstance(one, Input)):
        table.index(name)  # The name of a model's input is never a wildcard.
    return named_inputs(table, _names(inputs), set(outputs))


def _points(
    table: Table,
    inputs: Inputs,
    columns: list[int],
    declared: Collection[int],
    outputs: list[int],
    single: bool,
) -> Points:
    """The inputs beside these columns of draws, which hold a `single` run in each row or not."""
    if inputs is None:
        columns = input_columns(table, columns, declared, runs=bool(outputs))
    if not columns:
        raise InputError(
            f"{table.source} has no column left for the inputs. Name them with --inputs, or add "
            "a table of them with --join."
        )
    for name in (table.names[j] for j in declared if j not in columns):
        raise InputError(f"--categories names {name!r}, which is not among the inputs.")
    if known := [one for one in inputs or () if isinstance(one, Input)]:
        return Points(tuple(_names(known)), take_known(table, columns, known))
    points = take_new(table, columns, declared, PICK if inputs is None else "")
    if inputs is None:
        check_counters(table, columns, points, single)
    if inputs is None and outputs:
        check_outputs(table, columns, points, outputs)
    return points
