"""The draws that a program wrote: plain numbers, JSON, or a table with a header."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qfgp._base.errors import InputError, MachineError, SimulatorError, suggestion
from qfgp._draws.calls import UNNAMED, Draws, whose
from qfgp._draws.given import Series, read_series
from qfgp._draws.paths import Values, together
from qfgp._execution.call import MACHINE_FAULTS
from qfgp._tables.header import HEAD_ROWS, MISSING, is_number
from qfgp._tables.options import KEYS, Reading, as_keys

_BLOCK = 2**18  # characters that are read at a time
_SLACK = 2**20  # characters that any output may have
_WIDEST = 100  # and for each number, with its name in JSON and the white space around it
_STEPS = 2500  # times that for a run that may be a series
_SERIES = re.compile(r":\s*\[\s*\[|\d\s*\][^{}]{0,1000}\}\s*,?\s*\{")
_JSON = re.compile(r"\s*(\[\s*)?\{")
_KEY = re.compile(r'"([^"\n]{1,100})"\s*:')
_MALFORMED = (EOFError, TypeError, ValueError, OverflowError, RecursionError)
_SEPARATORS = re.compile(r"[\s,;\[\]]+")
_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_POINTS = " It seems to write decimal commas: have it write points, as it may with LC_ALL=C."
_ADVICE = "Send messages to standard error, or the draws to a file named by output=."


class Layout(NamedTuple):
    """How to read the table that a program writes, and which of its columns are outputs."""

    how: Reading
    outputs: tuple[str, ...] = ()


def check_layout(table: Any) -> Layout | None:
    """What the argument `table` of a `Command` says."""
    if table is None:
        return None
    if not isinstance(table, Mapping):
        raise InputError(f"table is {table!r:.60}; expected a dict such as {{'rows': 'mean'}}.")
    known = ["output", *KEYS]
    for name in (name for name in table if name not in known):
        raise InputError(
            f"table has the unknown key {name!r}.{suggestion(name, known)} "
            f"Known keys: {', '.join(known)}."
        )
    given = table.get("output", [])
    outputs = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in outputs):
        raise InputError(f"output in table is {given!r:.60}; expected the names of columns.")
    with as_keys("table"):
        how = Reading.of(table)
    for name in (name for name in how.join if not Path(name).is_file()):
        raise InputError(f"join in table is {name!r}, but there is no such file. Check the path.")
    return Layout(
        replace(how, join=tuple(str(Path(name).absolute()) for name in how.join)), outputs
    )


def read_draws(path: Path, place: str, n: int, layout: Layout | None = None) -> Draws:
    """Read a program's output, of `n` draws or fewer; `place` is how messages name it.

    With a `layout` it is a table, whose length need not follow from `n`.
    """
    try:
        if path.suffix == ".npy":
            return _array(path, place, n)
        if layout is not None or path.suffix in (".xlsx", ".parquet"):
            return _table(path, place, layout)
        text = _text(path, place, n).strip()
        if _JSON.match(text):
            return _json(text, place, n)
        return _table(path, place, None) if _header(text) else _numbers(text, place)
    except FileNotFoundError:
        raise SimulatorError(f"The program did not write {place} in its working folder.") from None
    except (OSError, *_MALFORMED) as error:
        machine = isinstance(error, OSError) and error.errno in MACHINE_FAULTS
        kind = MachineError if machine else SimulatorError
        raise kind(f"The draws in {path if machine else place} cannot be read: {error}") from None


def _array(path: Path, place: str, n: int) -> Draws:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    named = {name: array[name] for name in array.dtype.names or ()} or {UNNAMED: array}
    for name, own in named.items():
        if own.size > n:
            raise SimulatorError(
                f"The program wrote {own.size} numbers{whose(name)} to {place}; expected {n}."
            )
    return {k: np.array(v).astype(float, casting="same_kind").ravel() for k, v in named.items()}


def _text(path: Path, place: str, n: int) -> str:
    """The file's text. Reading stops once it is longer than `n` draws of its outputs could be."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        blocks = [first := file.read(_BLOCK)]
        if is_json := bool(_JSON.match(first)):
            names = set(_KEY.findall(first))
        else:
            names = set(_header(first)) or {UNNAMED}
        widest = _WIDEST * (_STEPS if is_json and (n == 1 or _SERIES.search(first)) else 1)
        while block := file.read(_BLOCK):
            if len(blocks) == 1 and names == {UNNAMED} and first.strip().count("\n") > 1:
                _numbers(first.rpartition("\n")[0], place)  # which refuses a log by its own words
            if is_json:
                names.update(_KEY.findall(blocks[-1][-_WIDEST:] + block))
            if len(blocks) * _BLOCK > _SLACK + n * widest * len(names):
                raise SimulatorError(
                    f"The program wrote {path.stat().st_size:,} bytes to {place}, far more than "
                    f"{n:,} draws take.{beginning(path)} {_ADVICE}"
                )
            blocks.append(block)
    return "".join(blocks)


