"""Find the row of column names among titles, export details, group names and units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from qfgp._base.errors import warn

HEAD_ROWS = 200  # the header is looked for this far down
_HEAD_COLUMNS = 60

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eEdD][-+]?\d+)?", re.ASCII)
MISSING = re.compile(
    r"[-+#]?(nan[qs]?(\(\w*\))?|1[.,]#(ind|qnan|snan)0*)|#?n[./]?a\.?( n/a)?|<na>"
    r"|na_(real|integer)_|nat|null|none|nil|nothing|missing|\\n|\.",
    re.IGNORECASE,
)
_FAULT = re.compile(r"(?i)[-+]?(inf|infinity)|#[a-z/0]+[!?]")
_SPOILT = re.compile(r"\W*\d[\W\d]*$|(\S+\s)?-?\d+[.,]\d+(\s*\S+)?$")  # (3), 5%, about 1.5, 1.5 kg
_UNIT = re.compile(r"\(.*\)|\[.*\]|[-–%€$£]")
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__")


@dataclass(frozen=True)
class Layout:
    """Positions among the first rows: the header's (None without one), and the first number's."""

    header: int | None
    numbers: int


def clean(name: str) -> str:
    """A column's name without stray spaces; "" for the names that pandas gives an index."""
    name = " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())
    return "" if _UNNAMED.fullmatch(name) else unicodedata.normalize("NFC", name)


def key(name: str) -> str:
    """What two spellings of one name share. The apostrophe is the one `write_csv` may add."""
    return unicodedata.normalize("NFKC", clean(name)).casefold().removeprefix("'")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, in any spelling."""
    return bool(_NUMBER.fullmatch(" ".join(cell.split())))


def _is_word(cell: str) -> bool:
    marked = MISSING.fullmatch(cell) or _FAULT.fullmatch(cell)
    return bool(cell) and not (is_number(cell) or marked or _SPOILT.match(cell))


def find_layout(rows: Sequence[Sequence[str]], expected: Iterable[str]) -> Layout | None:
    """Locate the header above the first row of numbers; None if there is no such row.

    The columns of numbers are told from the lower rows. Above them, the header is the row with
    the most `expected` names, then with the most different words over those columns, then the
    lowest. So a first run with a bad cell is never dropped as if it were a title.
    """
    cells = [[cell.strip() for cell in row[:_HEAD_COLUMNS]] for row in rows]
    body = [row for row in cells if any(map(is_number, row))]
    body = body[len(body) // 2 :]
    numeric = [
        j
        for j in range(max(map(len, body), default=0))
        if (filled := [row[j] for row in body if j < len(row) and row[j]])
        and 2 * sum(map(is_number, filled)) > len(filled)
    ]
    over = [[row[j] for j in numeric if j < len(row) and row[j]] for row in cells]
    enough = max(1, min(len(numeric), 2))
    full = (i for i, row in enumerate(over) if len(row) >= enough and all(map(is_number, row)))
    first = next(full, None)
    wanted = {key(name) for name in expected}
    named = [len(wanted.intersection(map(key, row))) for row in cells]
    if first is None:
        return None
    if any(named) and not any(named[:first]):  # numbers among the details above the table
        header = named.index(max(named))
        return Layout(header, header + 1)

    def merit(i: int) -> tuple[int, int, int]:
        words = {cell for cell in over[i] if _is_word(cell) and not _UNIT.fullmatch(cell)}
        return named[i], len(words), i

    above = [i for i in range(first) if any(map(_is_word, cells[i])) and "```" not in cells[i][0]]
    return Layout(max(above, key=merit, default=None), first)


def named_row(rows: Sequence[Sequence[str]], expected: Iterable[str]) -> Layout | None:
    """In a table without a row of numbers, the first row with the most `expected` names."""
    wanted = {key(name) for name in expected}
    named = [len(wanted.intersection(map(key, row))) for row in rows]
    return Layout(header := named.index(max(named)), header + 1) if any(named) else None


def split_head(
    source: str, rows: Sequence[Sequence[str]], layout: Layout, numbers: Sequence[int]
) -> tuple[list[str], int]:
    """Return the column names and the position of the first row to read."""
    if layout.header is None:
        start = next(i for i, row in enumerate(rows) if any(cell.strip() for cell in row))
        return [""] * len(rows[layout.numbers]), start
    names = [clean(cell) for cell in rows[layout.header]]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    start = layout.header + 1
    below = [cell.strip() for cell in rows[start] if cell.strip()] if start < len(rows) else []
    words = start < layout.numbers and all(map(_is_word, below)) and not _recurs(rows[start:])
    if below and words and (len(set(below)) > 1 or _UNIT.fullmatch(below[0])):
        warn(f"{source}, row {numbers[start]} was skipped as a row of units: {listed(below)}.")
        start += 1
    return names, start


def _recurs(rows: Sequence[Sequence[str]]) -> bool:
    """Whether a word of the first row comes again in its column, as a category does."""
    runs = [row for row in rows[1:] if any(map(is_number, row[:_HEAD_COLUMNS]))]
    pairs = (pair for row in runs for pair in zip(rows[0], row, strict=False))
    return any(a == b and a.strip()[:1].isalpha() for a, b in pairs)


def listed(names: Sequence[str]) -> str:
    """Names for a message, cut short when there are many."""
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:10], "...", shown[-1]])
