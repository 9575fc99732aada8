"""The types of the public calls' arguments. Imports no torch."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np


class ArrayLike(Protocol):
    """A NumPy array, a tensor, or a pandas series or data frame."""

    def __array__(self) -> np.ndarray: ...


class Distribution(Protocol):
    """A frozen `scipy.stats` distribution."""

    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


class SeriesLike(Protocol):
    """A `qfgp.Series`."""

    @property
    def after(self) -> str: ...


Value = int | float | str | bool | tuple[object, ...] | None
"""One input's value. None and tuples are categories."""

Numbers = float | Sequence[float] | ArrayLike
"""One number, or a vector of them."""

Point = Mapping[str, Value] | Sequence[Value] | ArrayLike
"""The d inputs of one run: by name, or in their order."""

Points = Point | Sequence[Point]
"""One point, or m of them, as an (m, d) array, a data frame or a list."""

Rows = Sequence[Numbers] | ArrayLike
"""Numbers for each of n points: (n, N), n vectors of any lengths, or one number each."""

Outcomes = Numbers | SeriesLike | Mapping[str, Numbers | SeriesLike]
"""What a simulator returns: its draws, or those of each output by name."""

Simulator = Callable[..., Outcomes]
"""A function `(x, n, seed)`, or what `per_run` returns."""

Where = Callable[[np.ndarray], ArrayLike | Sequence[bool]]
"""A test of (m, d) points, which gives m bools."""


class Posterior(Protocol):
    """A `qfgp.Calibration`."""

    def interval(self, name: str, /) -> tuple[float, float]: ...


class LogLike(Protocol):
    """A `qfgp.Log`."""

    @property
    def low(self) -> float: ...


Law = Sequence[Value] | ArrayLike | Mapping[Value, float] | Distribution
Laws = Mapping[str, Law] | Mapping[str | tuple[str, ...], Law] | ArrayLike | Posterior
"""For each random input, its equally likely values, their probabilities, or its distribution.

A tuple of names has a table of their joint samples. A data frame is such a table by itself, and
so is a calibration.
"""

Priors = Mapping[str, Law | LogLike | Value]
"""For each input its law, a range `(low, high)`, or its one known value."""

Observed = Rows | Outcomes | Mapping[str, Rows | Numbers | SeriesLike]
"""The observations of the only output, or those of each observed output by name."""

Errors = Numbers | str | Mapping[str, Numbers | str] | None
"""The standard deviations of measurement errors, or a share such as "5%"; likewise by name."""

StrPath = str | os.PathLike[str]
"""A file's name."""
