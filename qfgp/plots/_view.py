"""One output of an emulator or of a result, seen in one way: points in, NumPy arrays out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._draws.calls import UNNAMED, underived
from qfgp._emulator import cautions
from qfgp._emulator.emulator import QuantileEmulator, adopting, is_named, outputs_of
from qfgp._emulator.sensitivity import Sensitivity, sensitivity, varied_inputs
from qfgp._emulator.series import pairs_at
from qfgp._emulator.validation import Validation
from qfgp._goals.objectives import (
    Constraint,
    Mean,
    Objective,
    Probability,
    Quantile,
)
from qfgp._laws.feasibility import feasibility
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._laws.posterior import Posterior
from qfgp._laws.series import quantiles as series_quantiles
from qfgp._results.emulation import survey_in
from qfgp._results.figures import Figure, predict
from qfgp._results.restrictions import Restrictions
from qfgp._results.result import Result, basis_of, settings_of
from qfgp._results.spending import Spending
from qfgp._results.survey import Survey
from qfgp._spaces.domain import Domain
from qfgp._spaces.inputs import Input, describe, params_of, shown
from qfgp._spaces.points import read_points
from qfgp._tensors.arrays import as_tensor, group_rows
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference
from qfgp.plots._scales import is_logarithmic, middle_of
from qfgp.plots._words import side, summary

Subject = QuantileEmulator | Result
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
_EXAMPLES, _PAIRS, SOBOL_POINTS = 10, 500, 2048
_MIXED_BAND_LEVELS = 21  # a mixture's band costs one linearisation per level


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()


def laws_of(subject: Subject) -> Outputs:
    """Those of an emulator, or of a result's with its environment mixed in."""
    if not isinstance(subject, Subject):
        raise InputError(
            f"subject is a {type(subject).__name__}; expected a fitted qfgp.QuantileEmulator, "
            "or the Result of qfgp.optimize(...) or study.result()."
        )
    return basis_of(subject).figures.laws if isinstance(subject, Result) else outputs_of(subject)


def constraints_of(subject: Subject) -> tuple[Constraint, ...]:
    """Those of a result, or the boundary that an emulator's runs were placed for."""
    if isinstance(subject, Result):
        return settings_of(subject).constraints
    return survey.settings.constraints if (survey := survey_in(subject)) else ()


