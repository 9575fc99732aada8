"""From cells to numbers, without guessing.

Most spellings have one reading: 1.5, 1,5, 0,125, 1 234,5, 1,234.5. Only one to three digits, a
mark and three digits (1,234) has two. It is a fraction if other numbers in its column, or failing
that in the file, have the same decimal mark; with no such sign, if the mark is the usual one for
the kind of file. Otherwise it is a fault, which `--decimal` settles.
"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qfgp._tables.sheet import Block

_SPACES = " \t\u00a0\u202f\u2009"
_GAPS = f"[{_SPACES}'’]"
_LEAD = r"[-+]?[1-9]\d{0,2}"
_EXPONENT = r"([eEdD][-+]?\d+)?"
_WHOLE = rf"^([-+]?\d+{_EXPONENT}|{_LEAD}({_GAPS}\d{{3}})+)$"
_MARKS = ".,"
_LOST = r"(?i)^([-+]?nan|n/?a|#n/a|<na>|null|none)$"


def _twofold(mark: str) -> str:
    return rf"^{_LEAD}[{mark}]\d{{3}}$"


def _spelled_with(mark: str, other: str) -> str:
    """Numbers whose decimal mark is `mark`, and whose thousands may be grouped."""
    plain = rf"[-+]?(\d+[{mark}]\d*|[{mark}]\d+){_EXPONENT}"
    grouped = rf"{_LEAD}(({_GAPS}\d{{3}})+|([{other}]\d{{3}})+)[{mark}]\d*"
    return rf"^({plain}|{grouped}|{_LEAD}([{other}]\d{{3}}){{2,}})$"


def _match(cells: pa.Array, pattern: str, rows: int) -> np.ndarray:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return found.to_numpy(zero_copy_only=False).reshape(-1, rows)


def _cast(cells: pa.Array, rows: int) -> np.ndarray:
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False).reshape(-1, rows)


@dataclass(frozen=True)
class Fault:
    """A column's first cell that is not a number."""

    row: int
    cause: str


class Converter:
    """Converts a table's blocks in turn, and remembers each column's marks and first fault.

    A fault is only noted, since nobody may ask for that column. With `gaps`, NA and its
    like are no faults, but count as empty.
    """

    def __init__(self, width: int, usual_mark: str, decimal: str | None, gaps: bool) -> None:
        self._gaps = gaps
        self.faults: dict[int, Fault] = {}
        self.marked = np.zeros(width, dtype=np.int64)  # cells that are faults for being so marked
        self._usual = usual_mark
        self._decimal = decimal
        self._seen = np.zeros((2, width), dtype=bool)  # a sure decimal point; a sure comma

    def convert(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the `(rows, width)` numbers, NaN where there is none, and the rows in use."""
        rows = len(block.rows)
        values = np.full((len(block.columns), rows), np.nan)
        used = np.zeros(rows, dtype=bool)
        texts = []
        for j, column in enumerate(block.columns):
            if j in self.faults and pa.types.is_string(column.type):
                used |= _match(column, f"[^{_SPACES}]", rows)[0]
                self.marked[j] += _match(column, _LOST, rows).sum()
            elif pa.types.is_string(column.type):
                texts.append(j)
            else:
                values[j] = column.to_numpy(zero_copy_only=False)
                filled = column.is_valid().to_numpy(zero_copy_only=False)
                bad = np.isinf(values[j]) if self._gaps else filled & ~np.isfinite(values[j])
                self.marked[j] += np.isnan(values[j][bad]).sum()
                for i in np.flatnonzero(bad)[:1]:
                    fault = Fault(int(block.rows[i]), _cause(str(values[j, i])))
                    self.faults.setdefault(j, fault)
                used |= filled
        if texts:
            cells = pa.concat_arrays([block.columns[j] for j in texts])
            quick = self._quickly(cells, rows)
            values[texts], filled = quick or self._carefully(cells, texts, block.rows)
            used |= filled.any(axis=0)
        return values.T, used

    def _quickly(self, cells: pa.Array, rows: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The numbers and the filled cells, if all are plain and have the file's one mark."""
        point, comma = self._seen[0].any(), self._seen[1].any()
        if self._decimal == "," or (self._decimal is None and comma and not point):
            *frame, characters = cells.buffers()
            if characters is None or b"." in (text := characters.to_pybytes()):
                return None
            buffers = [*frame, pa.py_buffer(text.replace(b",", b"."))]
            cells = pa.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
        elif self._decimal is None and (comma or (self._usual == "," and not point)):
            return None
        try:
            values = _cast(cells, rows)
        except pa.ArrowInvalid:
            return None
        filled = np.isfinite(values)
        return (values, filled) if filled.size - filled.sum() == cells.null_count else None

    def _carefully(
        self, cells: pa.Array, columns: list[int], numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = len(numbers)
        written = pc.utf8_trim(cells, _SPACES + '"')
        cells = pc.replace_substring(written, "−", "-")
        filled = _match(cells, "(?s).", rows)
        twofold = [_match(cells, _twofold(mark), rows) for mark in _MARKS]
        sure = [
            _match(cells, _spelled_with(mark, _MARKS[1 - m]), rows) & ~twofold[m]
            for m, mark in enumerate(_MARKS)
        ]
        self._seen[:, columns] |= np.array(sure).any(axis=2)
        values = np.full(filled.shape, np.nan)
        whole = _match(cells, _WHOLE, rows)
        for m, mark in enumerate(_MARKS):
            if self._decimal is None:
                chosen = whole | sure[m] | (twofold[m] & self._is_decimal(m)[columns, None])
            elif self._decimal == mark:
                chosen = whole | sure[m] | twofold[0] | twofold[1]
            else:
                continue
            whole = whole & ~chosen
            plain = cells.filter(pa.array(chosen.ravel()))
            plain = pc.replace_substring_regex(plain, f"{_GAPS}|[{_MARKS[1 - m]}]", "")
            plain = pc.replace_substring_regex(pc.replace_substring(plain, ",", "."), "[dD]", "e")
            values[chosen] = plain.cast(pa.float64()).to_numpy()
        bad = filled & ~np.isfinite(values)
        if self._gaps:
            bad &= ~_match(cells, _LOST, rows)
        elif bad.any():
            self.marked[columns] += _match(cells, _LOST, rows).sum(axis=1)
        for j in np.flatnonzero(bad.any(axis=1)):
            i = int(bad[j].argmax())
            cause = _cause(written[j * rows + i].as_py(), self._decimal)
            self.faults[columns[j]] = Fault(int(numbers[i]), cause)
        return values, filled

    def _is_decimal(self, m: int) -> np.ndarray:
        """For each column, whether mark `m` before three digits is a decimal mark."""
        this, other = self._seen[m], self._seen[1 - m]
        in_file = not other.any() and (this.any() or _MARKS[m] == self._usual)
        return ~other & (this | in_file)


def _cause(cell: str, decimal: str | None = None) -> str:
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
    if re.match(_twofold(_MARKS), cell.replace("−", "-"), re.ASCII):
        return (
            f"{shown} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Name the file's decimal mark with --decimal point or --decimal comma."
        )
    if re.fullmatch(r"(?i)[-+]?(nan|inf|infinity|[\d.]+e\+?\d{3,})", cell):
        return f"{shown} is not a finite number. Correct it, or delete the row."
    if decimal and re.fullmatch(r"[-+]?[\d.,]+", cell):
        return f"{shown} is not a number with the decimal mark {decimal!r}. Check --decimal."
    return f"{shown} is not a number. Write a plain number, without a unit, or delete the row."
