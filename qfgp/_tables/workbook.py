"""Spreadsheets, read with calamine."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, BinaryIO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum

from qfgp._base.errors import InputError, suggestion
from qfgp._tables import sheet
from qfgp._tables.header import HEAD_ROWS, Layout, find_layout, key, listed, named_row, split_head
from qfgp._tables.options import Reading
from qfgp._tables.sheet import Block, Sheet, block_of, check_size

# A cell that holds something; one that is only coloured takes no room.
_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>\s*<[^/]""")
_MAX_UNPACKED = 10**9
_Found = tuple[int, Layout, list[list[str]], Iterator[list[str]]]


def open_workbook(source: str, file: BinaryIO, how: Reading, expected: Sequence[str]) -> Sheet:
    """Open the named worksheet, or the only one that holds the table."""
    try:
        _check_extent(source, file)
        book = CalamineWorkbook.from_filelike(file)
        titles = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if how.sheet is not None:
            if not (named := [title for title in titles if key(title) == key(how.sheet)]):
                raise InputError(
                    f"{source} has no sheet {how.sheet!r}; it has {listed(titles)}."
                    + suggestion(how.sheet, titles)
                )
            titles = named
        found: dict[str, _Found] = {}
        wordy: dict[str, _Found] = {}  # sheets without numbers
        for title in titles:
            rows = _rows(book.get_sheet_by_name(title, load_merged_cells=False))
            head = list(islice(rows, HEAD_ROWS))
            numeric = find_layout(head, expected)
            if layout := numeric or named_row(head, expected):
                names = [] if layout.header is None else head[layout.header]
                matches = len(set(map(key, expected)).intersection(map(key, names)))
                (found if numeric else wordy)[title] = (matches, layout, head, rows)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} cannot be opened as a spreadsheet ({error}). If it is an archive, unpack "
            "it; if it has a password or is damaged, save it again as xlsx or CSV."
        ) from error
    if not (found := found or wordy):
        raise InputError(f"{source} has no rows of numbers, in {listed(titles)}.")
    most = max(entry[0] for entry in found.values())
    best = [title for title, entry in found.items() if entry[0] == most]
    if len(best) > 1:
        raise InputError(f"{source} has tables in {listed(best)}. Choose one with --sheet.")
    _, layout, head, rows = found[best[0]]
    source = f"{source}, sheet {best[0]!r}"
    names, start = split_head(source, head, layout, range(1, len(head) + 1))
    header = [] if layout.header is None else head[layout.header]
    blocks = _blocks(source, enumerate(chain(head[start:], rows), start + 1), header, len(names))
    empty = "is empty, or holds an error or a formula that was never calculated"
    return Sheet(source, names, blocks, empty=empty)


def _check_extent(source: str, file: BinaryIO) -> None:
    """Refuse a sheet whose cells span too much, before calamine makes room for all of it."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED:
                raise InputError(
                    f"{source} unpacks to over {_MAX_UNPACKED:,} bytes, the limit for a "
                    "spreadsheet. Save the table as CSV or Parquet."
                )
            for name in archive.namelist():
                if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                    with archive.open(name) as part:
                        _check_span(source, part)
    file.seek(0)


def _check_span(source: str, part: IO[bytes]) -> None:
    """The extent that a sheet states may be missing or too wide, so go through its cells."""
    rows, width, tail = 0, 0, b""
    while chunk := part.read(2**20):
        cells, tail = _FILLED.findall(tail + chunk), chunk[-1000:]
        rows = max(rows, 0, *(int(row) for row in {row for _, row in cells}))
        for letters in {letters for letters, _ in cells}:
            width = max(width, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
        check_size(source, rows, width, sheet.MAX_WORKBOOK_CELLS)


def _rows(worksheet: CalamineSheet) -> Iterator[list[str]]:
    """Every row from the sheet's first, with the columns from its first."""
    if worksheet.start is None:
        return
    margin = [""] * worksheet.start[1]
    for row in worksheet.iter_rows():
        yield margin + [_text(cell) for cell in row]


def _text(cell: object) -> str:
    """A cell as text. A stored number gets a form that cannot be read as grouped thousands."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


def _blocks(
    source: str, rows: Iterator[tuple[int, list[str]]], header: list[str], width: int
) -> Iterator[Block]:
    while some := list(islice(rows, max(100, 200_000 // width))):
        yield block_of(source, some, header, width)
