"""What every file format is reduced to, and the limits on its size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qfgp._base.errors import InputError

MAX_BYTES = 4 * 10**9
MAX_CELLS = 200_000_000
MAX_COLUMNS = 200_000
MAX_WORKBOOK_CELLS = 20_000_000  # a worksheet is held whole, at 32 bytes a cell or more


@dataclass(frozen=True)
class Block:
    """Some rows: their numbers in the file, and one array per column, null where empty."""

    rows: np.ndarray
    columns: Sequence[pa.Array]


@dataclass(frozen=True)
class Sheet:
    """A table not yet converted to numbers.

    Attributes:
        source: How messages name it.
        names: One per column, "" where there is none.
        blocks: The rows under the header.
        usual_mark: The decimal mark that files of this kind have, unless they show another.
        empty: How messages describe a cell without a value.
        assumed: Whether the code page was assumed.
    """

    source: str
    names: list[str]
    blocks: Iterator[Block]
    usual_mark: str = "."
    empty: str = "is empty"
    assumed: bool = False


def check_size(source: str, rows: int, columns: int, limit: int | None = None) -> None:
    """Refuse a table that is past the limits."""
    limit = limit or MAX_CELLS
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. "
            "Write one row per run."
        )
    if rows * columns > limit:
        raise InputError(
            f"{source} has {rows:,} rows of {columns:,} columns; the limit for this kind of file "
            f"is {limit:,} cells. Delete any stray cell far from the table, or keep only the rows "
            "and columns needed, in CSV or Parquet."
        )


def block_of(
    source: str,
    rows: Iterable[tuple[int, list[str]]],
    header: list[str],
    width: int,
    spaced: bool = False,
) -> Block:
    """Gather numbered rows of text, without comments and repeats of the header.

    Short rows end in empty cells, unless they are `spaced`, and so cannot show which they lack.
    """
    numbers, kept = [], []
    for number, cells in rows:
        if cells == header or is_remark(cells):
            continue
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells, but the table has {width} columns. "
                "Give every column a name, and put quotes round cells that hold the separator "
                "(a decimal comma, for instance)."
            )
        if spaced and len(cells) < width:
            raise InputError(
                f"{source}, row {number}: {len(cells)} cells under {width} column names. Spaces "
                "cannot show which cell is missing: write NA there, put quotes round a name that "
                "holds a space, or separate the cells with commas."
            )
        numbers.append(number)
        kept.append([cell or None for cell in cells[:width]] + [None] * (width - len(cells)))
    columns = [pa.array(column, pa.string()) for column in zip(*kept, strict=True)]
    return Block(np.array(numbers, dtype=np.int64), columns)


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row is empty, a comment, a code fence or the end-of-file mark of DOS."""
    if not cells:
        return True
    return cells[0].startswith(("# ", "```", "\x1a")) and not any(cells[1:])
