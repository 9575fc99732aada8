"""The draws of trials, as `qfgp tell` is given them and as a `Command`'s program writes them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._draws.calls import UNNAMED, Draws
from qfgp._draws.paths import Values
from qfgp._spaces.inputs import Input
from qfgp._tables.categories import take_known
from qfgp._tables.columns import (
    Taken,
    in_columns,
    is_bookkeeping,
    is_notes,
    named_outputs,
    output_columns,
    spellings,
    stem,
    step_columns,
    take_draws,
    without_formulas,
)
from qfgp._tables.files import Files
from qfgp._tables.grouping import one_row_per_run, run_columns
from qfgp._tables.header import key, listed
from qfgp._tables.options import Reading
from qfgp._tables.series import across
from qfgp._tables.steps import read_table
from qfgp._tables.table import Table

_LOST = " To keep a trial that lost a few runs, set max_lost in [options]."
_WORDS = {"true": 1.0, "false": 0.0}
_INFINITE = re.compile(r"[-+]?inf(inity)?")
_ONLY = " To leave it out, name the outputs to store with --output."


class Told(NamedTuple):
    """A trial's draws, and the distinct values that its rows give for each input."""

    draws: Draws
    inputs: dict[str, np.ndarray]


def read_results(
    paths: Files,
    inputs: Sequence[Input],
    trial: int | None = None,
    outputs: Sequence[str] = (),
    how: Reading | None = None,
    *,
    needed: Sequence[str] = (),
    lossy: bool = False,
    every: bool = False,
) -> dict[int, Told]:
    """Read draws by trial, which a column "trial" gives, or is `trial` for a file without one.

    Args:
        outputs: The columns to read. By default, those that `qfgp ask` did not write.
        needed: The names of the goal's outputs. Without any, there is one unnamed output.
        lossy: Whether their draws may be missing. Those of further outputs always may.
        every: Whether all the table's outputs are wanted, under their names, though none is needed.
    """
    expected = ["trial", *spellings([*outputs, *needed]), *(one.name for one in inputs)]
    labelled = [one.name for one in inputs if one.labels]
    how = how or Reading()
    table = read_table(paths, how, expected, labelled, runs=True)
    _trials(table, trial)
    needed = without_formulas(table, needed)[0]
    given = {one: j for one in inputs if (j := table.find(one.name)) is not None}
    call = [j for j in (table.find("trial"), *given.values()) if j is not None]
    rest = _result_columns(table, [*given.values(), *_ordering(table, how)])
    if every and not needed and any(table.names):
        found = named_outputs(table, outputs) or _further(table, rest, set())
        needed = list(found)
    if needed:
        columns = _named(table, needed, outputs, rest, how.rows == "series")
    else:
        columns = {UNNAMED: output_columns(table, outputs[-1]) if outputs else _only(table, rest)}
    clocks = step_columns(table, True) if how.rows is None and needed and not outputs else []
    table, how = in_columns(table, how, columns)
    taken = [j for k, own in columns.items() for j in own if k in needed or j not in clocks]
    table, _ = one_row_per_run(table, how, call, taken, counted=True)
    if table.series:  # whose steps are no output, as they would be in a table of single rows
        columns = {name: own for name, own in columns.items() if own[0] in table.series}
    elif table.account.others:
        warn(str(table.account))
    ids, draws = _trials(table, trial), {}
    for name, own in columns.items():
        further = bool(needed) and name not in needed
        hint = (
            _ONLY
            if further
            else ""
            if any(np.isinf(table.numbers(j)).any() for j in own)
            else _LOST
        )
        draws[name] = take_draws(table, own, lossy or further, hint)
    X = take_known(table, list(given.values()), list(given))
    order = np.argsort(ids, kind="stable")
    results = {}
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        if trial is None or ids[rows[0]] == trial:
            stated = {one.name: np.unique(X[rows, j]) for j, one in enumerate(given)}
            results[int(ids[rows[0]])] = Told({k: _at(v, rows) for k, v in draws.items()}, stated)
    return results


def read_call(
    path: Path, source: str, how: Reading, outputs: Sequence[str], header: Sequence[str]
) -> Draws:
    """Read one call's `outputs`, or else every column that holds numbers, or true and false.

    A missing value is NaN. The caller judges those, any infinite draws, and the number of runs.
    """
    table = read_table(path, how, spellings(outputs), runs=True, header=header, source=source)
    if not (columns := named_outputs(table, outputs)):
        numbers, labels = run_columns(table, how, ()) if how.reduces else ([], [])
        placing = {*_ordering(table, how), *numbers, *labels}
        own = [name for j, name in enumerate(table.names) if name and j not in placing]
        columns = {name: [table.index(name)] for name in own}
    frame = table.frame.copy(deep=False)
    for name, j in [(name, j) for name, own in columns.items() for j in own if table.is_text(j)]:
        values, (texts, index) = table.numbers(j), table.words(j)
        special = [
            float(one) if _INFINITE.fullmatch(one) else _WORDS.get(one) for one in map(key, texts)
        ]
        known = np.array([*special, None], float)[index]
        if not (np.isinf(values) & np.isnan(known)).any():
            frame[j] = np.where(np.isinf(values), known, values)
        elif table.is_wordy(j) and np.isnan(known).all() and not outputs:
            warn(f"{source}: column {name!r} holds no numbers, and was left out.")
            del columns[name]
        else:
            table.take([j], gaps=True, coded={j: np.where(np.isnan(known), values, 0)})
    if not columns:
        raise InputError(f"{source} has no column of numbers under a name.")
    taken = [j for own in columns.values() for j in own]
    table, how = in_columns(table, how, columns)
    if not (outputs or how.reduces):  # Run numbers and steps are returned too, but keep their role.
        placing = {*run_columns(table, how, ())[0], *step_columns(table, True)}
        taken = [j for j in taken if j not in placing]
    table, _ = one_row_per_run(replace(table, frame=frame), how, [], taken, counted=True)
    if table.series:
        return {
            name: table.series[own[0]] for name, own in columns.items() if own[0] in table.series
        }
    return {
        name: across(table, own)
        if table.wide and len(own) > 1
        else table.frame[own].to_numpy(float, copy=True).ravel()
        for name, own in columns.items()
    }


