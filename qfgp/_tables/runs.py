"""What a table's columns mean: inputs, draws, and bookkeeping that is neither."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfgp._errors import InputError, warn
from qfgp._tables.header import key, listed
from qfgp._tables.sheet import Format
from qfgp._tables.table import Table, read_table

_COUNTED = "run|rep|repl|replicate|replication|repeat|trial|sim|simulation|draw|sample|case|job|row"
_BOOKKEEPING = re.compile(
    rf"({_COUNTED}|iter|iteration)( ?(id|no|nr|num|number|index|idx|#))?|id|idx|index|no|nr|#|n°"
    r"|(.* |rng|random)?seed( .*)?|.* id|rng|random state"
)
_NOTES = re.compile(r"(remark|note|comment|description|label|date|timestamp|host)s?")
_PICK = " If this column is not an input, name those that are with --inputs."
_SAMPLE = 50_000  # rows examined for a column that only numbers the runs


@dataclass(frozen=True)
class Runs:
    """Simulator runs: `X` is `(n, d)`; `draws` is `(n,)`, or a vector for each row of `X`."""

    names: tuple[str, ...]
    output: str
    X: np.ndarray
    draws: np.ndarray | list[np.ndarray]


def read_runs(
    path: Path, output: str, inputs: Sequence[str] | None = None, form: Format | None = None
) -> Runs:
    """Read one row per run, or one row per input with its draws in columns."""
    table = read_table(path, form, [output, *(inputs or ())])
    outputs = _output_columns(table, output)
    draws = _draws(table, outputs)
    if inputs is None:
        columns = _input_columns(table, outputs)
    else:
        columns = [table.index(name) for name in inputs]
        for name, j in zip(inputs, columns, strict=True):
            if j in outputs or columns.count(j) > 1:
                raise InputError(f"{name!r} is named twice among the inputs and the output.")
    X = table.take(columns, hint=_PICK if inputs is None else "")
    name = table.names[outputs[0]] if len(outputs) == 1 else output.split(":")[0].strip("*?_ ")
    return Runs(tuple(table.names[j] for j in columns), name or "output", X, draws)


def read_points(
    path: Path, names: Sequence[str] | None = None, form: Format | None = None
) -> tuple[tuple[str, ...], np.ndarray]:
    """Read the named inputs in that order, or every column that is an input."""
    table = read_table(path, form, names or ())
    if names is not None:
        return tuple(names), table.take([table.index(name) for name in names])
    columns = _input_columns(table, [])
    return tuple(table.names[j] for j in columns), table.take(columns, hint=_PICK)


def read_results(
    path: Path,
    inputs: Sequence[str],
    trial: int | None = None,
    output: str | None = None,
    form: Format | None = None,
) -> dict[int, tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Read draws by trial, each with the distinct values that its rows give for the `inputs`.

    The trial comes from a column "trial", or is `trial` for a file without one. Without `output`,
    the draws are in the column, or the numbered columns, that `qfgp ask` did not write.
    """
    table = read_table(path, form, ["trial", *([output] if output else []), *inputs])
    numbered = table.find("trial")
    if numbered is None and trial is None:
        raise InputError(
            f"{table.source} has no column 'trial'. Add one, or name the trial with --trial."
        )
    given = {name: j for name in inputs if (j := table.find(name)) is not None}
    outputs = _output_columns(table, output) if output else _other_columns(table, given)
    draws = _draws(table, outputs)
    ids = np.full(len(table.rows), trial) if numbered is None else table.take([numbered])[:, 0]
    if numbered is not None and (odd := np.flatnonzero((ids != ids.round()) | (ids < 0))).size:
        place = table.place(int(table.rows[odd[0]]), numbered)
        raise InputError(f"{place}: {ids[odd[0]]:g} is not the number of a trial.")
    if trial is not None and trial not in ids:
        raise InputError(f"{table.source} has no row for trial {trial}. Check --trial.")
    X = table.take(list(given.values()))
    order = np.argsort(ids, kind="stable")
    results = {}
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        if trial is None or ids[rows[0]] == trial:
            own = np.concatenate([draws[i] for i in rows]) if len(outputs) > 1 else draws[rows]
            stated = {name: np.unique(X[rows, j]) for j, name in enumerate(given)}
            results[int(ids[rows[0]])] = (own, stated)
    return results


def _stem(name: str) -> str | None:
    """What precedes the number in npv7, npv_7, npv[7] or 7; None for other names."""
    match = re.fullmatch(r"(.*?)[ _.#(\[-]*\d+[)\]]?", key(name))
    return match[1] if match else None


def _output_columns(table: Table, output: str) -> list[int]:
    """The column `output`, or those numbered after it, matching its wildcards, or first:last."""
    if (found := table.find(output)) is not None:
        return [found]
    wanted = key(output)
    columns = [
        j
        for j, name in enumerate(table.names)
        if name and (_stem(name) == wanted or fnmatch.fnmatchcase(key(name), wanted))
    ]
    if not columns and output.count(":") == 1:
        first, last = sorted(table.index(name) for name in output.split(":"))
        columns = list(range(first, last + 1))
    return columns or [table.index(output)]


