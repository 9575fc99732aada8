"""The text of columns that may be categories, at two bytes a cell."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qfgp._tables.header import clean
from qfgp._tables.numbers import Fault
from qfgp._tables.sheet import Block
from qfgp._tables.write import unmarked

MAX_WORDS = 5000


@dataclass(frozen=True)
class Words:
    """A column's distinct texts as they first appear, and each row's position among them.

    An empty cell has the position -1.
    """

    texts: list[str]
    index: np.ndarray

    def first(self, position: int) -> int:
        """The first row that has this text."""
        return int((self.index == position).argmax())


class Collector:
    """Keeps the `wanted` columns, and those that begin with words, until one has too many."""

    def __init__(self, wanted: Iterable[int]) -> None:
        self.wanted = frozenset(wanted)
        self._texts: dict[int, dict[str, int]] = {j: {} for j in self.wanted}
        self._parts: dict[int, list[np.ndarray]] = {}

    def choose(self, block: Block, numbers: np.ndarray, faults: Mapping[int, Fault]) -> None:
        """Pick the columns of words, given the first block."""
        for j, fault in faults.items():
            cell = block.columns[j][int(np.searchsorted(block.rows, fault.row))].as_py()
            word = isinstance(cell, str) and _text(cell)[:1].isalpha()
            if word and 2 * np.isnan(numbers[:, j]).sum() > len(numbers):
                self._texts.setdefault(j, {})

    def add(self, block: Block, used: np.ndarray) -> None:
        """Take in the rows of a block that are in use."""
        for j, known in list(self._texts.items()):
            cells = block.columns[j].cast(pa.string()).dictionary_encode()
            texts = map(_text, cells.dictionary[: 2 * MAX_WORDS].to_pylist())
            found = [known.setdefault(text, len(known)) if text else -1 for text in texts]
            if max(len(known), len(found)) > MAX_WORDS:
                del self._texts[j]
                self._parts.pop(j, None)
                continue
            index = np.array([*found, -1], np.int16)[cells.indices.fill_null(-1).to_numpy()]
            self._parts.setdefault(j, []).append(index[used])

    def columns(self) -> dict[int, Words]:
        """What was kept, by column."""
        return {j: Words(list(self._texts[j]), np.concatenate(p)) for j, p in self._parts.items()}


def _text(cell: str) -> str:
    text = clean(cell)
    if len(text) > 1 and text[0] == text[-1] == '"':  # after a separator and a space
        text = text[1:-1].strip()
    return unmarked(text)