def _at(draws: Taken, rows: np.ndarray) -> Values:
    return np.concatenate([draws[i] for i in rows]) if isinstance(draws, list) else draws[rows]


def _trials(table: Table, trial: int | None) -> np.ndarray:
    """Each row's trial."""
    numbered = table.find("trial")
    if numbered is None and trial is None:
        raise InputError(
            f"{table.source} has no column 'trial'. Add one, or name the trial with --trial."
        )
    ids = np.full(len(table), trial) if numbered is None else table.take([numbered])[:, 0]
    if numbered is not None and (odd := np.flatnonzero((ids != ids.round()) | (ids < 0))).size:
        place = table.place(int(odd[0]), numbered)
        raise InputError(f"{place}: {ids[odd[0]]:g} is not the number of a trial.")
    if trial is not None and trial not in ids:
        raise InputError(f"{table.source} has no row for trial {trial}. Check --trial.")
    return ids


def _ordering(table: Table, how: Reading) -> list[int]:
    """The columns that only place a row: its file, its named run, and the step that is reduced."""
    steps = [table.index(how.step)] if how.step else step_columns(table, True)[: how.reduces]
    files = [j for j, name in enumerate(table.names) if name == table.file_column]
    return [*steps, *files, *(run_columns(table, how, ())[0] if how.run else ())]


def _result_columns(table: Table, inputs: list[int]) -> list[int]:
    """The named columns that are neither remarks nor what `qfgp ask` wrote."""
    named = [j for j, name in enumerate(table.names) if name and j not in inputs]
    named = [j for j in named if not is_notes(table, j)]
    rest = [j for j in named if key(table.names[j]) != "n" and not is_bookkeeping(table.names[j])]
    return rest or [j for j in named if key(table.names[j]) in ("draw", "sample")]


def _only(table: Table, rest: list[int]) -> list[int]:
    """The columns of the one output."""
    if not any(table.names):
        filled = [j for j in range(len(table.names)) if not table.is_blank(j)]
        if len(filled) > 1 and len(table) > 1:
            raise InputError(
                f"{table.source} has several rows and columns, but no column names. Put the "
                "draws in one column, under a name."
            )
        return filled
    stems = {stem(table.names[j]) for j in rest}
    if len(rest) == 1 or (len(stems) == 1 and None not in stems):
        return rest
    raise InputError(
        f"{table.source} has the columns {listed([name for name in table.names if name])}. "
        "Name the one that holds the draws with --output."
    )


def _named(
    table: Table, needed: Sequence[str], outputs: Sequence[str], rest: list[int], series: bool
) -> dict[str, list[int]]:
    """The columns of the goal's outputs, then those of further ones."""
    if len(needed) == 1 and not any(table.names):
        return {needed[0]: _only(table, rest)}
    chosen, found = named_outputs(table, outputs), {}
    if len(needed) == len(chosen) == 1:
        with suppress(InputError):
            found[needed[0]] = output_columns(table, needed[0])
        if not found:
            return {needed[0]: next(iter(chosen.values()))}
    for name in needed:
        try:
            found[name] = output_columns(table, name)
        except InputError as error:
            raise InputError(
                f"{error} The study's goal is about {listed(needed)}. Give the draws those names, "
                "or correct of in the config file."
            ) from error
    taken = {j for own in found.values() for j in own}
    widths = set() if series else {len(own) for own in found.values()}
    if not outputs:
        chosen = _further(table, [j for j in rest if j not in taken], widths)
    return found | {name: own for name, own in chosen.items() if not taken.intersection(own)}


def _further(table: Table, columns: list[int], widths: set[int]) -> dict[str, list[int]]:
    """The other outputs that hold numbers, in as many columns as any of `widths` says."""
    groups: dict[str, list[int]] = {}
    for j in columns:
        name = table.names[j]
        if key(name).rstrip("_") != "n":
            short = stem(name) if widths != {1} else None
            groups.setdefault(name[: len(short)] if short else name, []).append(table.index(name))
    groups = {name: own for name, own in groups.items() if not all(map(table.is_blank, own))}
    for name, own in list(groups.items()):
        if not any(np.isfinite(table.numbers(j)).any() for j in own) or len(own) not in (
            widths or [len(own)]
        ):
            warn(f"{table.source}: {name!r} does not hold a number for each run, and was left out.")
            del groups[name]
    return groups
