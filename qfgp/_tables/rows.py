"""Rows that are not runs: summaries, and rows commented out."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qfgp._errors import InputError
from qfgp._tables.sheet import Block

_LABEL = (
    r"(grand |sub)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|var(iance)?"
    r"|sd|se|st(d|andard)?[ ._]*(dev(iation)?|err(or)?)|std|\d\d?%"
)
_SUMMARY = rf"(?i)^\s*({_LABEL})[.:]?\s*$"
_COMMENTED = r"^\s*(#|%|//|!)"
_CLOSING = 12  # rows at a table's end, in which a summary may stand under any column
_RARE = 0.05  # of the rows: a word so seldom seen in a column of words is no category


class Strays:
    """Watches a table's blocks for rows whose first cell says that they are no runs.

    They would pass for runs if that cell's column is not taken.
    """

    def __init__(self, source: str, categories: Collection[int]) -> None:
        self._source, self._categories = source, categories
        self._found: dict[str, list[tuple[int, str]]] = {_SUMMARY: [], _COMMENTED: []}
        self._counts = dict.fromkeys(self._found, 0)
        self._closing: list[tuple[int, int, str]] = []

    def add(self, block: Block, used: np.ndarray, wordy: Collection[int]) -> None:
        """`wordy` are the columns in which something other than a number has been seen."""
        first = block.columns[0]
        if 0 in wordy and 0 not in self._categories and pa.types.is_string(first.type):
            for pattern, found in self._found.items():
                hits = pc.match_substring_regex(first, pattern).fill_null(False)
                rows = np.flatnonzero(hits.to_numpy(zero_copy_only=False))
                self._counts[pattern] += len(rows)
                found += [(int(block.rows[i]), first[i].as_py()) for i in rows[: not found]]
        for i in np.flatnonzero(used)[-_CLOSING:] if wordy else ():
            cells = enumerate(column[i].as_py() for column in block.columns)
            j, cell = next(((j, cell) for j, cell in cells if cell is not None), (0, None))
            if j and j not in self._categories and re.match(_SUMMARY, str(cell)):
                self._closing.append((int(block.rows[i]), j, str(cell)))

    def refuse(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Given all the table's numbers, and its rows' places in the file."""
        numbered, strays = not np.isnan(values[:, 0]).all(), []
        for pattern, found in self._found.items():
            count = self._counts[pattern]
            closing = bool(found) and found[0][0] >= rows[-min(count, len(rows))]
            few = count <= (_RARE if pattern == _SUMMARY else 0.5) * len(rows)
            if numbered or few or (closing and count <= min(_CLOSING, len(rows) / 3 + 1)):
                strays += [(*one, pattern) for one in found]
        if self._closing and self._closing[-1][0] == rows[-1]:
            strays += [(row, cell, _SUMMARY) for row, _, cell in self._closing[:1]]
        for row, cell, pattern in sorted(strays):
            if pattern == _SUMMARY or not re.match(r"#(N/A|[A-Z/0]+[!?])", cell):
                what = "marks a summary" if pattern == _SUMMARY else "begins a row commented out"
                raise InputError(
                    f"{self._source}, row {row}: {cell[:40]!r} {what}, not a run. Delete such rows "
                    "or, if it is a category, name its column with --categories."
                )
