"""One input: its name, its kind, and its values as numbers. Imports no torch.

A point is a row of floats. A category stands in it by its code, which is its position among the
input's categories. Bools, and text that reads as numbers, keep those numbers as their codes.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, suggestion
from qfgp._base.types import Value


@dataclass(frozen=True)
class Input:
    """A number, which may be `whole` or have a `log` scale, or a category among `labels`."""

    name: str
    whole: bool = False
    log: bool = False
    labels: tuple[Value, ...] = ()
    codes: tuple[float, ...] = ()

    def value(self, number: float) -> Value:
        """An entry of a point, as the user would write it."""
        if number in self.codes:
            return self.labels[self.codes.index(number)]
        return int(number) if self.whole and number.is_integer() else number

    def code(self, label: Any) -> float:
        """The code of a category, given as the user would write it."""
        label = plain(label)
        if label in self.labels:
            return self.codes[self.labels.index(label)]
        number = own_numbers([label])
        if number and number[0] in self.codes and own_numbers(self.labels) == self.codes:
            return number[0]
        raise InputError(
            f"{self.name} is {label!r:.60}, an unknown category; expected one of {self.choices}."
            + (suggestion(label, map(str, self.labels)) or " Correct it, or leave that point out.")
        )

    @property
    def choices(self) -> str:
        """The categories, for a message."""
        return ", ".join(map(repr, self.labels[:12])) + ", …" * (len(self.labels) > 12)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"labels": list(self.labels), "codes": list(self.codes)}

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Input":
        listed: dict[str, Any] = {key: plain(stored[key]) for key in ("labels", "codes")}
        return Input(**stored | listed)


def params_of(inputs: Sequence[Input], x: Iterable[float]) -> dict[str, Value]:
    """A point's values by name; `x` may leave out the last inputs."""
    return {one.name: one.value(float(number)) for one, number in zip(inputs, x, strict=False)}


def describe(params: dict[str, Value], digits: int = 10) -> str:
    """A point in words."""
    return ", ".join(f"{name} = {shown(value, digits)}" for name, value in params.items())


def shown(value: Value, digits: int = 6) -> str:
    """An input's value in words: whole if it is whole, else to so many digits."""
    if not isinstance(value, float):
        return str(value)
    return (
        f"{value + 0.0:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.{digits}g}"
    )


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own, and a list, as JSON gives a tuple back, as that tuple."""
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def own_numbers(labels: Iterable[Any]) -> tuple[float, ...] | None:
    """The labels as distinct finite numbers, if they all read as such."""
    try:
        numbers = tuple(float(label) for label in labels)
    except (TypeError, ValueError, OverflowError):
        return None
    usable = all(map(math.isfinite, numbers)) and len(set(numbers)) == len(numbers)
    return numbers if usable else None


def are_categories(values: Iterable[Any]) -> bool:
    """Whether listed values are categories by themselves: only bools, or some text or the like."""
    listed = list(values)
    text = any(value is None or isinstance(value, str | tuple) for value in listed)
    listed = [plain(value) for value in listed]
    return text or (bool(listed) and all(isinstance(value, bool) for value in listed))


def _is_label(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_label, value))
    value = plain(value) if isinstance(value, np.generic) else value
    finite = isinstance(value, Real) and value == value and value not in (math.inf, -math.inf)
    return finite or value is None or isinstance(value, str)


def check_printable(one: Input) -> None:
    """Refuse categories that a table, a report or a program's arguments could not tell apart."""
    printed: dict[str, Value] = {}
    for label in one.labels:
        text = " ".join(str(label).replace("\ufeff", "").replace("\u200b", "").split())
        # A CSV file may put quotes around a cell, and an apostrophe before a formula's sign.
        text = re.sub(r"(^|;)'(?=[-+=@])", r"\1", re.sub(r'^"(.+)"$', r"\1", text))
        forms = {unicodedata.normalize("NFC", text)}
        if isinstance(label, float):
            forms.add(text.removesuffix(".0"))
        elif isinstance(label, bool):  # as a program is given it
            forms.add(str(int(label)))
        for form in forms & printed.keys():
            raise InputError(
                f"{one.name} has the categories {printed[form]!a:.60} and {label!a:.60}, which "
                f"are both written {form!r:.60}, so their runs could be mixed up. Rename one."
            )
        printed |= dict.fromkeys(forms, label)


def categories(name: str, values: Iterable[Any]) -> tuple[tuple[Value, ...], tuple[float, ...]]:
    """Distinct labels and their codes, in the order of the codes."""
    listed = list(values)
    for value in listed:
        if not _is_label(value):
            raise InputError(
                f"{name} holds {value!r:.60}; expected text, bools, finite numbers, None or tuples "
                "of those as categories. Give it a name, and look that name up in the simulator."
            )
    labels = tuple(dict.fromkeys(map(plain, listed)))
    if not labels:
        raise InputError(f"{name} has no categories; expected at least one.")
    codes = own_numbers(labels) if are_categories(labels) else None
    if codes is None:
        return labels, tuple(map(float, range(len(labels))))
    return tuple(labels[i] for i in np.argsort(codes)), tuple(sorted(codes))