@dataclass(frozen=True, eq=False)
class View:
    """Points are (m, d) arrays of the inputs that can be chosen; any environment is mixed in."""

    subject: Subject
    key: str  # the output's, among `outputs`
    restrictions: Restrictions | None = None  # of a stored study
    _indices: dict[Objective, Sensitivity] = field(default_factory=dict, init=False)

    @staticmethod
    def of(subject: Subject, of: str | None = None, series: bool = False) -> "View":
        """The output `of`: by default that of a result's first objective, or the only one.

        It must be one number for each run, or else with `series` a series.
        """
        if of is not None and not (isinstance(of, str) and of):
            raise InputError(f"of is {of!r:.60}; expected the name of one of the outputs.")
        laws = laws_of(subject)
        names, whose = underived(laws.series if series else laws or laws.names), "the emulator"
        if isinstance(subject, Result) and not series:
            of, whose = of or settings_of(subject).objectives[0].of, "the study"
        elif of is None and not series and (own := constraints_of(subject)):
            of = own[0].objective.of
        elif of is None and len(names) > 1:
            raise InputError(
                f"The emulator has the outputs {', '.join(map(repr, names))}. Say which one to "
                f"draw, as in of={names[0]!r}."
            )
        key = laws.name_of(of or next(iter(names), None) or None, whose) if of or names else None
        if key is None or (series and not laws.is_series(key)):
            what = "No output is a series" if key is None else f"{key!r} is one number in each run"
            raise InputError(f"{what}. To draw a number along an input, use plots.fan.")
        if not series:
            laws.check_number(key or None)
        return View(subject, key)

    def about(self, objective: Objective) -> "View":
        """The view of the output that an objective is about."""
        if self.owns(objective):
            return self
        return replace(self, key=View.of(self.subject, objective.of).key)

    def owns(self, objective: Objective) -> bool:
        return objective.of in (None, self.key)

    @property
    def result(self) -> Result | None:
        return self.subject if isinstance(self.subject, Result) else None

    @property
    def survey(self) -> Survey | None:
        """The figures of the study that made an emulator."""
        return survey_in(self.subject)

    @property
    def space(self) -> Domain | None:
        if self.survey:
            return self.survey.settings.space
        return settings_of(self.result).space if self.result else None

    @property
    def outputs(self) -> Outputs:
        return laws_of(self.subject)

    @cached_property
    def forecast(self) -> Forecast:
        return self.outputs.forecast(self.key)

    @cached_property
    def new_runs(self) -> Forecast:
        """Where a new run falls, the emulator's own doubt included."""
        return self.outputs.forecast(self.key, doubt=not self.fixed)

    @property
    def law(self) -> Law:
        return self.forecast.law

    @cached_property
    def emulator(self) -> QuantileEmulator:
        """This output alone, with the environment's inputs like the others."""
        named = isinstance(self.subject, Result) or is_named(self.subject)
        owner = self.subject.emulator if isinstance(self.subject, Result) else self.subject
        alone = adopting(
            QuantileEmulator(bounds=owner.bounds), Outputs({self.key: self.law}), named
        )
        alone.output_name = self.name
        return alone

    def validation(self) -> Validation:
        return cast(Validation, self.emulator.validate())

    @property
    def name(self) -> str | None:
        """What the user calls the output, if anything."""
        owner = self.subject.emulator if isinstance(self.subject, Result) else self.subject
        single = self.key == UNNAMED or owner.output_names == (self.key,)
        return (owner.output_name if single else None) or self.key or None

    @property
    def output(self) -> str:
        return self.name or "output"

    @property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that can be chosen."""
        every = self.outputs.encoding.inputs
        return every[: len(every) - len(self.outputs.environment.names)]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(one.name for one in self.inputs)

    @property
    def aims(self) -> list[tuple[Objective, str]]:
        """A result's objectives on this output, with their directions."""
        if self.result is None:
            return []
        settings = settings_of(self.result)
        pairs = zip(settings.objectives, settings.directions, strict=True)
        return [pair for pair in pairs if self.owns(pair[0])]

    @property
    def constraints(self) -> list[Constraint]:
        """A study's constraints on this output."""
        return [one for one in constraints_of(self.subject) if self.owns(one.objective)]

    @property
    def asked(self) -> list[Objective]:
        """What a result's objectives, and then its constraints, ask of this output."""
        return [one for one, _ in self.aims] + [one.objective for one in self.constraints]

    @property
    def objective(self) -> Objective:
        """The first of those, or else the typical value."""
        return next(iter(self.asked), self.typical)

    @property
    def typical(self) -> Objective:
        return Mean() if self.fixed else Quantile(0.5)

    @property
    def noiseless(self) -> bool:
        return self.law.noiseless

    @property
    def fixed(self) -> bool:
        """Whether a point settles the output: neither noise nor an environment moves it."""
        if self.result is None or not self.outputs.environment.names:
            return self.noiseless
        return self.noiseless and not basis_of(self.result).figures.runs.is_random(self.key or None)

    @cached_property
    def runs(self) -> np.ndarray:
        """The simulator's distinct inputs, with the environment's, as `observed` has them."""
        return array(self.outputs.X if self.outputs.is_series(self.key) else self.law.model.X)

    @cached_property
    def trained(self) -> np.ndarray:
        """The distinct points that were simulated."""
        return array(group_rows(self.tensor(self.runs[:, : len(self.inputs)]))[0])

    def is_log(self, j: int) -> bool:
        """Whether input j is shown on a logarithmic scale."""
        return self._logs[j]

    @cached_property
    def _logs(self) -> list[bool]:
        ends = array(self.space.extent).T if self.space else [None] * len(self.inputs)
        return list(map(is_logarithmic, self.inputs, self.trained.T, ends))

    def fails(self, X: np.ndarray) -> np.ndarray:
        """(m,) where the simulator's calls are known or expected to fail."""
        if known := self.restrictions or self.survey:
            return array(known.fails(self.tensor(X)))
        if self.result:
            return array(basis_of(self.result).failures.barrier(self.tensor(X)) < 0)
        return np.zeros(len(X), bool)

    @cached_property
    def counts(self) -> bool:
        """Whether the output takes only whole values."""
        law = self.law
        if law.support.step:
            return law.support.step.is_integer() and float(law.support.origin).is_integer()
        dataset = self.outputs.dataset
        runs = dataset.outputs.get(self.key) if dataset else None
        return isinstance(runs, np.ndarray) and not (np.nan_to_num(runs) % 1).any()

    def row(self, x: np.ndarray) -> int | None:
        """Where the point is among `runs`, if it is."""
        if self.runs.shape[1] != len(x):
            return None
        coordinates = self.outputs.encoding.scale(self.tensor(np.vstack([self.runs, x])))
        near = (coordinates[:-1] - coordinates[-1]).abs() <= 1e-9
        same = np.where(np.ptp(self.runs, axis=0) > 0, array(near), self.runs == x)
        rows = np.flatnonzero(same.all(1))
        return int(rows[0]) if len(rows) else None

    @property
    def centre(self) -> np.ndarray:
        """(d,) a result's answer, or each input's middle value or commonest category.

        If that is not in a study's space, it is the nearest input that is and was run.
        """
        if self.result is not None:
            return self.result.x
        middle = np.array(list(map(middle_of, self.inputs, self.trained.T)))
        if self.space is None or self.space.snap(self.tensor(middle[None]))[1].all():
            return middle
        points = self.tensor(self.trained)
        distance = self.outputs.encoding.distance(self.tensor(middle[None]), points)[0]
        return self.trained[int(distance.masked_fill(~self.space.snap(points)[1], np.inf).argmin())]

    def tensor(self, values: Any) -> Tensor:
        return as_tensor("X", values, self.outputs.device)

    def points(self, X: Any) -> np.ndarray:
        """A user's points; for None, the answer, or ten simulated ones from lowest to highest."""
        if X is None and self.result is not None:
            return self.centre[None]
        if X is None:
            law = self.law
            order = array((law.warp.forward(law.observed.steps) @ law.grid.weights).argsort())
            ranks = np.unique(np.linspace(0, len(order) - 1, _EXAMPLES).round().astype(int))
            return self.trained[order[ranks]]
        named = isinstance(self.subject, Result) or is_named(self.subject)
        points = read_points(X, self.inputs, self.outputs.device, by_name=named)
        if not len(points):
            raise InputError("X has no rows; expected at least one point.")
        cautions.check_range(self.outputs, points)
        return array(points)

    def point(self, name: str, x: Any) -> np.ndarray:
        """(d,) one point of a user's, or `centre` for None."""
        points = self.centre[None] if x is None else self.points(x)
        if len(points) > 1:
            raise InputError(f"{name} holds {len(points)} points; expected one.")
        return points[0]

    def levels(self, count: int = 99) -> np.ndarray:
        """Evenly spaced levels from 1% to 99%, or as far out as the data can tell."""
        low, high = self.law.known_levels
        return np.linspace(max(low, 0.01), min(high, 0.99), count)

    def quantiles(self, X: np.ndarray, levels: Any, new: bool = True) -> np.ndarray:
        """(m, P) the quantiles of a `new` run at each point, or those of the output itself."""
        forecast = self.new_runs if new else self.forecast
        return array(forecast.quantiles(self.tensor(X), self.tensor(levels)))

    def band(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Levels (P,), and the ends (m, P) of the 95% interval of each quantile."""
        if not self.outputs.environment.names:
            lower, upper = map(np.asarray, self.emulator.interval(X, self.levels()))
            return self.levels(), lower, upper
        p = self.levels(_MIXED_BAND_LEVELS)
        each = (self.predict(Quantile(one), X) for one in p)
        lower, upper = np.array([one.intervals for one in each]).T
        return p, lower, upper

    def below(self, X: np.ndarray, y: np.ndarray, new: bool = True) -> np.ndarray:
        """(m, T) the probability that a `new` run, or the output, is strictly below each y."""
        forecast = self.new_runs if new else self.forecast
        return array(forecast.below(self.tensor(X), self.tensor(y), strict=True))

    def values(self, objective: Objective, X: np.ndarray) -> np.ndarray:
        """(m,) an objective at many points, as the emulator predicts it."""
        return array(self.forecast.values(objective, self.tensor(X)))

    def predict(self, objective: Objective, X: np.ndarray) -> Posterior:
        """An objective and its 95% interval at a few points, as the emulator predicts it."""
        return predict(self.outputs, replace(objective, of=self.key or None), self.tensor(X))

    def chance(self, constraints: Sequence[Constraint], x: np.ndarray) -> float:
        """The emulator's probability that the constraints hold at a point."""
        return float(feasibility(self.outputs, constraints, self.tensor(x[None]))[1])

    def indices(self, objective: Objective) -> Sensitivity:
        """The Sobol' indices of an objective, with every input uniform over the runs' range."""
        own, known = replace(objective, of=None), self._indices
        if own not in known:
            uniform = varied_inputs(self.law, None, None)
            known[own] = sensitivity(outputs_of(self.emulator), own, *uniform, SOBOL_POINTS, 0)
        return known[own]

    def figure(self, objective: Objective, x: np.ndarray) -> Figure:
        """The same at one point as a result gives it: measured, if its own runs are enough."""
        if self.result is None:
            found = self.predict(objective, x[None])
            return Figure(found.values[0], found.intervals[0])
        own = replace(objective, of=self.key or None)
        return basis_of(self.result).figures.at(tuple(x.tolist()), own)

    def measured(self, objective: Objective, x: np.ndarray) -> Figure | None:
        """That figure, only if it is measured."""
        if self.result is None:
            return None
        own = replace(objective, of=self.key or None)
        return basis_of(self.result).figures.measured(tuple(x.tolist()), own)

    def on_runs(self, objectives: Sequence[Objective], x: np.ndarray) -> np.ndarray:
        """(o,) the objectives on the own runs of a point that is `measured`."""
        assert self.result is not None
        figures, key = basis_of(self.result).figures, tuple(x.tolist())
        found = (figures.own(key, replace(one, of=self.key or None)) for one in objectives)
        return np.array([own.value if own else np.nan for own in found])

    @within_means
    @outside_inference
    def fan(self, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a series: its index (T,), its quantiles (5, T) at `FAN`, and runs (count, T)."""
        forecast = self.outputs.series_forecast(self.key)
        runs = next(forecast.runs(self.tensor(x[None])))
        levels = series_quantiles(self.tensor(FAN))(runs)[0].T
        return forecast.observed.index, array(levels), array(runs[0, :count])

    def beside(self, other: "View", x: np.ndarray) -> np.ndarray:
        """(·, 2) this output and the other, in the same sampled runs."""
        return pairs_at(self.outputs, (self.key, other.key), self.tensor(x), _PAIRS)

    def title(self, objective: Objective) -> str:
        """An objective on this output in words, with the output's name."""
        if isinstance(objective, Probability):
            return f"chance that {self.output} is {side(objective)}"
        return f"{summary(objective)} of {self.name}" if self.name else summary(objective)

    def settings(self, x: np.ndarray) -> list[tuple[str, str]]:
        """A point's names and values, in words."""
        return [(name, shown(value)) for name, value in params_of(self.inputs, x).items()]

    def describe(self, x: np.ndarray) -> str:
        """A point in words; environmental inputs may follow the others."""
        return describe(params_of(self.outputs.encoding.inputs, x), 6)

    @property
    def answer_name(self) -> str:
        """What to call a result's `x`."""
        if self.result and basis_of(self.result).answer:
            return "This plan"
        if not (self.result and self.result.feasible):
            return "Nearest to feasible"
        spending = Spending.of(settings_of(self.result), self.result.history, self.result.stopped)
        return "Recommended" if spending.finished else "Best so far"
