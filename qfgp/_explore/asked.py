"""A question from the page, read with a check of every part."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qfgp._base.errors import InputError
from qfgp._explore.source import Edition
from qfgp._goals.objectives import Constraint, CVaR, Mean, Objective, Probability, Quantile

_KINDS = ("quantile", "mean", "lower", "upper", "below", "above")
_MOST_ROWS, _LARGEST = 100, 1e100


@dataclass(frozen=True)
class Asked:
    """One JSON value, and what to call it in an error."""

    edition: Edition
    value: Any
    name: str = "The question"

    def _refuse(self, expected: str) -> InputError:
        return InputError(f"{self.name} is {self.value!r:.60}; expected {expected}.")

    def __getitem__(self, key: str) -> "Asked":
        if not isinstance(self.value, dict):
            raise self._refuse("an object")
        return Asked(self.edition, self.value.get(key), key)

    def each(self, count: int | None = None) -> list["Asked"]:
        """The entries of a list."""
        own = self.value
        if not isinstance(own, list) or len(own) != (
            min(len(own), _MOST_ROWS) if count is None else count
        ):
            raise self._refuse(f"a list of {f'at most {_MOST_ROWS}' if count is None else count}")
        return [Asked(self.edition, one, f"An entry of {self.name}") for one in own]

    def choice(self, choices: Any) -> Any:
        if type(self.value) not in (str, int) or self.value not in choices:
            raise self._refuse(f"one of {list(choices)!r:.200}")
        return self.value

    def number(self) -> float:
        if self.value is None:
            raise InputError("Type a number in each box.")
        if type(self.value) not in (int, float) or not abs(self.value) <= _LARGEST:
            raise self._refuse("a finite number")
        return float(self.value)

    def _share(self, what: str) -> float:
        if not 0 < (share := self.number()) < 1:
            raise InputError(f"The {what} is {100 * share:.10g}%. Give one between 0% and 100%.")
        return share

    def point(self) -> np.ndarray:
        """(d,) a setting, with a code for each category."""
        inputs = self.edition.views[0].inputs
        x = [one.number() for one in self.each(len(inputs))]
        for one, value in zip(inputs, x, strict=True):
            if one.labels and value not in one.codes:
                raise InputError(f"{one.name} has no category with the code {value:g}.")
            if one.whole and not value.is_integer():
                raise InputError(f"{one.name} is {value:g}, but takes whole numbers only.")
            if one.log and not 0 < value < math.inf:
                raise InputError(f"{one.name} is {value:g}, but takes positive numbers only.")
        return np.array(x)

    def objective(self) -> Objective:
        """From a row of the form: an `output`, a `kind`, and that kind's one `number`."""
        keys = {view.output: view.key or None for view in self.edition.views}
        of, kind = keys[self["output"].choice(keys)], self["kind"].choice(_KINDS)
        if kind == "mean":
            return Mean(of=of)
        if kind in ("below", "above"):
            return Probability(**{kind: self["number"].number()}, of=of)
        level = self["number"]._share("level")
        return Quantile(level, of=of) if kind == "quantile" else CVaR(level, kind, of=of)

    def constraint(self) -> Constraint:
        """From such a row with a `side` and a `limit`."""
        objective, side = self.objective(), self["side"].choice(("at_least", "at_most"))
        limit = self["limit"]
        chance = isinstance(objective, Probability)
        return Constraint(objective, **{side: limit._share("limit") if chance else limit.number()})
