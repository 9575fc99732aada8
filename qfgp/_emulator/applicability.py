"""Reasons to doubt a prediction at one input: no run lies near it, or its interval is wide.

Validation predicts each run from the others, so it speaks only for points that lie as near to a run
as the runs lie to one another. That region is the area of applicability (Meyer and Pebesma, 2021).
"""

import math
from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from qfgp._goals.objectives import Mean, Quantile
from qfgp._laws.forecast import Forecast
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import posterior
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import describe, shown
from qfgp._tensors.arrays import group_rows

_NEAR, _FAR = 0.05, 0.25  # of an input's range: so near a run is always near, and so far never
_SPACED = 1000  # runs, at most, whose spacing is measured
_WIDE = 0.5  # of the range of nine runs in ten: an interval this wide leaves much open
_WIDE_EXACT = 0.05  # the same for an output that is not random, of its range over all runs


class Applicability:
    """Where an emulator's runs lie, over the inputs that can be chosen."""

    def __init__(self, outputs: Outputs) -> None:
        whole = outputs.encoding.first(
            len(outputs.encoding.inputs) - len(outputs.environment.names)
        )
        self._inputs, self._X = whole.inputs, group_rows(outputs.X[:, : len(whole.inputs)])[0]
        self._encoding = Encoding.covering(whole.inputs, self._X).transformed(whole.transforms)
        self._scaled = self._encoding.scale(self._X)
        self._reach = [_spacing(column.unique()) for column in self._scaled.T]
        some = self._X[:: -(-len(self._X) // _SPACED)]
        apart = self._encoding.distance(some, some).fill_diagonal_(math.inf).amin(1)
        self._joint_reach = max(float(apart.max()), _NEAR)

    def remote(self, x: Tensor) -> list[str]:
        """In what way no run is near the point x (d,): in one input, in two, or in all at once."""
        if found := list(self._alone(x)) or list(self._in_pairs(x)):
            return found
        if self._encoding.distance(x[None], self._X).min() > self._joint_reach:
            return ["No run was near this combination of the inputs."]
        return []

    def _alone(self, x: Tensor) -> Iterator[str]:
        gaps = (self._scaled - self._encoding.scale(x)).abs().amin(0).tolist()
        for one, value, runs, gap, reach in zip(
            self._inputs, x.tolist(), self._X.T, gaps, self._reach, strict=True
        ):
            low, high = (float(end) for end in runs.aminmax())
            if one.labels or low == high:
                if not (runs == value).any():
                    yield f"No run had {one.name} = {shown(one.value(value))}."
            elif gap > reach and low < value < high:
                ends = (float(runs[runs < value].max()), float(runs[runs > value].min()))
                yield f"No run had {one.name} between {' and '.join(map(shown, ends))}."
            elif gap > reach:
                ends_words = f"{shown(low)} to {shown(high)}"
                yield f"{one.name} = {shown(value)} lies outside the runs' range, {ends_words}."

    def _in_pairs(self, x: Tensor) -> Iterator[str]:
        same = self._X == x  # noqa: SIM300
        for pair in combinations((j for j, one in enumerate(self._inputs) if one.labels), 2):
            if not same[:, pair].all(1).any():
                both = (
                    describe({self._inputs[j].name: self._inputs[j].value(float(x[j]))})
                    for j in pair
                )
                yield f"No run had {' together with '.join(both)}."


def _spacing(values: Tensor) -> float:
    """The greatest distance from one of these increasing values to its nearest neighbour."""
    gaps, edge = values.diff(), values.new_tensor([math.inf])
    nearest = torch.cat([edge, gaps]).minimum(torch.cat([gaps, edge]))
    return min(max(float(nearest.max()), _NEAR), _FAR) * (1 + 1e-9)


def is_vague(forecast: Forecast, x: Tensor) -> bool:
    """Whether the interval of the median at x (d,) is wide beside the output's own spread."""
    law, X = forecast.law, x[None]
    low, high = forecast.quantiles(X, x.new_tensor([0.05, 0.95]))[0].tolist()
    allowed, typical = _WIDE * (high - low), Mean() if law.noiseless else Quantile(0.5)
    if law.noiseless:
        allowed = max(
            allowed, _WIDE_EXACT * float(law.observed.steps.max() - law.observed.steps.min())
        )
    low, high = posterior(forecast, typical, X).intervals[0]
    return not high - low <= max(allowed, law.support.step)


def vague_words(output: str) -> str:
    return f"The runs leave the typical value of {output or 'the output'} very uncertain here."
