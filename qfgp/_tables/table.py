"""Read any table into numbers, and look its columns up by name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfgp._errors import InputError, suggestion
from qfgp._tables.delimited import open_delimited
from qfgp._tables.formats import kind_of, opened
from qfgp._tables.header import key, listed
from qfgp._tables.numbers import Converter, Fault
from qfgp._tables.parquet import open_parquet
from qfgp._tables.rows import Strays
from qfgp._tables.sheet import Format, Sheet, check_size
from qfgp._tables.text import unreadable
from qfgp._tables.words import Collector, Words
from qfgp._tables.workbook import open_workbook


@dataclass(frozen=True)
class Table:
    """A file's cells as `(rows, columns)` numbers. A bad cell counts once its column is taken."""

    source: str
    names: list[str]
    values: np.ndarray
    rows: np.ndarray  # each row's number in the file
    faults: dict[int, Fault]
    marked: np.ndarray  # each column's number of cells with NA or its like
    empty: str
    words: dict[int, Words]  # the text of the columns that may be categories
    assumed: bool  # whether the code page was
    step: int | None = None  # the column of steps, if only each run's last is left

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

    def is_blank(self, column: int) -> bool:
        """Whether a column has nothing under its name."""
        return column not in self.faults and bool(np.isnan(self.values[:, column]).all())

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
        faulty = [(self.faults[j].row, j) for j in columns if j in self.faults and j not in coded]
        if faulty:
            row, j = min(faulty)
            raise InputError(f"{self.place(row, j)}: {self.faults[j].cause}{hint}")
        values = self.values.take(list(columns), axis=1)
        for j, codes in coded.items():
            values[:, columns.index(j)] = codes
        if gaps:
            return values
        holes = np.isnan(values)
        if ragged:
            holes[:, 1:-1] &= ~holes[:, 2:]
            holes[:, -1] &= len(columns) == 1
        if holes.any():
            i, j = divmod(int(holes.argmax()), len(columns))
            raise InputError(
                f"{self.place(int(self.rows[i]), columns[j])}: the cell {self.empty}. "
                f"Fill it in, or delete the row.{hint}"
            )
        return values

    def place(self, row: int, column: int) -> str:
        """How a message names a cell."""
        name = self.names[column]
        return f"{self.source}, row {row}, column {repr(name) if name else column + 1}"


def read_table(
    path: Path,
    form: Format | None = None,
    expected: Sequence[str] = (),
    categories: Sequence[str] = (),
    gaps: bool = False,
) -> Table:
    """Read CSV, TSV, a spreadsheet or Parquet, told apart by content; "-" is standard input.

    The `expected` column names help to find the header, the sheet and the code page. The text
    of the `categories` is kept whatever it is. With `gaps`, NA and its like count as empty.
    """
    form = form or Format()
    source = "standard input" if str(path) == "-" else str(path)
    try:
        with opened(path, source) as file:
            if (kind := kind_of(file, source)) == "parquet":
                sheet = open_parquet(source, file)
            elif kind == "workbook":
                sheet = open_workbook(source, file, form, expected)
            else:
                sheet = open_delimited(source, file, form, expected)
            return _gather(sheet, form, set(map(key, categories)), gaps)
    except OSError as error:
        raise unreadable(source, error) from error


def _gather(sheet: Sheet, form: Format, categories: Collection[str], gaps: bool) -> Table:
    width = len(sheet.names)
    converter = Converter(width, sheet.usual_mark, form.mark, gaps)
    words = Collector(j for j, name in enumerate(sheet.names) if key(name) in categories)
    values, rows = np.empty((0, width)), np.empty(0, dtype=np.uint32)
    strays = Strays(sheet.source, words.wanted)
    for block in sheet.blocks:
        if not len(block.rows):
            continue
        numbers, used = converter.convert(block)
        start, end = len(rows), len(rows) + int(used.sum())
        check_size(sheet.source, end, width)
        # Growing in place holds one copy of the numbers, where joining blocks would hold two.
        values.resize((end, width), refcheck=False)
        rows.resize(end, refcheck=False)
        values[start:], rows[start:] = numbers[used], block.rows[used]
        if not start:
            words.choose(block, numbers, converter.faults)
        words.add(block, used)
        strays.add(block, used, converter.faults)
    if not len(rows):
        raise InputError(f"{sheet.source} has no rows of numbers under its column names.")
    strays.refuse(values, rows)
    empty = sheet.empty + ", or marked as missing" * gaps
    faults, texts = converter.faults, words.columns()
    found = values, rows, faults, converter.marked, empty, texts
    return Table(sheet.source, sheet.names, *found, sheet.assumed)
