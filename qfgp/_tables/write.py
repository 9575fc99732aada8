"""Write CSV, xlsx and Parquet, in which a spreadsheet finds nothing to run."""

import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, BinaryIO, TextIO

from qfgp._base.errors import InputError

MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 1_048_576, 16_384  # These are the limits of the xlsx format.
_BATCH = 100_000  # So many rows are held as Python objects at a time.
_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_AFTER_SEMICOLON = f';(?=[ "]*[{re.escape("".join(_FORMULA))}])'


def write_csv(file: TextIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write numbers so that they read back exactly, and text so that it stays text."""
    file.write(_line(names))
    file.writelines(map(_line, rows))


def write_workbook(file: BinaryIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write one worksheet, whose text is stored as text even if it looks like a formula."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    rows = list(islice(rows, MAX_SHEET_ROWS))
    if len(rows) == MAX_SHEET_ROWS or len(names) > MAX_SHEET_COLUMNS:
        raise InputError(
            f"A worksheet holds at most {MAX_SHEET_ROWS:,} rows and {MAX_SHEET_COLUMNS:,} columns, "
            "and this table has more. Give --out a name that ends in .parquet or .csv."
        )
    book = Workbook(write_only=True)
    page = book.create_sheet("qfgp")

    def stored(value: Any) -> Any:
        if value is None or (isinstance(value, int | float) and not math.isinf(value)):
            return value if value == value else None
        cell = WriteOnlyCell(page, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        cell.data_type = "s"
        return cell

    try:
        for row in [names, *rows]:
            page.append([stored(value) for value in row])
    except OSError:  # A sheet that is left open prints the same fault again when it is collected.
        with suppress(OSError):
            page.close()
        raise
    book.save(whole := io.BytesIO())
    file.write(whole.getbuffer())


def write_parquet(file: BinaryIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write each column with its own type. One that mixes types, as categories may, is text."""
    import pyarrow as pa
    import pyarrow.parquet

    def stored(values: Sequence[object]) -> Any:
        kinds = set(map(type, values)) - {type(None)}
        if kinds != {bool} and not all(kind is int or issubclass(kind, float) for kind in kinds):
            values = [None if one is None else str(one) for one in values]
        return pa.array(values, from_pandas=True)

    rows, columns = iter(rows), [[pa.nulls(0)] for _ in names]
    while batch := list(islice(rows, _BATCH)):
        for pieces, values in zip(columns, zip(*batch, strict=True), strict=True):
            pieces.append(stored(values))
    for pieces in columns:
        kinds = {piece.type for piece in pieces} - {pa.null()} or {pa.float64()}
        mixed = pa.float64() if kinds == {pa.int64(), pa.float64()} else pa.string()
        kind = kinds.pop() if len(kinds) == 1 else mixed
        pieces[:] = [piece.cast(kind) for piece in pieces]
    pyarrow.parquet.write_table(pa.table(list(map(pa.chunked_array, columns)), list(names)), file)


def unmarked(text: str) -> str:
    """Text without the apostrophes that `write_csv` adds."""
    text = re.sub(";'" + _AFTER_SEMICOLON[1:], ";", text)
    return text[1:] if text[:1] == "'" and text[1:].startswith(_FORMULA) else text


def _line(cells: Sequence[object]) -> str:
    return ",".join(map(_cell, cells)) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    value = str(value) if isinstance(value, tuple) else value
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = " ".join(value.split())
    if text.startswith(_FORMULA):
        text = "'" + text
    # A spreadsheet set to split at semicolons starts a cell after each, even inside quotes.
    text = re.sub(_AFTER_SEMICOLON, ";'", text)
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text
