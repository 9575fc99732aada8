"""From one file, several or a wildcard to one table."""

import glob
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from qfgp._base.errors import InputError
from qfgp._tables.delimited import open_delimited
from qfgp._tables.formats import kind_of, opened
from qfgp._tables.header import key, listed
from qfgp._tables.numbers import Mark, mark_shown, tidy, to_numbers, to_text
from qfgp._tables.options import Reading
from qfgp._tables.parquet import open_parquet
from qfgp._tables.sheet import Block, Sheet, check_size
from qfgp._tables.table import PER_FILE, Account, Table, are_numbers, column_of
from qfgp._tables.text import unreadable
from qfgp._tables.workbook import open_workbook

Files = Path | Sequence[Path]
_Pieces = list[np.ndarray | pa.Array]


def expanded(paths: Files) -> list[Path]:
    """The files that these names and wildcards stand for, each once, with run2 before run10."""
    found: dict[Path, Path] = {}
    for path in [paths] if isinstance(paths, Path) else paths:
        names = [str(path)]
        if not path.exists() and re.search(r"[*?[]", str(path)):
            folder = next((one for one in path.parents if one.is_dir()), Path())
            matches = glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)
            if not (names := [str(folder / name) for name in matches]):
                raise InputError(f"Cannot read {path}: no file matches it. Check the path.")
        for name in sorted(names, key=lambda s: re.sub(r"\d+", lambda m: m[0].zfill(20), s)):
            found.setdefault(Path(name).resolve(), Path(name))
    return list(found.values())


def read_files(
    paths: Files,
    how: Reading,
    expected: Sequence[str] = (),
    categories: Sequence[str] = (),
    source: str | None = None,
) -> Table:
    """Read CSV, TSV, spreadsheets or Parquet, told apart by content; "-" is standard input.

    The `expected` column names help to find the header, the sheet and the code page. The text
    of the `categories` is kept whatever it is. Several files get a column with each row's file.
    Messages call the file `source`, if that is given.
    """
    found, verbatim = expanded(paths), set(map(key, categories))
    sheets: list[Sheet] = []
    columns: dict[tuple[str, int], _Pieces] = {}
    labels: list[np.ndarray] = []
    marks, count = set(), 0
    for path in found:
        with _sheet(path, how, expected, source) as sheet:
            sheets.append(sheet)
            matched = _lined_up(sheet.names)
            if columns and (odd := sorted(name for name, _ in columns.keys() ^ set(matched))):
                raise InputError(
                    f"{sheet.source} and {sheets[0].source} differ in the columns {listed(odd)}. "
                    "Read together only files that are alike, and give parameters with --join."
                )
            own = [columns.setdefault(name, []) for name in matched]
            as_text = [key(name) in verbatim for name in sheet.names]
            mark, before = None, count
            for block in (block for block in sheet.blocks if len(block.rows)):
                marks.add(mark := mark or _mark(block, sheet, how))
                used = _gather(block, mark, own, as_text)
                labels.append(block.rows[used] + PER_FILE * (len(sheets) - 1))
                check_size(sheet.source, count := count + int(used.sum()), len(own))
        if count == before:
            raise InputError(f"{sheet.source} has no rows of numbers under its column names.")
    first, mark = sheets[0], marks.pop() if len(marks) == 1 else Mark(None)
    index, labels = pd.Index(np.concatenate(labels), copy=False), []
    whole = {}
    for j, pieces in enumerate(columns.values()):
        whole[j], pieces[:] = column_of(pieces, mark), []
    names = list(first.names)
    added = "file_" if "file" in map(key, names) else "file"
    if several := found != ([paths] if isinstance(paths, Path) else list(paths)) or len(found) > 1:
        files = pa.array([path.as_posix() for path in found], pa.large_string())
        whole[len(names)] = column_of([files.take(index.to_numpy() // PER_FILE)], mark)
        names.append(added)
    return Table(
        first.source if len(found) == 1 else f"{first.source} with {len(found) - 1:,} more",
        [sheet.source for sheet in sheets],
        names,
        pd.DataFrame(whole, index, copy=False),
        Account(count),
        mark,
        verbatim,
        first.empty,
        any(sheet.assumed for sheet in sheets),
        added if several else None,
    ).settled()


@contextmanager
def _sheet(
    path: Path, how: Reading, expected: Sequence[str], source: str | None
) -> Iterator[Sheet]:
    source = source or ("standard input" if str(path) == "-" else str(path))
    try:
        with opened(path, source) as file:
            if (kind := kind_of(file, source)) == "parquet":
                yield open_parquet(source, file)
            elif kind == "workbook":
                yield open_workbook(source, file, how, expected)
            else:
                yield open_delimited(source, file, how, expected)
    except OSError as error:
        raise unreadable(source, error) from error


def _lined_up(names: list[str]) -> list[tuple[str, int]]:
    """What matches each column across files: its name, in any case if that is clear, and count."""
    alike, seen, found = Counter(map(key, names)), Counter[str](), []
    for name in (name if alike[key(name)] > 1 else key(name) for name in names):
        seen[name] += 1
        found.append((name, seen[name]))
    return found


def _mark(block: Block, sheet: Sheet, how: Reading) -> Mark:
    """The decimal mark that was declared, or else the one that a file's first block shows."""
    if how.decimal:
        return Mark("." if how.decimal == "point" else ",", declared=True)
    texts = [column for column in block.columns if pa.types.is_string(column.type)]
    return Mark(mark_shown(tidy(pa.concat_arrays(texts)), sheet.usual_mark) if texts else ".")


def _gather(
    block: Block, mark: Mark, columns: list[_Pieces], verbatim: Collection[bool]
) -> np.ndarray:
    """Add a block's cells to the columns, as numbers if they can be. Return the filled rows."""
    used, pieces = np.zeros(len(block.rows), bool), []
    for cells, earlier, as_text in zip(block.columns, columns, verbatim, strict=True):
        if not pa.types.is_string(cells.type):
            piece = cells.to_numpy(zero_copy_only=False).copy()
            piece = to_text(piece, mark) if as_text else piece
        elif as_text or (earlier and not isinstance(earlier[-1], np.ndarray)):
            piece = tidy(cells)
        else:
            piece = to_numbers(cells, mark)
            piece = piece if are_numbers(piece) or cells.null_count == len(cells) else tidy(cells)
        if not used.all():
            filled = tidy(cells) if pa.types.is_string(cells.type) else cells
            used |= filled.is_valid().to_numpy(zero_copy_only=False)
        pieces.append(piece)
    for earlier, piece in zip(columns, pieces, strict=True):
        if not used.all():
            piece = piece[used] if isinstance(piece, np.ndarray) else piece.filter(used)
        earlier.append(piece)
    return used
