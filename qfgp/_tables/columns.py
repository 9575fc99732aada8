"""What a table's columns mean: inputs, draws, and bookkeeping that is neither."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._draws.calls import formula_of
from qfgp._draws.paths import Paths
from qfgp._tables.header import key
from qfgp._tables.options import Reading, formulas, parts
from qfgp._tables.series import across
from qfgp._tables.table import Table

_COUNTED = (
    "run|rep|repl|replicate|replication|repeat|repetition|trial|sim|simulation|draw|sample|case"
    "|job|row"
)
_BOOKKEEPING = re.compile(
    rf"({_COUNTED}|iter|iteration)( ?(id|no|nr|num|number|index|idx|#))?|id|idx|index|no|nr|#|n°"
    r"|(.* |rng|random)?seed( .*)?|.* id|rng|random state"
)
_NOTES = re.compile(r"(remark|note|comment|description|label|date|timestamp|host)s?")
_STEP = re.compile(r"(time ?)?steps?|ticks?")
_CLOCK = re.compile(r"t|time|(day|week|month|year|period|generation)s?")
_FORMULA = re.compile(r"[(\[<>=+/]| [-*] ")
AGENT = re.compile(r"agent( ?id)?|who|turtle")
PACKED = re.compile(r"\$?([^\W\d][\w.]*)\s*=\s*([^=]*)")  # one name and value, as in $a=1
PICK = " If this column is not an input, name those that are with --inputs."
SAMPLE = 50_000  # rows from which a column's meaning is told


def stem(name: str) -> str | None:
    """What precedes the number in npv7, npv_7, npv[7] or 7; None for other names."""
    match = re.fullmatch(r"(.*?)[ _.#(\[-]*\d+[)\]]?", key(name))
    return match[1] if match else None


def matching(table: Table, pattern: str) -> list[int]:
    """The columns that match wildcards. Brackets stand for themselves if any name has them so."""
    for form in (key(pattern).replace("[", "[[]"), key(pattern)):
        names = enumerate(table.names)
        if found := [j for j, name in names if name and fnmatch.fnmatchcase(key(name), form)]:
            return found
    return []


def output_columns(table: Table, output: str) -> list[int]:
    """The column `output`, or those numbered after it, matching its wildcards, or first:last."""
    if (found := table.find(output)) is not None:
        return [found]
    numbered = [j for j, name in enumerate(table.names) if name and stem(name) == key(output)]
    columns = sorted({*numbered, *matching(table, output)})
    if not columns and output.count(":") == 1:
        first, last = sorted(table.index(name) for name in output.split(":"))
        columns = list(range(first, last + 1))
    return columns or [table.index(output)]


def spellings(outputs: Sequence[str]) -> list[str]:
    """The column names that these may stand for."""
    operands = (re.findall(r"[^\W\d]\w*\b(?!\()", one) for one in outputs if _FORMULA.search(one))
    names = (name for one in outputs for name in (one, *parts(one)))
    return list(dict.fromkeys([*names, *chain.from_iterable(operands)]))


def without_formulas(table: Table, outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """The outputs with each formula replaced by the columns that it reads, and those formulas."""
    stems = (name[: len(own)] for name in table.names if (own := stem(name)))
    names, plain, derived = tuple(dict.fromkeys(filter(None, [*table.names, *stems]))), [], []
    for text in outputs:
        pieces = formulas(text) if not _has_columns(table, text) else []
        found = {
            one: None if _has_columns(table, one) else formula_of(one, names) for one in pieces
        }
        if not any(found.values()):
            plain.append(text)
            continue
        plain += [name for one, own in found.items() for name in (own.reads if own else [one])]
        derived += [one for one, own in found.items() if own]
    return list(dict.fromkeys(plain)), derived


def _has_columns(table: Table, output: str) -> bool:
    with suppress(InputError):
        return bool(output_columns(table, output))
    return False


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
    if "," not in text or table.find(text) is not None or _has_columns(table, text):
        return [text]
    return parts(text) or [text]


def in_columns(
    table: Table, how: Reading, columns: Mapping[str, list[int]]
) -> tuple[Table, Reading]:
    """Mark a table whose series have a column for each step, so that its rows stay as they are."""
    wide = [own for own in columns.values() if len(own) > 1]
    if wide and how.rows == "series":
        return replace(table, wide=True), replace(how, rows=None)
    return table, how


Taken = np.ndarray | list[np.ndarray] | Paths


def take_draws(table: Table, columns: list[int], gaps: bool = False, hint: str = "") -> Taken:
    """One draw for each row, a vector of them, or a series. With `gaps`, lost ones are NaN."""
    if len(columns) > 1 and table.series:
        raise InputError(
            f"{table.source} has a row for each step of a run, and several columns for the output "
            f"{table.names[columns[0]]!r}. Name each column as an output, or give --rows last."
        )
    if table.series or (table.wide and len(columns) > 1):
        found = table.series[columns[0]] if table.series else across(table, columns)
        if not gaps and found.lost.any():
            raise InputError(
                f"{table.place(int(found.lost.argmax()), columns[0])}: this run has no value at "
                f"any step. Fill it in, or delete its rows.{hint}"
            )
        return found
    values = table.take(columns, ragged=len(columns) > 1, gaps=gaps, hint=hint)
    if len(columns) == 1:
        return values[:, 0]
    filled = ~np.isnan(values)
    filled[:, 0] = True
    counts = len(columns) - filled[:, ::-1].argmax(axis=1)
    if counts.min() < len(columns):
        warn(
            f"{(counts < len(columns)).sum()} rows end early. The shortest, "
            f"{table.place(int(counts.argmin()))}, has {counts.min()} of {len(columns)} draws."
        )
    return [row[:count] for row, count in zip(values, counts, strict=True)]


def words_of(name: str) -> str:
    """RunId, run_id and [run id] alike as "run id"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\s_.\[\]%-]+", " ", key(words)).strip()


