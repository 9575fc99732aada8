"""Write CSV that a spreadsheet opens without running anything in it."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_AFTER_SEMICOLON = f';(?=[ "]*[{re.escape("".join(_FORMULA))}])'


def write_csv(file: TextIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write numbers so that they read back exactly, and text so that it stays text."""
    file.write(_line(names))
    file.writelines(map(_line, rows))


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
