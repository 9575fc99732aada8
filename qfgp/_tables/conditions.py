"""Conditions on rows, such as `type == scalar and step >= 10`. They are parsed, never run."""

import re
from typing import NamedTuple

from qfgp._base.errors import InputError

_QUOTED = r""""[^"]*"|'[^']*'"""
_BARE = r"""(?:(?!\s(?:and|or)(?:\s|$))[^<>=!"'&|])+"""
_COMPARISON = re.compile(
    rf"\s*({_QUOTED}|{_BARE})\s*(==|!=|<=|>=|=|<|>)\s*({_QUOTED}|{_BARE})\s*(?:(and|or)\s|$)"
)


class Comparison(NamedTuple):
    """A column's name, one of ==, !=, <, <=, > and >=, and a value as it was written."""

    column: str
    operator: str
    value: str


def parse_condition(text: str) -> list[list[Comparison]]:
    """The alternatives that `or` separates, each with the comparisons that `and` joins."""
    alternatives: list[list[Comparison]] = [[]]
    position = 0
    while (match := _COMPARISON.match(text, position)) and match[1].strip() and match[3].strip():
        column, value = (re.sub(r"""^(["'])(.*)\1$""", r"\2", match[i].strip()) for i in (1, 3))
        alternatives[-1].append(Comparison(column, "==" if match[2] == "=" else match[2], value))
        if not match[4]:
            return alternatives
        alternatives += [[]] * (match[4] == "or")
        position = match.end()
    raise InputError(
        f"--keep is {text!r}; expected a column, one of == != < <= > >=, and a value, as in "
        "step >= 10. Join several with 'and' or 'or', and put quotes round text with such signs."
    )