def _other_columns(table: Table, inputs: dict[str, int]) -> list[int]:
    filled = [j for j in range(len(table.names)) if table.names[j] or not table.is_blank(j)]
    if not any(table.names):
        if len(filled) > 1 and len(table.rows) > 1:
            raise InputError(
                f"{table.source} has several rows and columns, but no column names. Put the "
                "draws in one column, under a name."
            )
        return filled
    named = [j for j in filled if table.names[j] and j not in inputs.values()]
    named = [j for j in named if not _is_notes(table, j)]
    rest = [j for j in named if key(table.names[j]) != "n" and not _is_bookkeeping(table.names[j])]
    rest = rest or [j for j in named if key(table.names[j]) in ("draw", "sample")]
    stems = {_stem(table.names[j]) for j in rest}
    if len(rest) == 1 or (len(stems) == 1 and None not in stems):
        return rest
    raise InputError(
        f"{table.source} has the columns {listed([name for name in table.names if name])}. "
        "Name the one that holds the draws with --output."
    )


def _draws(table: Table, columns: list[int]) -> np.ndarray | list[np.ndarray]:
    if len(columns) == 1:
        return table.take(columns)[:, 0]
    values = table.take(columns, ragged=True)
    counts = (~np.isnan(values)).sum(axis=1)
    if counts.min() < len(columns):
        warn(
            f"{table.source}: {(counts < len(columns)).sum()} rows end early. The shortest, row "
            f"{table.rows[counts.argmin()]}, has {counts.min()} of {len(columns)} draws."
        )
    return [row[:count] for row, count in zip(values, counts, strict=True)]


def _is_bookkeeping(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(_BOOKKEEPING.fullmatch(re.sub(r"[\s_.-]+", " ", key(words)).strip()))


def _is_notes(table: Table, column: int) -> bool:
    named = _NOTES.fullmatch(key(table.names[column]))
    return bool(named and np.isnan(table.values[:, column]).all())


def _input_columns(table: Table, outputs: list[int]) -> list[int]:
    """Every other column, but for those that number or seed the runs."""
    taken = set(outputs)
    columns = [j for j in range(len(table.names)) if j not in taken]
    columns = [j for j in columns if table.names[j] or not table.is_blank(j)]
    if not any(table.names):
        raise InputError(f"{table.source} has no row of column names. Add one above the numbers.")
    inputs = []
    for j in columns:
        name, values = table.names[j], table.values[:_SAMPLE, j]
        whole = j in table.faults or bool((values == values.round()).all())
        if not name and not (whole and j in (columns[0], columns[-1]) and _is_index(values)):
            nameless = f"{table.source}: column {j + 1} has no name"
            if not whole or j != columns[0]:
                raise InputError(f"{nameless}. Give it one.{_PICK}")
            warn(f"{nameless}, and was left out as an index. If it is an input, give it one.")
        if name and _is_bookkeeping(name) and not whole:
            raise _doubt(table, j)
        if name and _is_bookkeeping(name):
            warn(
                f"{table.source}: column {name!r} looks like a run number or a seed, and was "
                "left out. If it is an input, name all the inputs with --inputs."
            )
        elif _is_notes(table, j):
            warn(f"{table.source}: column {name!r} holds no numbers, and was left out.")
        elif name:
            inputs.append(table.index(name))
    if not inputs:
        raise InputError(
            f"{table.source} has no column left for the inputs. Add them, or name them with "
            "--inputs."
        )
    _check_counters(table, inputs, one_run_per_row=len(outputs) == 1)
    return inputs


def _is_index(values: np.ndarray) -> bool:
    """Row labels: text, or whole numbers that differ or start again (as in joined frames)."""
    if np.isnan(values).all() or len(np.unique(values)) == len(values):
        return True
    return bool(((np.diff(values) == 1) | (values[1:] == values[0])).all())


def _check_counters(table: Table, inputs: list[int], one_run_per_row: bool) -> None:
    """Stop at a column whose values, whatever its name, do nothing but tell the rows apart."""
    X = table.values[:_SAMPLE, inputs]
    n = len(X)
    if len(inputs) < 2 or n < 4 or np.isnan(X).any() or len(np.unique(X, axis=0)) < n:
        return
    for position, j in reversed(list(enumerate(inputs[:50]))):
        values = np.unique(X[:, position])
        whole = bool((values == values.round()).all())
        counts = whole and bool((np.diff(values) == 1).all())
        if counts and len(values) == n and (np.diff(X[:, position]) == 1).all():
            raise _doubt(table, j)
        if whole and len(values) == n and n >= 10 and np.median(np.abs(values)) > 10**8:
            raise _doubt(table, j)
        if not one_run_per_row or len(np.unique(np.delete(X, position, 1), axis=0)) > n / 2:
            continue
        if whole and (len(values) == n or (counts and values[0] in (0, 1))):
            raise _doubt(table, j)
        if len(values) == n:
            warn(
                f"{table.source}: column {table.names[j]!r} differs in every row while the other "
                f"inputs repeat, as an output would. It was taken for an input.{_PICK}"
            )


def _doubt(table: Table, column: int) -> InputError:
    return InputError(
        f"{table.source}: column {table.names[column]!r} may be a run number or a seed. Name the "
        "inputs with --inputs, and include it only if it is one."
    )
