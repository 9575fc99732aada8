"""An emulator or a result, seen in one way: points in, NumPy arrays out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from qfgp._arrays import as_tensor, group_rows
from qfgp._emulator import cautions
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.forecast import Forecast
from qfgp._emulator.outputs import Outputs
from qfgp._emulator.surrogate import Surrogate
from qfgp._errors import InputError
from qfgp._objectives import Objective, Probability, Quantile
from qfgp._results.estimate import Estimate, estimate
from qfgp._results.result import Result
from qfgp._spaces.points import read_points

Subject = QuantileEmulator | Result
_EXAMPLES = 10
_MIXED_BAND_LEVELS = 21  # a mixture's band costs one linearisation per level


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


@dataclass(frozen=True, eq=False)
class View:
    """Points are (m, d) arrays of the inputs that can be chosen; any environment is mixed in."""

    emulator: QuantileEmulator
    result: Result | None

    @staticmethod
    def of(subject: object) -> "View":
        if isinstance(subject, Result):
            return View(subject.emulator, subject)
        if isinstance(subject, QuantileEmulator):
            return View(subject, None)
        raise InputError(
            f"subject is a {type(subject).__name__}; expected a fitted qfgp.QuantileEmulator, or "
            "the Result of qfgp.optimize(...) or study.result()."
        )

    @property
    def surrogate(self) -> Surrogate:
        return self.forecast.surrogate

    @property
    def outputs(self) -> Outputs:
        return (self.result or self.emulator)._outputs

    @cached_property
    def forecast(self) -> Forecast:
        return self.outputs.forecast(None)

    @property
    def names(self) -> tuple[str, ...]:
        return self.emulator.input_names[: self.trained.shape[1]]

    @property
    def output(self) -> str:
        return self.emulator.output_name or "output"

    @cached_property
    def trained(self) -> np.ndarray:
        """The distinct points that were simulated."""
        X = self.surrogate.model.X
        return array(group_rows(X[:, : X.shape[1] - len(self.outputs.environment.names)])[0])

    @property
    def centre(self) -> np.ndarray:
        """(d,) a result's answer, or each input's middle value among those simulated."""
        if self.result is not None:
            return self.result.x
        return np.sort(self.trained, axis=0)[(len(self.trained) - 1) // 2]

    def tensor(self, values: Any) -> Tensor:
        return as_tensor("X", values, self.emulator._device)

    def points(self, X: Any) -> np.ndarray:
        """A user's points; for None, the answer, or ten simulated ones from lowest to highest."""
        if X is None and self.result is not None:
            return self.centre[None]
        if X is None:
            surrogate = self.surrogate
            order = array((surrogate.observed.curves @ surrogate.grid.weights).argsort())
            ranks = np.unique(np.linspace(0, len(order) - 1, _EXAMPLES).round().astype(int))
            return self.trained[order[ranks]]
        points = read_points(
            X,
            self.outputs.encoding.inputs[: len(self.names)],
            self.emulator._device,
            by_name=self.emulator._named,
        )
        if not len(points):
            raise InputError("X has no rows; expected at least one point.")
        cautions.check_range(self.surrogate, points)
        return array(points)

    def point(self, name: str, x: Any) -> np.ndarray:
        """(d,) one point of a user's, or `centre` for None."""
        points = self.centre[None] if x is None else self.points(x)
        if len(points) > 1:
            raise InputError(f"{name} holds {len(points)} points; expected one.")
        return points[0]

    def levels(self, count: int = 99) -> np.ndarray:
        """Evenly spaced levels from 1% to 99%, or as far out as the data can tell."""
        low, high = self.surrogate.known_levels
        return np.linspace(max(low, 0.01), min(high, 0.99), count)

    def quantiles(self, X: np.ndarray, levels: Any) -> np.ndarray:
        """(m, P) the quantiles at each point."""
        return array(self.forecast.quantiles(self.tensor(X), self.tensor(levels)))

    def band(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Levels (P,), and the ends (m, P) of the 95% interval of each quantile."""
        if not self.outputs.environment.names:
            return self.levels(), *self.emulator.interval(X, self.levels())
        p = self.levels(_MIXED_BAND_LEVELS)
        lower, upper = np.array([self.estimate(Quantile(one), X).intervals for one in p]).T
        return p, lower, upper

    def below(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(m, T) the probability that the output is strictly below each y."""
        return array(self.forecast.below(self.tensor(X), self.tensor(y), strict=True))

    def values(self, objective: Objective, X: np.ndarray) -> np.ndarray:
        """(m,) an objective at many points, as `estimate` gives it at a few."""
        return array(
            self.forecast.reported(objective, self.forecast.values(objective, self.tensor(X)))
        )

    def estimate(self, objective: Objective, X: np.ndarray) -> Estimate:
        """An objective and its 95% interval at a few points."""
        return estimate(self.forecast, objective, self.tensor(X))

    def title(self, objective: Objective) -> str:
        """The objective in words, with the output's name."""
        if isinstance(objective, Probability):
            return f"chance of {self.output} below {objective.below:g}"
        name = self.emulator.output_name
        label = "median" if objective == Quantile(0.5) else objective.label
        return f"{label} of {name}" if name else label

    def describe(self, x: np.ndarray) -> str:
        """A point in words; environmental inputs may follow the others."""
        pairs = zip(self.emulator.input_names, x.tolist(), strict=False)
        return ", ".join(f"{name} = {setting(value)}" for name, value in pairs)

    @property
    def answer_name(self) -> str:
        """What to call a result's `x`."""
        return "Recommended" if self.result and self.result.feasible else "Nearest to feasible"


def setting(value: float) -> str:
    """An input's value: whole if it is whole, else to six digits."""
    return f"{value + 0.0:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
