"""What a user may say about reading a table, as flags or as keys. Imports nothing slow."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

from qfgp._base.errors import InputError, check_choice
from qfgp._tables.conditions import parse_condition

ROWS = ("last", "mean", "sum", "max", "min", "all", "series", "list")


@dataclass(frozen=True)
class Reading:
    """How to read a table. Each field is the flag, and the config file's key, of that name."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep: tuple[str, ...] = ()
    split: tuple[str, ...] = ()
    pivot: tuple[str, ...] = ()
    join: tuple[str, ...] = ()
    run: tuple[str, ...] = ()
    step: str | None = None
    rows: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", ("point", "comma")), ("rows", ROWS)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for text in self.keep:
            parse_condition(text)
        for text in (text for text in self.pivot if len(parts(text)) < 2):
            raise InputError(
                f"--pivot is {text!r}; expected the column of names, a comma, and the column of "
                "values, as in Name,Value."
            )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Reading":
        """Take the fields from parsed flags or from a table of keys, and ignore all else."""
        found: dict[str, Any] = {}
        for field in (field for field in fields(cls) if given.get(field.name) is not None):
            value, many = given[field.name], field.default == ()
            texts = value if many and isinstance(value, list | tuple) else [value]
            if not all(isinstance(text, str) for text in texts):
                raise InputError(f"{field.name} is {value!r:.60}; expected text in quotes.")
            found[field.name] = tuple(texts) if many else value
        return cls(**found)

    @property
    def reduces(self) -> bool:
        """Whether the rows of a run are to become one."""
        return self.rows not in (None, "all")

    @property
    def gathers(self) -> bool:
        """Whether that one row is to keep the values of them all."""
        return self.rows in ("series", "list")


KEYS = tuple(field.name for field in fields(Reading))


@contextmanager
def as_keys(place: str) -> Iterator[None]:
    """Word the advice of an error for a place where the options are keys, and not flags."""
    flag = "--(" + "|".join([*KEYS, "inputs", "categories", "output"]) + r")\b"
    choice = rf"--(rows|decimal) ({'|'.join(ROWS)}|point|comma)\b"
    try:
        yield
    except InputError as error:
        text = str(error).replace("give --skip-missing", "set max_lost in [options]")
        if keys := list(dict.fromkeys(re.findall(flag, text))):
            text = re.sub(choice, r'\1 = "\2"', text)
            text = re.sub(r"--(keep|split|pivot|run|output) '([^']*)'", r"\1 = '\2'", text)
            text = (
                re.sub(flag, r"\1", text) + f" Here that is the key {' or '.join(keys)} in {place}."
            )
        raise InputError(text) from error


def parts(text: str) -> list[str]:
    """The names in a list with commas."""
    cells = next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def formulas(text: str) -> list[str]:
    """The parts of a list whose entries may have commas of their own, within parentheses."""
    found = re.split(r",(?![^()]*(?:\([^()]*\)[^()]*)*\))", text)
    return [one.strip() for one in found if one.strip()]


def joined(names: Sequence[str]) -> str:
    """The list with commas from which `parts` gives these names back."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()