def _numbers(text: str, place: str) -> Draws:
    return {UNNAMED: np.array([_plain(word, place) for word in _SEPARATORS.split(text) if word])}


def _header(text: str) -> list[str]:
    """The first line of names that has a number under it, or nothing if the text is no table."""
    lines = [line for line in text[:_SLACK].split("\n", HEAD_ROWS)[:HEAD_ROWS] if line.strip()]
    opening = next((word for line in lines[:1] for word in _SEPARATORS.split(line) if word), "")
    if _number(opening) is not None:
        return []
    for above, below in pairwise(lines):
        mark = next((mark for mark in "\t;," if mark in above), None)
        names, cells = ([one.strip(' "') for one in own.split(mark)] for own in (above, below))
        numeric = any(is_number(cell) or _number(cell) is not None for cell in cells)
        if numeric and any(names) and all(_number(name) is None for name in names if name):
            return names
    return []


def beginning(path: Path) -> str:
    """For an error: how a program's text begins, and whether it seems to have decimal commas."""
    with path.open("rb") as file:
        text = "" if path.suffix == ".npy" else file.read(200).decode(errors="replace").strip()
    words = re.split(r"[\s;]+", text)
    commas = any(map(_COMMA.fullmatch, words)) and "." not in text
    return _POINTS * commas + f" It begins {text[:60]!r}." * bool(text)


def _number(word: str) -> float | None:
    word = word.strip().lower()
    try:
        return float(word.replace("d", "e"))  # Fortran writes 1.0D+00
    except ValueError:
        return (
            math.nan
            if not word or MISSING.fullmatch(word)
            else {"true": 1.0, "false": 0.0}.get(word)
        )


def _plain(word: str, place: str) -> float:
    if (number := _number(word)) is None:
        raise SimulatorError(
            f"The program wrote {word[:40]!r} to {place}; expected only numbers, JSON, or a table "
            f"with a header.{_POINTS if _COMMA.fullmatch(word.strip()) else ' ' + _ADVICE}"
        )
    return number


def _json(text: str, place: str, n: int) -> Draws:
    """An object of numbers or of lists, or several such objects, listed or in a row.

    A list is a series if it stands in another list, or if there is an object for each run.
    """
    decoder, records, position = json.JSONDecoder(), [], 0
    while position < len(text):
        value, position = decoder.raw_decode(text, position)
        records += value if isinstance(value, list) else [value]
        while position < len(text) and text[position].isspace():
            position += 1
    if not all(isinstance(record, dict) and record and all(record) for record in records):
        raise SimulatorError(f'The JSON in {place} is not objects such as {{"cost": 12.5}}.')

    def numbers(name: str, value: Any) -> list[float]:
        listed = value if isinstance(value, list) else [value]
        if not all(one is None or isinstance(one, int | float) for one in listed):
            raise SimulatorError(
                f"The output {name!r} in {place} is {value!r:.40}; expected numbers. Leave it out."
            )
        return [math.nan if one is None else float(one) for one in listed]

    def runs(name: str, value: Any) -> Values:
        nested = isinstance(value, list) and any(isinstance(one, list) for one in value)
        if nested or (isinstance(value, list) and len(records) == n):
            each = (
                [one and numbers(name, one) for one in value] if nested else [numbers(name, value)]
            )
            paths = read_series(Series(each), name)[0]
            return replace(paths, maybe_numbers=not nested and len(value) <= 1)
        return np.array(numbers(name, value))

    names = dict.fromkeys(name for record in records for name in record)
    return {name: _joined(name, [record.get(name) for record in records], runs) for name in names}


def _joined(name: str, values: list[Any], runs: Callable[[str, Any], Values]) -> Values:
    if all(one is None or isinstance(one, int | float) for one in values):
        return np.array(values, dtype=float)
    return together([runs(name, one) for one in values])


def _table(path: Path, place: str, layout: Layout | None) -> Draws:
    """The outputs in a table, by the reader and the steps of `qfgp fit`."""
    from qfgp._tables.results import read_call  # Only a table needs pandas.

    how, outputs = layout or Layout(Reading())
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        first, _, rest = file.read(_BLOCK).lstrip().partition("\n")
    if how.decimal is None and "," not in rest and path.suffix != ".xlsx":
        how = replace(how, decimal="point")  # So 1.250 is a fraction between semicolons too.
    # Names on the first line are the header even if every run was lost, and no number follows.
    header = _header(first + "\n" + rest.lstrip("\n").partition("\n")[0])
    try:
        with as_keys("the command's table"):
            return read_call(path, place, how, outputs, header)
    except InputError as error:
        cause = getattr(error.__cause__, "__cause__", None)
        if isinstance(cause, OSError):
            raise cause from None
        hint = "" if layout else f"{beginning(path)} {_ADVICE}"
        raise SimulatorError(f"The program's table cannot be read: {error}{hint}") from None
