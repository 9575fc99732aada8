"""A table of what was observed: a column for each output, and a row for each step or repeat."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qfgp._base.errors import InputError
from qfgp._tables.files import Files
from qfgp._tables.options import Reading
from qfgp._tables.series import clock_of
from qfgp._tables.steps import read_table
from qfgp._tables.table import Account


class Seen(NamedTuple):
    """Each output's values (c, T), with NaN for an empty cell. Without `steps`, c is 1."""

    values: dict[str, np.ndarray]
    steps: np.ndarray | None
    account: Account


def read_observed(
    paths: Files, outputs: Sequence[str], step: str | None, run: str | None, how: Reading
) -> Seen:
    """The column `step` has each row's step, and `run` tells several observed series apart."""
    labels = [name for name in (step, run) if name]
    how = replace(how, step=None, run=())
    table = read_table(paths, how, [*outputs, *labels], [], runs=False)
    columns = table.take([table.index(name) for name in outputs], gaps=True).T
    if step is None:
        return Seen(dict(zip(outputs, columns[:, None], strict=True)), None, table.account)
    steps, places = np.unique(clock_of(table, table.index(step)), return_inverse=True)
    series = table.groups([table.index(run)] if run else [])
    if (again := pd.Series(series * len(steps) + places).duplicated()).any():
        raise InputError(
            f"{table.place(int(again.argmax()))}: an earlier row has the same {step!r}. Keep one "
            "row for each step, or name the column that tells the observed series apart with --run."
        )
    values = np.full((len(outputs), series.max() + 1, len(steps)), np.nan)
    values[:, series, places] = columns
    return Seen(dict(zip(outputs, values, strict=True)), steps, table.account)