def is_bookkeeping(name: str) -> bool:
    """Whether a name is that of a run number or a seed."""
    return bool(_BOOKKEEPING.fullmatch(words_of(name)))


def is_notes(table: Table, j: int) -> bool:
    """Whether a column holds remarks."""
    return bool(_NOTES.fullmatch(key(table.names[j]))) and (table.is_blank(j) or table.is_wordy(j))


def is_whole(table: Table, j: int) -> bool:
    """Whether a column holds text or whole numbers, as labels are."""
    return table.is_text(j) or not (table.numbers(j)[:SAMPLE] % 1 > 0).any()


def is_constant(table: Table, j: int) -> bool:
    """Whether a column of several rows has one value throughout, of whatever type."""
    column = table.frame[j]
    return len(table) > 1 and all(own.nunique(dropna=False) == 1 for own in (column[:100], column))


def step_columns(table: Table, clocks: bool) -> list[int]:
    """The columns named as a run's steps are and then, with `clocks`, any named as a time."""
    names = {j: words_of(name) for j, name in enumerate(table.names)}
    steps = [j for j, name in names.items() if _STEP.fullmatch(name) and is_whole(table, j)]
    steps += [j for j, name in names.items() if clocks and _CLOCK.fullmatch(name)]
    return [j for j in steps if not table.is_text(j)]


def named_inputs(table: Table, names: Sequence[str], taken: Collection[int]) -> list[int]:
    """The columns of these names. Wildcards pass over `taken` ones, labels and constants."""
    exact = [table.find(name) for name in names]
    columns: list[int] = []
    for name, j in zip(names, exact, strict=True):
        if j is not None and taken and (j in columns or j in taken):
            raise InputError(f"{name!r} is named twice among the inputs and the output.")
        if j is not None or not (found := matching(table, name)):
            columns.append(table.index(name))
            continue
        passed = {*taken, *columns, *exact}
        found = [k for k in found if k not in passed and table.names[k] != table.file_column]
        found = [k for k in found if not is_bookkeeping(table.names[k])]
        columns += _without_constants(table, found, (), numbers=bool(taken))
    return columns


def presumed_inputs(table: Table, taken: Collection[int], declared: Collection[int]) -> list[int]:
    """The columns that may be inputs, where none were named."""
    if not any(table.names):
        raise InputError(f"{table.source} has no row of column names. Add one above the numbers.")
    # NetLogo writes the inputs before its [step], and the outputs after.
    end = table.names.index("[step]") if "[step]" in table.names else len(table.names)
    columns = [j for j in range(end) if j not in taken and table.names[j] != table.file_column]
    columns = [j for j in columns if table.names[j] or not table.is_blank(j)]
    return sorted({*columns, *(j for j in declared if j not in taken)})


def input_columns(
    table: Table, columns: Sequence[int], declared: Collection[int], runs: bool
) -> list[int]:
    """The presumed inputs without bookkeeping, remarks and constants.

    A constant number is left out only of `runs`; in a list of points, the simulator needs it.
    """
    inputs = []
    for j in columns:
        name, whole = table.names[j], is_whole(table, j)
        if j in declared:
            inputs.append(j)
        elif not name:
            nameless = f"{table.source}: column {j + 1} has no name"
            if whole and j in (columns[0], columns[-1]) and _is_index(table.numbers(j)[:SAMPLE]):
                continue
            if not whole or j != columns[0]:
                raise InputError(f"{nameless}. Give it one.{PICK}")
            warn(f"{nameless}, and was left out as an index. If it is an input, give it one.")
        elif is_bookkeeping(name):
            if not whole and not is_constant(table, j):
                raise maybe_counter(table, j)
            warn(
                f"{table.source}: column {name!r} looks like a run number or a seed, and was "
                "left out. If it is an input, name all the inputs with --inputs."
            )
        elif is_notes(table, j):
            warn(f"{table.source}: column {name!r} holds no numbers, and was left out.")
        else:
            inputs.append(table.index(name))
    return _without_constants(table, inputs, declared, runs)


def _without_constants(
    table: Table, columns: list[int], declared: Collection[int], numbers: bool
) -> list[int]:
    constant = [j for j in columns if j not in declared and is_constant(table, j)]
    if not numbers or constant == columns:  # Runs that are all at one input keep that input.
        constant = [j for j in constant if table.is_text(j)]
    for name in (table.names[j] for j in constant):
        warn(f"{table.source}: column {name!r} holds one value throughout, and was left out.")
    return [j for j in columns if j not in constant]


def _is_index(values: np.ndarray) -> bool:
    """Row labels: text, or whole numbers that differ or start again (as in joined frames)."""
    if not np.isfinite(values).any() or len(np.unique(values)) == len(values):
        return True
    return bool(((np.diff(values) == 1) | (values[1:] == values[0])).all())


def maybe_counter(table: Table, column: int) -> InputError:
    """The error for a column that may only tell the runs apart."""
    return InputError(
        f"{table.source}: column {table.names[column]!r} may be a run number or a seed. Name the "
        "inputs with --inputs, and include it only if it is one."
    )
