"""A table as a data frame, which knows where each cell is from and what became of each row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from qfgp._base.errors import InputError, suggestion
from qfgp._draws.paths import Paths
from qfgp._tables.header import clean, key, listed
from qfgp._tables.numbers import Mark, to_numbers, to_text, why_no_number
from qfgp._tables.write import unmarked

PER_FILE = 2**32  # A row's label is this times its file's position, plus its number in the file.
Column: TypeAlias = np.ndarray | pd.arrays.ArrowExtensionArray
_SLICE = 2**16  # So many cells are converted at a time, so that one odd cell slows only these.


class Account(NamedTuple):
    """The number of rows that were read, and of those that are no run, by what became of them."""

    read: int
    others: Mapping[str, int] = {}

    def plus(self, fate: str, count: int) -> "Account":
        """The account with so many more rows that met this fate."""
        total = self.others.get(fate, 0) + int(count)
        return Account(self.read, {**self.others, fate: total}) if total else self

    @property
    def used(self) -> int:
        return self.read - sum(self.others.values())

    def __str__(self) -> str:
        fates = "".join(f"\n  {count:,} {fate}" for fate, count in self.others.items())
        return f"Of {self.read:,} rows, {self.used:,} became runs{':' if fates else '.'}{fates}"


@dataclass(frozen=True)
class Table:
    """Columns of float64, where all cells are numbers or missing, and columns of text.

    The frame's columns are numbered, since names may be absent or alike. A cell that is no number
    is an error only once its column is taken.
    """

    source: str  # how messages name the whole table
    files: list[str]
    names: list[str]
    frame: pd.DataFrame
    account: Account
    mark: Mark
    verbatim: Collection[str]  # the keys of the columns that stay text, as they may be categories
    empty: str  # how messages describe a cell without a value
    assumed: bool  # whether the code page was assumed
    file_column: str | None = None  # the name of the added column that gives each row's file
    origins: Mapping[str, pd.Series] = field(default_factory=dict)  # the rows that cells moved from
    series: Mapping[int, Paths] = field(default_factory=dict)  # columns with a series in each row
    wide: bool = False  # whether an output's several columns are its steps, and not its draws

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str) -> int | None:
        """The column of that name, whatever its letter case and spaces, or None."""
        wanted = key(name)
        found = [j for j, own in enumerate(self.names) if own and key(own) == wanted]
        if len(found) > 1:
            found = [j for j in found if self.names[j] == name.strip()] or found
        if len(found) > 1:
            raise InputError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{name!r}. Rename or delete one."
            )
        return found[0] if found else None

    def index(self, name: str) -> int:
        """The column of that name, which must exist."""
        found = self.find(name)
        if found is not None:
            return found
        if not (known := [own for own in self.names if own]):
            raise InputError(
                f"{self.source} has no row of column names; expected one with {name!r}."
            )
        raise InputError(
            f"{self.source} has no column {name!r}; it has {listed(known)}."
            + suggestion(name, known)
        )

    def is_text(self, j: int) -> bool:
        return self.frame[j].dtype != float

    def is_blank(self, j: int) -> bool:
        """Whether a column has nothing under its name."""
        return bool(self.frame[j].isna().all())

    def is_wordy(self, j: int) -> bool:
        """Whether a column holds text, and no number at all."""
        return self.is_text(j) and not np.isfinite(self.numbers(j)).any()

    def cells(self, j: int) -> pa.ChunkedArray:
        """A column as text."""
        column = self.frame[j]
        cells = pa.array(column) if self.is_text(j) else to_text(column.to_numpy(), self.mark)
        return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])

    def numbers(self, j: int) -> np.ndarray:
        """A column as numbers: NaN for a missing value, and infinite for any other text."""
        if not self.is_text(j):
            return self.frame[j].to_numpy()
        cells = self.cells(j)
        slices = (cells[i : i + _SLICE].combine_chunks() for i in range(0, len(self), _SLICE))
        return np.concatenate([to_numbers(some, self.mark) for some in slices])

    def words(self, j: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's position among them, which is -1 if empty."""
        index, written = pd.factorize(pd.arrays.ArrowExtensionArray(self.cells(j)))
        merged, texts = pd.factorize(np.array([unmarked(clean(one)) for one in written], object))
        return list(texts), np.append(merged, -1)[index]

    def groups(self, columns: Sequence[int]) -> np.ndarray:
        """A number for each row, counted from 0, the same where rows agree in these columns."""
        if not columns:
            return np.zeros(len(self), np.int64)
        return self.frame.groupby(list(columns), sort=False, dropna=False).ngroup().to_numpy()

    def take(
        self,
        columns: Sequence[int],
        *,
        ragged: bool = False,
        gaps: bool = False,
        hint: str = "",
        coded: Mapping[int, np.ndarray] = {},
    ) -> np.ndarray:
        """The `(rows, len(columns))` numbers, with those of `coded` in place of a column's own.

        With `ragged`, rows may end early, in NaN; with `gaps`, any cell may be NaN.
        """
        values = np.empty((len(self), len(columns)))
        for position, j in enumerate(columns):
            values[:, position] = coded[j] if j in coded else self.numbers(j)
        if (bad := np.isinf(values)).any():
            i, position = divmod(int(bad.argmax()), len(columns))
            cause = why_no_number(str(self.frame[columns[position]].iloc[i]), self.mark)
            raise InputError(f"{self.place(i, columns[position])}: {cause}{hint}")
        holes = np.isnan(values)
        if ragged:
            holes[:, 1:-1] &= ~holes[:, 2:]
            holes[:, -1] &= len(columns) == 1
        if not gaps and holes.any():
            i, position = divmod(int(holes.argmax()), len(columns))
            moved = self.origins.get(name := self.names[columns[position]])
            if moved is not None and self.frame.index[i] not in moved.index:
                raise InputError(
                    f"{self.place(i)}: no row that agrees with this one in the other columns has "
                    f"the name {name!r}. Add one, or check the spelling in this run's rows.{hint}"
                )
            raise InputError(
                f"{self.place(i, columns[position])}: the cell {self.empty}, or marked as "
                f"missing. Fill it in, or delete the row.{hint}"
            )
        return values

    def place(self, i: int, j: int | None = None) -> str:
        """How a message names the `i`-th row, or its cell in column `j`."""
        label = self.frame.index[i]
        if j is not None and self.names[j] in self.origins:
            label = self.origins[self.names[j]].get(label, label)
        file, row = divmod(int(label), PER_FILE)
        column = "" if j is None else f", column {repr(self.names[j]) if self.names[j] else j + 1}"
        return f"{self.files[file]}, row {row}{column}"

    def only(self, kept: np.ndarray, fate: str) -> "Table":
        """The table with the `kept` rows. No row leaves in another way, so all are counted."""
        if kept.all():
            return self
        account = self.account.plus(fate, (~kept).sum())
        return replace(self, frame=self.frame[kept], account=account).settled()

    def with_columns(self, new: Mapping[str, Column], without: Collection[int] = ()) -> "Table":
        """The table with further columns, which stand in the place of those taken out."""
        columns = [(name, self.frame[j].array) for j, name in enumerate(self.names)]
        at = min(without, default=0)
        columns = [pair for j, pair in enumerate(columns) if j not in without]
        for name in {key(name) for name, _ in columns}.intersection(map(key, new)):
            raise InputError(f"{self.source} would have two columns {name!r}. Rename one.")
        columns[at:at] = new.items()
        frame = pd.DataFrame(
            dict(enumerate(own for _, own in columns)), self.frame.index, copy=False
        )
        return replace(self, names=[name for name, _ in columns], frame=frame).settled()

    def settled(self) -> "Table":
        """The table with float64 for each column of text that has come to hold only numbers."""
        frame = self.frame.copy(deep=False)
        for j in np.flatnonzero(frame.dtypes != "float64").tolist():
            head = to_numbers(self.cells(j)[:20].combine_chunks(), self.mark)
            if key(self.names[j]) in self.verbatim or np.isinf(head).any():
                continue
            if are_numbers(values := self.numbers(j)):
                frame[j] = values
        return replace(self, frame=frame)


def are_numbers(values: np.ndarray) -> bool:
    """Whether text may give way to these numbers. Marks alone, such as "none", may be words."""
    return not np.isinf(values).any() and not np.isnan(values).all()


def column_of(pieces: Sequence[np.ndarray | pa.Array], mark: Mark) -> Column:
    """Join pieces of a column. It is text if any of them is."""
    if all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.concatenate(pieces)
    texts = [to_text(one, mark) if isinstance(one, np.ndarray) else one for one in pieces]
    return pd.arrays.ArrowExtensionArray(
        pa.chunked_array([one.cast(pa.large_string()) for one in texts])
    )
