"""CSV, TSV and their relatives, a block of lines at a time.

Arrow parses regular blocks. One with ragged rows, comments or cells that span lines goes to
Python's `csv`, which is slower but gives each row's line number.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import BinaryIO, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qfgp._base.errors import InputError, warn
from qfgp._tables import sheet
from qfgp._tables.header import HEAD_ROWS, Layout, find_layout, listed, named_row, split_head
from qfgp._tables.options import Reading
from qfgp._tables.sheet import Block, Sheet, block_of, check_size
from qfgp._tables.text import ASSUMED, find_encoding

BLOCK_CHARACTERS = 2**20
_ONE_COLUMN = "\x1f"  # a separator that no table has
_SEPARATORS = ("\t", ";", "|", ",", " ")  # those that also occur inside numbers come last
_LONGEST_LINE = 64 * sheet.MAX_COLUMNS


def open_delimited(source: str, file: BinaryIO, how: Reading, expected: Sequence[str]) -> Sheet:
    """Find the encoding, separator and header of a text file."""
    encoding = find_encoding(file.read(2**20), how.encoding, expected)
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    length = _count_lines(file) if size > sheet.MAX_CELLS else 0
    text = io.TextIOWrapper(file, encoding, errors="replace")
    try:
        lines = _head(source, text)
        _refuse_misshapen(source, lines)
        (separator, layout), original = _find_separator(source, lines, expected), list(lines)
        if layout.header is not None and separator == " ":
            lines[layout.header] = re.sub(r"^\s*(#+|%+|//|!)", "", lines[layout.header])
        rows = [_split(line, separator) for line in lines[: layout.numbers + 20]]
        if _has_row_names(lines, rows, layout):
            rows[layout.header or 0].insert(0, "")
        names, start = split_head(source, rows, layout, range(1, len(rows) + 1))
        check_size(source, length, len(names))
    except BaseException:
        text.detach()
        raise
    assumed = encoding == ASSUMED
    if assumed and (accented := [name for name in names if not name.isascii()]):
        warn(
            f"{source} is not UTF-8, and was read as {ASSUMED}, which gives the names "
            f"{listed(accented)}. If they are wrong, name the code page with --encoding."
        )
    header = "" if layout.header is None else original[layout.header]
    blocks = _blocks(source, text, lines[start:], start + 1, separator, header, len(names))
    return Sheet(source, names, blocks, "," if separator == ";" else ".", assumed=assumed)


def _count_lines(file: BinaryIO) -> int:
    count = sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(2**22), b""))
    file.seek(0)
    return count


def _head(source: str, text: TextIO) -> list[str]:
    lines = list(islice(iter(lambda: text.readline(_LONGEST_LINE), ""), HEAD_ROWS))
    if any("\0" in line for line in lines):
        raise InputError(f"{source} is not a table: expected CSV, TSV, xlsx or Parquet.")
    if any(len(line) == _LONGEST_LINE for line in lines):
        raise InputError(
            f"{source} has a line of over {_LONGEST_LINE:,} characters. Write one row per run."
        )
    if not any(line.strip() for line in lines):
        raise InputError(f"{source} is empty; expected a row of column names, then numbers.")
    # A name wrapped in its cell spans lines. Join them, and keep the count of lines.
    for i in range(len(lines) - 1):
        if lines[i].count('"') % 2 and re.search(r'(^|[\t;|,])"[^"\d][^"]*$', lines[i]):
            end = next((j for j in range(i + 1, len(lines)) if '"' in lines[j]), None)
            if end is not None and end - i < 4 and not re.search(r"(^|[\t;|,])[-\d]", lines[i]):
                joined = " ".join(line.rstrip("\n") for line in lines[i : end + 1]) + "\n"
                lines[i : end + 1] = ["\n"] * (end - i) + [joined]
    return lines


def _refuse_misshapen(source: str, lines: list[str]) -> None:
    """Name two layouts that are tables to the eye, but not to a reader."""
    filled = [line.strip() for line in lines if line.strip()]
    if all(re.fullmatch(r'"([^"]|"")*"[;,\t]*', line) for line in filled[:20]) and any(
        re.search(r'[,;\t]""|""[,;\t]|[^\W\d][,;\t]\w', line) for line in filled[:20]
    ):
        raise InputError(
            f"Each row of {source} is one quoted cell, as when a spreadsheet opens a file with "
            "another separator and saves it. Use the original file, or split the text into columns."
        )
    if any(re.match(r'"?\[run number\]"?[,;\t]"?\d', line) for line in filled):
        raise InputError(
            f"{source} is NetLogo's spreadsheet output, with a column for each run. Run the "
            "experiment in BehaviorSpace with its table output instead."
        )


def _has_row_names(lines: list[str], rows: list[list[str]], layout: Layout) -> bool:
    """Whether, as R writes them, each row begins with its own quoted name, which has no header."""
    if layout.header is None or not lines[layout.header].startswith('"'):
        return False
    below = [i for i in range(layout.header + 1, len(rows)) if rows[i] and any(rows[i])]
    wider = (len(rows[i]) == len(rows[layout.header]) + 1 and rows[i][-1] for i in below)
    named = {rows[i][0] for i in below if lines[i].startswith('"')}
    return all(wider) and len(named) == len(below) > 0


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else line.rstrip("\n").split(separator)
    line = line.strip() if separator == " " else line.rstrip("\n")
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _find_separator(source: str, lines: list[str], expected: Sequence[str]) -> tuple[str, Layout]:
    """The first separator that splits both the header and the numbers under it."""
    short = [line[:4000] for line in lines]
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in short]
        layout = find_layout(rows, expected)
        if layout is None or layout.numbers >= len(rows):
            continue
        header = layout.numbers if layout.header is None else layout.header
        below = rows[header + 1 :] or [rows[header]]
        if len(rows[header]) > 1 and 2 * sum(len(row) > 1 for row in below) >= sum(
            any(row) for row in below
        ):
            return separator, layout
    if layout := find_layout([_split(line, _ONE_COLUMN) for line in short], expected):
        return _ONE_COLUMN, layout
    # No row is all numbers. If the header shows, go on: to categories, or to a cell to name.
    for separator in (*_SEPARATORS[:-1], _ONE_COLUMN):
        rows = [_split(line, separator) for line in short]
        rows = [row if len(row) > 1 or separator == _ONE_COLUMN else [] for row in rows]
        if layout := named_row(rows, expected):
            return separator, layout
    last = [line.strip() for line in short if line.strip()][-1]
    raise InputError(
        f"{source} has no rows of numbers under a row of column names; row "
        f"{len(''.join(lines).rstrip().splitlines())} reads {last[:80]!r}. Separate the cells "
        "with commas, semicolons or tabs."
    )


def _blocks(
    source: str,
    text: io.TextIOWrapper,
    head: list[str],
    row: int,
    separator: str,
    header: str,
    width: int,
) -> Iterator[Block]:
    size = min(BLOCK_CHARACTERS * max(1, width // 500), 2**25)  # wide tables need several rows
    chunks = iter(lambda: text.read(size), "")
    with text:
        for chunk in chain(["".join(head) + next(chunks, "")], chunks):
            if not chunk.endswith("\n"):
                chunk += text.readline()
            for _ in range(100):  # end outside quotes, unless one is never closed
                if not _ends_in_quotes(chunk):
                    break
                chunk += text.readline()
            if not chunk.endswith("\n"):
                chunk += "\n"
            if separator == " ":
                chunk = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", chunk))
            count = chunk.count("\n")
            # Looking for one character first is many times faster than looking for several.
            plain = not any(s and max(s) in chunk and s in chunk for s in (header, "# ", "```"))
            block = _by_arrow(chunk, row, count, separator, width) if plain else None
            rows = _by_csv(source, chunk, row, separator)
            yield block or block_of(
                source, rows, _split(header, separator), width, separator == " "
            )
            row += count


def _ends_in_quotes(chunk: str) -> bool:
    return '"' in chunk and chunk.count('"') % 2 == 1


def _by_arrow(chunk: str, row: int, count: int, separator: str, width: int) -> Block | None:
    """The block, provided that each line is one row of `width` cells."""
    if _ends_in_quotes(chunk):
        return None
    names = [str(j) for j in range(width)]
    data = chunk.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data)),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    return Block(np.arange(row, row + count), [column.combine_chunks() for column in table.columns])


def _by_csv(source: str, chunk: str, row: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = ("\n" if line.startswith("# ") else line for line in io.StringIO(chunk))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = row
    try:
        for cells in reader:
            yield start, cells
            start = row + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, row {start}: a quotation mark is not closed at the end of its cell "
            f"({error}). Close it or remove it."
        ) from error
