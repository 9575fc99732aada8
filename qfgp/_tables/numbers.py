"""From cells to numbers, without guessing.

Most spellings have one reading: 1.5, 1,5, 0,125, 1 234,5, 1,234.5. Only one to three digits, a
mark and three digits (1,234) has two. It is a fraction if other numbers in its column, or failing
that in the file, have the same decimal mark; with no such sign, if the mark is the usual one for
the kind of file. Otherwise it is no number, which `--decimal` settles.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qfgp._tables.header import MISSING

_SPACES = " \t\u00a0\u202f\u2009"
_GAPS = f"[{_SPACES}'’]"
_LEAD = r"[-+−]?[1-9]\d{0,2}"
_EXPONENT = r"([eEdD][-+−]?\d+)?"
_WHOLE = re.compile(rf"[-+−]?\d+{_EXPONENT}|{_LEAD}({_GAPS}\d{{3}})+", re.ASCII)
_TWOFOLD = re.compile(rf"{_LEAD}[.,]\d{{3}}", re.ASCII)
_SPELLED = {  # These numbers have the first decimal mark, and their thousands may be grouped.
    mark: re.compile(
        rf"[-+−]?(\d+[{mark}]\d*|[{mark}]\d+){_EXPONENT}|{_LEAD}([{other}]\d{{3}}){{2,}}"
        rf"|{_LEAD}(({_GAPS}\d{{3}})+|([{other}]\d{{3}})+)[{mark}]\d*",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans(f"−dD{mark}", "-ee.", f"{_SPACES}'’{other}") for mark, other in (".,", ",.")
}


class Mark(NamedTuple):
    """A file's decimal mark, or None if it shows both, and whether the user declared it."""

    sign: str | None
    declared: bool = False


def tidy(cells: pa.Array) -> pa.Array:
    """Text without the spaces and quotation marks round it, and null where nothing is left."""
    cells = pc.utf8_trim(cells, _SPACES)
    if pc.any(pc.starts_with(cells, '"')).as_py():  # They follow a separator and a space.
        cells = pc.replace_substring_regex(cells, r'^"\s*(.*?)\s*"$', r"\1")
    if not pc.all(pc.string_is_ascii(cells)).as_py():  # An accent can be written in two ways.
        cells = pc.utf8_normalize(cells, "NFC")
    return pc.if_else(pc.equal(cells, ""), None, cells)


def mark_shown(cells: pa.Array, otherwise: str | None) -> str | None:
    """The decimal mark of the numbers that have one reading; None if they show both."""
    sure = cells.filter(pc.invert(_matches(cells, _TWOFOLD)))
    shown = [mark for mark, form in _SPELLED.items() if pc.any(_matches(sure, form)).as_py()]
    return None if len(shown) > 1 else shown[0] if shown else otherwise


def to_numbers(cells: pa.Array, mark: Mark) -> np.ndarray:
    """Each cell's number. It is NaN for a missing value, and infinite for anything else."""
    if (values := _quickly(cells, mark.sign)) is not None:
        return values
    cells = tidy(cells)
    cells = pc.if_else(_matches(cells, MISSING), None, cells)
    if not mark.declared:
        mark = Mark(mark_shown(cells, mark.sign))
    if (values := _quickly(cells, mark.sign)) is not None:
        return values
    coded = cells.dictionary_encode()
    distinct = [_carefully(text, mark) for text in coded.dictionary.to_pylist()]
    return np.array([*distinct, np.nan])[coded.indices.fill_null(-1).to_numpy()]


def to_text(values: np.ndarray, mark: Mark) -> pa.Array:
    """Numbers as the text from which `to_numbers` gives them back."""
    cells = pa.array(values, from_pandas=True).cast(pa.large_string())
    return pc.replace_substring(cells, ".", mark.sign or ".")


def _matches(cells: pa.Array, form: re.Pattern[str]) -> pa.Array:
    ignore_case = bool(form.flags & re.IGNORECASE)
    return pc.match_substring_regex(cells, f"^({form.pattern})$", ignore_case=ignore_case)


def _quickly(cells: pa.Array, sign: str | None) -> np.ndarray | None:
    """The numbers, if all are plain and have this decimal mark."""
    *frame, characters = cells.buffers()
    if sign != "." and characters is not None:
        if b"." in (text := characters.to_pybytes()):
            return None
        buffers = [*frame, pa.py_buffer(text.replace(b",", b".") if sign else text)]
        cells = pa.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
    try:
        return np.array(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def _carefully(text: str, mark: Mark) -> float:
    signs = [mark.sign] if mark.declared else [".", ","]
    if _TWOFOLD.fullmatch(text):
        sign = mark.sign if mark.declared or text[-4] == mark.sign else None
    elif _WHOLE.fullmatch(text):
        sign = "."
    else:
        sign = next((one for one in signs if one and _SPELLED[one].fullmatch(text)), None)
    return float(text.translate(_PLAIN[sign])) if sign else math.inf


def why_no_number(cell: str, mark: Mark) -> str:
    """What is wrong with a cell, and a remedy."""
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "...")
    if _TWOFOLD.fullmatch(cell):
        return (
            f"{shown} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Name the file's decimal mark with --decimal point or --decimal comma."
        )
    if re.fullmatch(r"(?i)[-+]?(inf|infinity|[\d.]+e\+?\d{3,})", cell):
        return f"{shown} is not a finite number. Correct it, or delete the row."
    if mark.declared and re.fullmatch(r"[-+]?[\d.,]+", cell):
        return f"{shown} is not a number with the decimal mark {mark.sign!r}. Check --decimal."
    return f"{shown} is not a number. Write a plain number, without a unit, or delete the row."
