"""What a table's columns mean: inputs, draws, and bookkeeping that is neither."""

import csv
import fnmatch
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from qfgp._errors import InputError, warn
from qfgp._tables.header import key
from qfgp._tables.table import Table

_COUNTED = "run|rep|repl|replicate|replication|repeat|trial|sim|simulation|draw|sample|case|job|row"
_BOOKKEEPING = re.compile(
    rf"({_COUNTED}|iter|iteration)( ?(id|no|nr|num|number|index|idx|#))?|id|idx|index|no|nr|#|n°"
    r"|(.* |rng|random)?seed( .*)?|.* id|rng|random state"
)
_NOTES = re.compile(r"(remark|note|comment|description|label|date|timestamp|host)s?")
PICK = " If this column is not an input, name those that are with --inputs."
SAMPLE = 50_000  # rows from which a column's meaning is told


def stem(name: str) -> str | None:
    """What precedes the number in npv7, npv_7, npv[7] or 7; None for other names."""
    match = re.fullmatch(r"(.*?)[ _.#(\[-]*\d+[)\]]?", key(name))
    return match[1] if match else None


def output_columns(table: Table, output: str) -> list[int]:
    """The column `output`, or those numbered after it, matching its wildcards, or first:last."""
    if (found := table.find(output)) is not None:
        return [found]
    wanted = key(output)
    columns = [
        j
        for j, name in enumerate(table.names)
        if name and (stem(name) == wanted or fnmatch.fnmatchcase(key(name), wanted))
    ]
    if not columns and output.count(":") == 1:
        first, last = sorted(table.index(name) for name in output.split(":"))
        columns = list(range(first, last + 1))
    return columns or [table.index(output)]


def parts(output: str) -> list[str]:
    """The names in a list with commas."""
    cells = next(csv.reader([" ".join(output.split())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def spellings(outputs: Sequence[str]) -> list[str]:
    """The column names that these may stand for."""
    return list(dict.fromkeys(name for one in outputs for name in (one, *parts(one))))


def named_outputs(table: Table, outputs: Sequence[str]) -> dict[str, list[int]]:
    """Each output's columns, by its name. Text that names no column may list several."""
    found: dict[str, list[int]] = {}
    for output in (one for text in outputs for one in _listed(table, text)):
        columns = output_columns(table, output)
        name = table.names[columns[0]] if len(columns) == 1 else output.split(":")[0].strip("*?_ ")
        name = name or "output"
        if columns in found.values():
            continue
        for other, own in found.items():
            if other == name or set(own) & set(columns):
                raise InputError(
                    f"The outputs {other!r} and {output!r} share a name or a column. "
                    "Give each its own."
                )
        found[name] = columns
    return found


def _listed(table: Table, text: str) -> list[str]:
    if "," not in text or table.find(text) is not None:
        return [text]
    with suppress(InputError):
        output_columns(table, text)
        return [text]
    return parts(text) or [text]


def take_draws(
    table: Table, columns: list[int], gaps: bool = False, hint: str = ""
) -> np.ndarray | list[np.ndarray]:
    """One draw for each row, or a vector of them. With `gaps`, lost ones are NaN."""
    values = table.take(columns, ragged=len(columns) > 1, gaps=gaps, hint=hint)
    if len(columns) == 1:
        return values[:, 0]
    filled = ~np.isnan(values)
    filled[:, 0] = True
    counts = len(columns) - filled[:, ::-1].argmax(axis=1)
    if counts.min() < len(columns):
        warn(
            f"{table.source}: {(counts < len(columns)).sum()} rows end early. The shortest, row "
            f"{table.rows[counts.argmin()]}, has {counts.min()} of {len(columns)} draws."
        )
    return [row[:count] for row, count in zip(values, counts, strict=True)]


def words_of(name: str) -> str:
    """RunId, run_id and [run id] alike as "run id"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\s_.\[\]%-]+", " ", key(words)).strip()


def is_bookkeeping(name: str) -> bool:
    """Whether a name is that of a run number or a seed."""
    return bool(_BOOKKEEPING.fullmatch(words_of(name)))


def is_notes(table: Table, column: int) -> bool:
    """Whether a column holds remarks."""
    named = _NOTES.fullmatch(key(table.names[column]))
    return bool(named and np.isnan(table.values[:, column]).all())


def input_columns(table: Table, outputs: list[int], declared: Collection[int]) -> list[int]:
    """Every other column, but for those that number or seed the runs."""
    taken = {*outputs, table.step}
    columns = [j for j in range(len(table.names)) if j not in taken]
    columns = [j for j in columns if table.names[j] or not table.is_blank(j)]
    if not any(table.names):
        raise InputError(f"{table.source} has no row of column names. Add one above the numbers.")
    if "[step]" in table.names:  # NetLogo writes the inputs before it, and the outputs after
        columns = [j for j in columns if j < table.names.index("[step]") or j in declared]
    inputs = []
    for j in columns:
        if j in declared:
            inputs.append(j)
            continue
        name, values = table.names[j], table.values[:SAMPLE, j]
        whole = j in table.faults or bool((values == values.round()).all())
        if not name and not (whole and j in (columns[0], columns[-1]) and _is_index(values)):
            nameless = f"{table.source}: column {j + 1} has no name"
            if not whole or j != columns[0]:
                raise InputError(f"{nameless}. Give it one.{PICK}")
            warn(f"{nameless}, and was left out as an index. If it is an input, give it one.")
        if name and is_bookkeeping(name) and not whole:
            raise maybe_counter(table, j)
        if name and is_bookkeeping(name):
            warn(
                f"{table.source}: column {name!r} looks like a run number or a seed, and was "
                "left out. If it is an input, name all the inputs with --inputs."
            )
        elif is_notes(table, j):
            warn(f"{table.source}: column {name!r} holds no numbers, and was left out.")
        elif name and _one_word(table, j):
            warn(f"{table.source}: column {name!r} holds one word throughout, and was left out.")
        elif name:
            inputs.append(table.index(name))
    if not inputs:
        raise InputError(
            f"{table.source} has no column left for the inputs. Add them, or name them with "
            "--inputs."
        )
    return inputs


def _one_word(table: Table, column: int) -> bool:
    words = table.words.get(column)
    return words is not None and len(table.rows) > 1 and not words.index.any()


def _is_index(values: np.ndarray) -> bool:
    """Row labels: text, or whole numbers that differ or start again (as in joined frames)."""
    if np.isnan(values).all() or len(np.unique(values)) == len(values):
        return True
    return bool(((np.diff(values) == 1) | (values[1:] == values[0])).all())


def maybe_counter(table: Table, column: int) -> InputError:
    """The error for a column that may only tell the runs apart."""
    return InputError(
        f"{table.source}: column {table.names[column]!r} may be a run number or a seed. Name the "
        "inputs with --inputs, and include it only if it is one."
    )
