"""The draws that a program wrote: plain numbers, JSON, or a table with a header."""

import csv
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from qfgp._draws import UNNAMED, Draws, whose
from qfgp._errors import MachineError, SimulatorError
from qfgp._execution.call import MACHINE_FAULTS

_BLOCK = 2**18  # characters that are read at a time
_SLACK = 2**20  # characters that any output may have
_WIDEST = 100  # and for each number, with its name in JSON and the white space around it
_JSON = re.compile(r"\s*(\[\s*)?\{")
_KEY = re.compile(r'"([^"\n]{1,100})"\s*:')
_MALFORMED = (EOFError, TypeError, ValueError, OverflowError, RecursionError, csv.Error)
_SEPARATORS = re.compile(r"[\s,;\[\]]+")
_MISSING = ("", "na", "null", "none")
_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_POINTS = " It seems to write decimal commas: have it write points, as it may with LC_ALL=C."
_ADVICE = "Send messages to standard error, or the draws to a file named by output=."


def read_draws(path: Path, place: str, n: int) -> Draws:
    """Read a program's output, of `n` draws or fewer; `place` is how messages name it."""
    try:
        if path.suffix == ".npy":
            return _array(path, place, n)
        return _parsed(_text(path, place, n), place)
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
            header, ended, _ = first.lstrip().partition("\n")
            words = _SEPARATORS.split(header) if ended else []
            names = {word for word in words if _number(word) is None} or {UNNAMED}
        while block := file.read(_BLOCK):
            if len(blocks) == 1 and not is_json and first.strip().count("\n") > 1:
                _parsed(first.rpartition("\n")[0], place)  # which refuses a log by its own words
            if is_json:
                names.update(_KEY.findall(blocks[-1][-_WIDEST:] + block))
            if len(blocks) * _BLOCK > _SLACK + n * _WIDEST * len(names):
                raise SimulatorError(
                    f"The program wrote {path.stat().st_size:,} bytes to {place}, far more than "
                    f"{n:,} draws take.{beginning(path)} {_ADVICE}"
                )
            blocks.append(block)
    return "".join(blocks)


def _parsed(text: str, place: str) -> Draws:
    text = text.strip()
    if _JSON.match(text):
        return _json(text, place)
    words = [word for word in _SEPARATORS.split(text) if word]
    if words and _number(words[0]) is None and (table := _table(text, place)) is not None:
        return table
    return {UNNAMED: np.array([_plain(word, place) for word in words])}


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
        return math.nan if word in _MISSING else {"true": 1.0, "false": 0.0}.get(word)


def _plain(word: str, place: str) -> float:
    if (number := _number(word)) is None:
        raise SimulatorError(
            f"The program wrote {word[:40]!r} to {place}; expected only numbers, JSON, or a table "
            f"with a header.{_POINTS if _COMMA.fullmatch(word.strip()) else ' ' + _ADVICE}"
        )
    return number


def _json(text: str, place: str) -> Draws:
    """An object of numbers or of lists, or several such objects, listed or in a row."""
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

    names = dict.fromkeys(name for record in records for name in record)
    return {
        name: np.array([one for record in records for one in numbers(name, record.get(name))])
        for name in names
    }


def _table(text: str, place: str) -> Draws | None:
    """The columns under a line of names; None if the text is no such table."""
    lines = [line for line in text.splitlines() if line.strip()]
    mark = next((mark for mark in "\t;," if mark in lines[0]), " ")
    cells = lines if mark != " " else [" ".join(line.split()) for line in lines]
    header, *rows = csv.reader(cells, delimiter=mark, skipinitialspace=True)
    names = [name.strip() for name in header]
    if not rows or len(rows[0]) != len(names) or any(_number(name) is not None for name in names):
        return None
    if len(set(names)) < len(names):
        raise SimulatorError(f"The table in {place} has the columns {names}; expected each once.")
    for number, row in enumerate(rows, 2):
        if len(row) != len(names):
            raise SimulatorError(
                f"Row {number} of the table in {place} has {len(row)} cells; expected one for each "
                f"of {', '.join(names)}. Write NaN for a lost run, and decimal points, not commas."
            )
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {name: np.array([_plain(cell, place) for cell in own]) for name, own in columns}
