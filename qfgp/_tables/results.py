"""The draws of trials, as `qfgp tell` is given them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qfgp._draws import UNNAMED, Draws
from qfgp._errors import InputError, warn
from qfgp._spaces.inputs import Input
from qfgp._tables.categories import take_known
from qfgp._tables.columns import (
    is_bookkeeping,
    is_notes,
    named_outputs,
    output_columns,
    spellings,
    stem,
    take_draws,
)
from qfgp._tables.header import key, listed
from qfgp._tables.sheet import Format
from qfgp._tables.table import Table, read_table

_LOST = " To keep a trial that lost a few runs, set max_lost in [options]."
_ONLY = " To leave it out, name the outputs to store with --output."


class Told(NamedTuple):
    """A trial's draws, and the distinct values that its rows give for each input."""

    draws: Draws
    inputs: dict[str, np.ndarray]


def read_results(
    path: Path,
    inputs: Sequence[Input],
    trial: int | None = None,
    outputs: Sequence[str] = (),
    form: Format | None = None,
    *,
    needed: Sequence[str] = (),
    lossy: bool = False,
) -> dict[int, Told]:
    """Read draws by trial, which a column "trial" gives, or is `trial` for a file without one.

    Args:
        outputs: The columns to read. By default, those that `qfgp ask` did not write.
        needed: The names of the goal's outputs. Without any, there is one unnamed output.
        lossy: Whether their draws may be missing. Those of further outputs always may.
    """
    expected = ["trial", *spellings(outputs), *needed, *(one.name for one in inputs)]
    labelled = [one.name for one in inputs if one.labels]
    table = read_table(path, form, expected, labelled, gaps=lossy or bool(needed))
    ids = _trials(table, trial)
    given = {one: j for one in inputs if (j := table.find(one.name)) is not None}
    rest = _result_columns(table, list(given.values()))
    if needed:
        columns = _named(table, needed, outputs, rest)
    else:
        columns = {UNNAMED: output_columns(table, outputs[-1]) if outputs else _only(table, rest)}
    draws = {}
    for name, own in columns.items():
        further = bool(needed) and name not in needed
        hint = _ONLY if further else "" if table.faults.keys() & own else _LOST
        draws[name] = take_draws(table, own, lossy or further, hint)
    X = take_known(table, list(given.values()), list(given))
    order = np.argsort(ids, kind="stable")
    results = {}
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        if trial is None or ids[rows[0]] == trial:
            stated = {one.name: np.unique(X[rows, j]) for j, one in enumerate(given)}
            results[int(ids[rows[0]])] = Told({k: _at(v, rows) for k, v in draws.items()}, stated)
    return results


def _at(draws: np.ndarray | list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.concatenate([draws[i] for i in rows]) if isinstance(draws, list) else draws[rows]


def _trials(table: Table, trial: int | None) -> np.ndarray:
    """Each row's trial."""
    numbered = table.find("trial")
    if numbered is None and trial is None:
        raise InputError(
            f"{table.source} has no column 'trial'. Add one, or name the trial with --trial."
        )
    ids = np.full(len(table.rows), trial) if numbered is None else table.take([numbered])[:, 0]
    if numbered is not None and (odd := np.flatnonzero((ids != ids.round()) | (ids < 0))).size:
        place = table.place(int(table.rows[odd[0]]), numbered)
        raise InputError(f"{place}: {ids[odd[0]]:g} is not the number of a trial.")
    if trial is not None and trial not in ids:
        raise InputError(f"{table.source} has no row for trial {trial}. Check --trial.")
    return ids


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
        if len(filled) > 1 and len(table.rows) > 1:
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
    table: Table, needed: Sequence[str], outputs: Sequence[str], rest: list[int]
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
    widths = {len(own) for own in found.values()}
    if not outputs:
        chosen = _further(table, [j for j in rest if j not in taken], widths)
    return found | {name: own for name, own in chosen.items() if not taken.intersection(own)}


def _further(table: Table, columns: list[int], widths: set[int]) -> dict[str, list[int]]:
    """The other outputs that hold numbers, laid out as the goal's are."""
    groups: dict[str, list[int]] = {}
    for j in columns:
        name = table.names[j]
        if key(name).rstrip("_") != "n":
            short = stem(name) if widths != {1} else None
            groups.setdefault(name[: len(short)] if short else name, []).append(table.index(name))
    groups = {name: own for name, own in groups.items() if not all(map(table.is_blank, own))}
    for name, own in list(groups.items()):
        if np.isnan(table.values[:, own]).all() or len(own) not in widths:
            warn(f"{table.source}: {name!r} does not hold a number for each run, and was left out.")
            del groups[name]
    return groups
