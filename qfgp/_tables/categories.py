"""From input columns to points, with a strict view of which columns are categories.

Words are categories only if they could not be spoilt numbers. Where they could, the message
names a cell, and `--categories` settles it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qfgp._base.errors import InputError, suggestion, warn
from qfgp._base.types import Value
from qfgp._spaces.inputs import Input, own_numbers
from qfgp._tables.columns import PACKED
from qfgp._tables.header import MISSING, clean, is_number, key, listed
from qfgp._tables.table import Table
from qfgp._tables.text import ASSUMED

MAX_WORDS = 5000
_BOOLS = {"false": False, "true": True}
_MISSING = re.compile(  # The words "none" and "nothing" are fair categories.
    rf"(?i)(?!none$|nothing$)({MISSING.pattern})|[-+]?inf(inity)?|err(or)?(:\d+)?|#\D.*|[-–—?.]+"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MEASURED = re.compile(
    r"(?i).*\d([.,:/]\d|-\d+-\d|\s*%).*"  # about 1.5, Mon 9:30
    rf"|({_MONTH})(\.|uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[ /-]*\d.*"
    r"|(usd|eur|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|dkk|pln|kr|rs"
    r"|about|approx|ca|\w{1,2}\$)\.? ?\d.*"
    r"|a value of type .*"
)
_USUAL = 10  # rows per category, from which one that occurs once is taken for a slip


class Points(NamedTuple):
    """`X` is `(n, d)`. In a column that has `labels`, it holds their codes."""

    names: tuple[str, ...]
    X: np.ndarray
    labels: Mapping[int, tuple[Value, ...]] = {}

    def frame(self) -> pd.DataFrame:
        """The points by name, where each code is a position among the labels."""
        frame = pd.DataFrame(self.X, columns=list(self.names), copy=False)
        for j, labels in self.labels.items():
            frame.isetitem(j, pd.Categorical.from_codes(self.X[:, j].astype(int), list(labels)))
        return frame


def take_known(table: Table, columns: Sequence[int], inputs: Sequence[Input]) -> np.ndarray:
    """The `(rows, d)` points of known inputs, with each category's code."""
    pairs = zip(columns, inputs, strict=True)
    return table.take(columns, coded={j: _codes(table, j, one) for j, one in pairs if one.labels})


def take_new(table: Table, columns: Sequence[int], declared: Collection[int], hint: str) -> Points:
    """The points of inputs not yet known, of which the `declared` are categories for certain."""
    labels, coded = {}, {}
    for position, j in enumerate(columns):
        if j in declared or _holds_words(table, j):
            labels[position], coded[j] = _categories(table, j, j in declared, hint)
    X = table.take(columns, hint=hint, coded=coded)
    return Points(tuple(table.names[j] for j in columns), X, labels)


def _holds_words(table: Table, j: int) -> bool:
    """Whether most of a column is text, and not numbers whose decimal mark is in doubt."""
    if not table.is_text(j):
        return False
    values = table.numbers(j)
    first = str(table.frame[j].iloc[int(np.isinf(values).argmax())])
    return 2 * np.isfinite(values).sum() < len(values) and not is_number(first)


def _words(
    table: Table, j: int, hint: str = "", empty: bool = False
) -> tuple[list[str], np.ndarray]:
    """As `Table.words`. A cell may be `empty` only if that is one of the categories."""
    if table.frame[j].nunique() > MAX_WORDS:
        raise InputError(
            f"{table.source}: column {table.names[j]!r} has over {MAX_WORDS:,} different values, "
            f"too many for categories. Check that it is the right column.{hint}"
        )
    texts, index = table.words(j)
    if (index < 0).any() and not empty:
        place = table.place(int(index.argmin()), j)
        raise InputError(f"{place}: the cell is empty. Fill it in, or delete the row.{hint}")
    return texts, index


def _fault(table: Table, j: int, position: int, cause: str) -> InputError:
    texts, index = table.words(j)
    place = table.place(int((index == position).argmax()), j)
    return InputError(f"{place}: {texts[position][:40]!r} {cause}")


def _categories(
    table: Table, j: int, declared: bool, hint: str
) -> tuple[tuple[Value, ...], np.ndarray]:
    """A column's labels in order, and each row's position among them."""
    if np.isfinite(values := table.numbers(j)).all():
        numbers, index = np.unique(values, return_inverse=True)
        return tuple(int(x) if x.is_integer() else x for x in numbers.tolist()), index
    texts, index = _words(table, j, hint)
    if all(key(text) in _BOOLS for text in texts):
        return (False, True), np.array([_BOOLS[key(text)] for text in texts])[index]
    if declared and all(map(is_number, texts)):
        table.take([j])  # their decimal mark is in doubt
    if doubt := _gap(texts) if declared else _doubt(texts, index):
        name, cause = table.names[j], doubt[1]
        if PACKED.match(texts[doubt[0]]):
            cause = f"holds names and values. To make a column of each, give --split '{name}'."
        elif not declared:
            cause += f" If {name!r} holds categories as they stand, name it with --categories."
        raise _fault(table, j, doubt[0], cause + hint * (not declared))
    for i in [i for i, text in enumerate(texts) if "\ufffd" in text]:
        raise _fault(table, j, i, "has a letter that cannot be read. Give --encoding.")
    if table.assumed and (accented := [text for text in texts if not text.isascii()]):
        warn(
            f"{table.source} is not UTF-8, and was read as {ASSUMED}, which gives the categories "
            f"{listed(accented)}. If they are wrong, name the code page with --encoding."
        )
    ranks = {text: i for i, text in enumerate(sorted(texts))}
    return tuple(ranks), np.array([ranks[text] for text in texts], np.int16)[index]


def _gap(texts: Sequence[str]) -> tuple[int, str] | None:
    """A missing value among numbered categories."""
    gaps = [i for i, text in enumerate(texts) if _MISSING.fullmatch(text)]
    if gaps and any(map(is_number, texts)):
        return gaps[0], "marks a missing value. Fill it in, or delete the row."
    return None


def _doubt(texts: list[str], index: np.ndarray) -> tuple[int, str] | None:
    """The first text that speaks against taking a column for categories, and why."""
    spellings: dict[str, str] = {}
    bools = _BOOLS.keys() <= set(map(key, texts))
    for i, text in enumerate(texts):
        if _MISSING.fullmatch(text):
            return i, "marks a missing value. Fill it in, or delete the row."
        if is_number(text):
            return i, "is a number, in a column of words. Correct the column."
        if not text[0].isalpha() or _MEASURED.fullmatch(text):
            return i, "is not a number. Write a plain number, without a unit, or delete the row."
        if bools and key(text) not in _BOOLS:
            return i, "is neither true nor false. Correct it, or delete the row."
        if not bools and (other := spellings.setdefault(key(text).rstrip(" .,;:"), text)) != text:
            return i, f"is also written {other!r}. Spell it one way."
    counts = np.bincount(index)
    if len(texts) == 1:
        return 0, "is not a number, and is the column's only value."
    if 2 * len(texts) > counts.sum():
        return int(counts.argmin()), "is not a number, and the column's words do not recur."
    if counts.min() == 1 and counts.sum() >= _USUAL * len(texts):
        rare = int(counts.argmin())
        near = suggestion(texts[rare], texts[:rare] + texts[rare + 1 :])
        return rare, f"occurs only once, as a slip would.{near}"
    return None


def _codes(table: Table, j: int, one: Input) -> np.ndarray:
    """Each row's code of a known category."""
    exact = {clean(str(label)): code for label, code in zip(one.labels, one.codes, strict=True)}
    (texts, index), codes = _words(table, j, empty="" in exact), []
    numbers = pd.Series(table.numbers(j)).groupby(index).first()
    for i, text in enumerate(texts):
        found = [exact[text]] if text in exact else _alike(one, text, numbers[i])
        if len(found) != 1:
            remedy = suggestion(text, exact) or " Correct it, or delete the row."
            if table.assumed and not text.isascii():
                remedy += " If its letters are wrong, name the code page with --encoding."
            cause = f"is an unknown category; expected one of {one.choices}.{remedy}"
            raise _fault(table, j, i, cause)
        codes += found
    return np.array([*codes, exact.get("", np.nan)])[index]


def _alike(one: Input, text: str, number: float) -> list[float]:
    """The codes of the labels that differ from a cell only in letter case or as 3 from 3.0."""
    numbers = own_numbers([number if np.isfinite(number) else text])
    return [
        code
        for label, code in zip(one.labels, one.codes, strict=True)
        if key(str(label)) == key(text) or (numbers and own_numbers([label]) == numbers)
    ]
