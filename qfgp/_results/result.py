"""What a study returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._base.types import Numbers, Point, Value
from qfgp._confirmation.runs import Key
from qfgp._confirmation.selection import Selection
from qfgp._emulator.cautions import check_range
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.sensitivity import Sensitivity, is_clear, sensitivity
from qfgp._goals.goal import SURE
from qfgp._goals.objectives import Objective, check_objective
from qfgp._results.figures import Figure, Figures
from qfgp._results.history import History
from qfgp._results.printing import as_html, as_text, lines
from qfgp._results.ranking import ranking
from qfgp._results.rivals import runners_up
from qfgp._results.verdict import verdict
from qfgp._search.failures import Failures
from qfgp._search.settings import Settings
from qfgp._spaces.inputs import params_of
from qfgp._spaces.points import read_points
from qfgp._spaces.scenarios import NO_ENVIRONMENT
from qfgp._tensors.arrays import as_count, as_levels
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

if TYPE_CHECKING:
    import pandas as pd

_RIVALS = 16  # of the inputs that were run, those that may be runners-up

Score = float | tuple[float, ...]
"""An objective's value, or those of several."""

Interval = tuple[float, float] | tuple[tuple[float, float], ...]
"""Its lower and upper end, or those of several."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One input and its objective. With several objectives, `value` and `interval` hold one each.

    Attributes:
        x: The (d,) input.
        value: The objective there.
        interval: Its 95% interval, (lower, upper).
        chance_better: For a runner-up, the probability that it is in truth better than the answer.
        params: The input by name.
        runs: The number of its own runs that `value` is measured on; 0 if the emulator predicts it.
        chance_feasible: The probability that it meets the constraints.
        lost_by: For a runner-up that looks better than the answer, the constraint that it is least
            sure to meet, if that is why it lost.
    """

    x: np.ndarray
    value: Score
    interval: Interval
    chance_better: float | None = None
    params: dict[str, Value] = field(default_factory=dict)
    runs: int = 0
    chance_feasible: float = 1.0
    lost_by: str | None = None


@dataclass(frozen=True)
class Difference:
    """The answer's objective less another input's; for several objectives, tuples of them.

    Attributes:
        value: The difference. When minimising, a negative one is in the answer's favour.
        interval: Its 95% interval, (lower, upper).
        runs: The number of the other input's runs that it is measured on; 0 if it is predicted.
    """

    value: Score
    interval: Interval
    runs: int = 0


def _together(figures: list[Figure]) -> tuple[Score, Interval, int]:
    """One objective's figure, or those of several as tuples."""
    values, intervals, runs = zip(*figures, strict=True)
    return figures[0] if len(figures) == 1 else (values, intervals, min(runs))


def choice_at(settings: Settings, figures: Figures, x: Key, better: float | None = None) -> Choice:
    """An input with its figures, and any chance that it is `better` than the answer."""
    value, interval, runs = _together([figures.at(x, one) for one in settings.objectives])
    params, chance = params_of(settings.inputs, x), figures.feasible(x)[1]
    lost_by = None
    if (
        better
        and better > 0.5
        and chance < np.clip(figures.feasible(figures.answer)[1], SURE, 0.99)
    ):
        doubted = min(settings.constraints, key=lambda one: figures.meeting([x], one)[x][1])
        lost_by = doubted.label
    return Choice(np.array(x), value, interval, better, params, runs, chance, lost_by)


def about(
    settings: Settings, selection: Selection, figures: Figures, own: bool = True
) -> dict[str, Any]:
    """The fields of a result that are about its input, which is the study's `own` answer or not."""
    best, (feasible, chance) = (
        choice_at(settings, figures, figures.answer),
        figures.feasible(figures.answer),
    )
    fields = {name: getattr(best, name) for name in ("x", "value", "interval", "runs")}
    found = verdict(settings, selection, figures, own)
    return fields | found._asdict() | {"feasible": feasible, "chance_feasible": chance}


def point_of(plan: "Point | Choice | Result") -> Point:
    """A point as it is, and a result or a choice as its input."""
    return plan.params if isinstance(plan, Choice | Result) else plan


@dataclass(frozen=True, eq=False)
class Basis:
    """What a result rests on, whatever becomes of its `emulator`.

    Attributes:
        selection: The choice among the inputs that were run.
        unrun: The most promising other points.
        outside: The number of inputs that were added, but are no points of the space.
        failures: Where the simulator's calls fail.
        answer: The study's own answer, if the result is about another plan.
    """

    settings: Settings
    figures: Figures
    selection: Selection
    unrun: list[Key]
    outside: int
    failures: Failures
    answer: "Result | None" = None


def by_objective(found: "Choice | Difference | Result") -> list[tuple[float, tuple[float, float]]]:
    """Each objective's value and interval, whether there is one or several."""
    ends = map(tuple, np.reshape(found.interval, (-1, 2)).tolist())
    return list(zip(np.ravel(found.value).tolist(), ends, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best input that a study has run. The emulator proposes it, and its own runs decide.

    Attributes:
        x: The (d,) input, without environmental ones; `params` has it by name. For several
            objectives, the most balanced point of `pareto`. If nothing is feasible, the input that
            comes nearest.
        value: The objective there; a tuple for several objectives.
        interval: Its 95% interval, (lower, upper); a tuple of them for several objectives.
        history: Every trial; `history.to_frame()` is a data frame.
        emulator: The emulator fitted to all complete trials.
        feasible: Whether `x` is expected to meet the constraints.
        chance_feasible: The probability that it does.
        exhaustive: Whether a search of the whole space considers every candidate.
        stopped: Why the last run of the study ended; None before one has.
        pareto: For several objectives, the feasible inputs that no other beats in all of them.
        possible_gain: For one objective, the most by which the search expects any input to be
            better: the upper end of a 95% interval, in the objective's units.
        cautions: Reasons to doubt the answer, each with what to do next.
        runs: The number of its own runs that `value` is measured on; 0 if the emulator predicts it.
        more_runs: If further runs could confirm the answer, about how many `Study.confirm` needs.
        never_run: If the points are named alternatives, how many of them the study has not tried.

    Examples:
        >>> import qfgp
        >>> from qfgp.simulators import bimodal
        >>> space = qfgp.Box(bimodal.inputs)
        >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
        >>> result.interval[0] < result.value < result.interval[1], list(result.params)
        (True, ['x'])
    """

    x: np.ndarray
    value: Score
    interval: Interval
    history: History
    emulator: QuantileEmulator
    feasible: bool
    chance_feasible: float
    exhaustive: bool
    stopped: str | None
    pareto: tuple[Choice, ...]
    possible_gain: float | None
    cautions: tuple[str, ...]
    runs: int
    more_runs: int | None
    never_run: int | None
    _basis: Basis

    @property
    def _settings(self) -> Settings:
        return self._basis.settings

    @property
    def runners_up(self) -> tuple[Choice, ...]:
        """For one objective, the likeliest rivals in the whole space, run or not."""
        return self._runners_up

    @cached_property
    @within_means
    @outside_inference
    def _runners_up(self) -> tuple[Choice, ...]:
        basis, settings = self._basis, self._settings
        if not self.feasible or len(settings.objectives) > 1:
            return ()
        order, listed = basis.selection.order, bool(settings.space.size)
        finalists = [x for x in order if x in basis.selection.finalists]
        if settings.selects:  # whose runs order them, since names tell the emulator nothing
            finalists = order[:_RIVALS]
        found = runners_up(basis.figures, finalists, [*order[:_RIVALS], *basis.unrun], listed)
        return tuple(choice_at(settings, basis.figures, *one) for one in found.items())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the entries of `x`."""
        return self._settings.space.names

    @property
    def params(self) -> dict[str, Value]:
        """The input by name, as int, float, str or bool."""
        return params_of(self._settings.inputs, self.x)

    @property
    def trusted(self) -> bool:
        """Whether its own runs confirm the answer, and no input that was run is credibly better."""
        return not self.cautions

    @property
    def lost(self) -> int:
        """How many of the complete trials' draws were NaN or missing."""
        return sum(trial.lost for trial in self.history)

    @within_means
    @outside_inference
    def estimate(self, objective: Objective) -> tuple[float, tuple[float, float]]:
        """Any other objective at `x`: measured on its own runs if they are enough, or predicted.

        Returns:
            Its value, and its 95% interval.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> risk, (least, most) = result.estimate(qfgp.Probability(below=3))
            >>> least < risk < most
            True
        """
        return self._at(check_objective("objective", objective))[:2]

    def _at(self, objective: Objective) -> Figure:
        figures = self._basis.figures
        return figures.at(figures.answer, objective)

    @within_means
    @outside_inference
    def compare(
        self, other: "Point | Choice | Result", objective: Objective | None = None
    ) -> Difference:
        """The answer's objective less that of another input, such as today's practice.

        Args:
            other: A dict of the inputs' values, an array like `x`, a `Choice` or a `Result`. If it
                has too few runs of its own, the difference is the emulator's prediction.
            objective: What to compare; by default the study's objective, or each of several.

        Returns:
            The difference as `value`, with its 95% `interval`.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> result.compare({"x": 0.2}).interval[0] > 0  # surely better
            True
        """
        x, asked = self._key("other", other), self._settings.objectives
        if objective is not None:
            asked = (check_objective("objective", objective),)
        return Difference(*_together([self._basis.figures.difference(x, one) for one in asked]))

    def _key(self, name: str, plan: "Point | Choice | Result") -> Key:
        figures, space = self._basis.figures, self._settings.space
        X = read_points(point_of(plan), space.inputs)
        if len(X) != 1:
            raise InputError(f"{name} holds {len(X)} points; expected one.")
        x = tuple((space.snap(X)[0][0] + 0.0).tolist())
        if x not in figures.runs.calls:
            check_range(figures.laws, figures.tensor([x]))
        return x

    @within_means
    @outside_inference
    def at(self, plan: "Point | Choice | Result") -> "Result":
        """A result about a plan of your own choice, such as another point of `pareto`.

        It has that plan's figures and verdict, from the same runs. `compare`, `Study.confirm` and
        `write_report` take it.

        Args:
            plan: As for `compare`. It need not have been run.

        Returns:
            The result, whose `x` is the plan.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> mine = result.at({"x": 0.2})
            >>> mine.value < result.value, mine.trusted
            (True, False)
        """
        x, own = self._key("plan", plan), self._basis.answer or self
        if x == own._basis.figures.answer:
            return own
        settings, selection = self._settings, self._basis.selection
        # A finalist may have been picked for its luck, as the answer may.
        comparisons = own._basis.figures.comparisons if x in selection.finalists else 1.0
        figures = replace(self._basis.figures, answer=x, comparisons=comparisons)
        return replace(
            self,
            **about(settings, selection, figures, own=False),
            possible_gain=None,
            _basis=replace(self._basis, figures=figures, answer=own),
        )

    @within_means
    @outside_inference
    def ranking(self) -> "pd.DataFrame":
        """Each input that was run, the answer first and then the others from the best.

        Those that are expected to meet the constraints come before the rest, and those that only
        failed come last. Under an environment, a row is a plan in all the states it was run in.

        Returns:
            A pandas data frame. After the inputs come `runs` and `failures` (of calls); each
            objective and each constraint's statistic, with the `lower` and `upper` end of its 95%
            interval; whether they are all `measured`; any `chance_feasible`; and `could_be_best`,
            which is false once an input is shown to be worse than the answer, or infeasible.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> result.ranking().columns.tolist()[:6]
            ['x', 'runs', 'failures', 'mean', 'mean lower', 'mean upper']
        """
        basis = (self._basis.answer or self)._basis
        return ranking(basis.settings, basis.figures, basis.selection.order, self.history)

    @within_means
    @outside_inference
    def sensitivity(
        self, objective: Objective | None = None, n: int = 4096, seed: int = 0
    ) -> Sensitivity:
        """Which of the environment's inputs drive a statistic at `x`, under their own laws.

        These are Sobol' indices of the statistic given the environment, by the emulator.

        Args:
            objective: By default the first of the objectives and the constraints that clearly
                varies with the environment.
            n: About how many states of the environment to average over.
            seed: Fixes those states.

        Returns:
            Each input's share of the statistic's variance over the environment.

        Raises:
            InputError: The space has no environment.

        Examples:
            >>> import numpy as np, qfgp
            >>> def cost(x, n, seed):
            ...     return x[0] + 3 * x[1] + x[2] + np.random.default_rng(seed).normal(0, 0.1, n)
            >>> space = qfgp.Box({"a": (0, 1)}, environment={"u": [0, 1, 2], "v": [0, 1, 2]})
            >>> result = qfgp.optimize(cost, space, qfgp.Mean(), n_iterations=0, replications=20)
            >>> result.sensitivity().total.round(1)
            array([0.9, 0.1])
        """
        settings, figures = self._settings, self._basis.figures
        if not (environment := settings.space.environment).names:
            raise InputError(
                "This study's space has no environment=, so no input is uncertain at its answer. "
                "result.emulator.sobol(objective) tells which of the chosen inputs matter."
            )
        asked = settings.goal.statistics
        if objective is not None:
            asked = (check_objective("objective", objective),)
        count, seed = as_count("n", n, 2), as_count("seed", seed, 0)
        fixed, laws = dict(enumerate(figures.answer)), figures.laws.mixing(NO_ENVIRONMENT)
        found = None
        for one in asked:
            own = sensitivity(laws, one, fixed, environment, count, seed)
            if found is None or is_clear(own):
                found = own
            if is_clear(own):
                break
        assert found is not None
        for caution in found.cautions:
            warn(caution)
        return found

    @within_means
    @outside_inference
    def quantile(self, levels: Numbers, *, of: str | None = None) -> float | np.ndarray:
        """Quantiles at `x` of the first objective's output or `of`, as `estimate` gives them.

        Returns:
            A number for one level, and else an array.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> result.quantile([0.1, 0.5, 0.9]).round()
            array([3., 4., 5.])
        """
        figures, of = self._basis.figures, self._settings.objectives[0].of if of is None else of
        p, scalar = as_levels("levels", levels, figures.laws.device)
        values = figures.quantiles(figures.answer, of, p)
        return float(values[0]) if scalar else values

    def _start_record(self) -> dict[str, Any] | None:
        if not (start := self._settings.start):
            return None
        found = self.compare(start[0])
        return {
            "x": params_of(self._settings.inputs, start[0]),
            "difference": np.asarray(found.value).tolist(),
            "interval": np.asarray(found.interval).tolist(),
            "runs": found.runs,
        }

    def to_dict(self) -> dict[str, object]:
        """The answer as plain values, ready for JSON.

        Returns:
            The fields by name, but for the history and the emulator.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import bimodal
            >>> space = qfgp.Box(bimodal.inputs)
            >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
            >>> result.to_dict()["objectives"]
            ['mean']
        """

        def plain(choice: "Choice | Result") -> dict[str, Any]:
            value, interval = (np.asarray(v).tolist() for v in (choice.value, choice.interval))
            return {"x": choice.params, "value": value, "interval": interval, "runs": choice.runs}

        flags = ["feasible", "chance_feasible", "exhaustive", "stopped", "possible_gain"]
        flags += ["trusted", "more_runs", "never_run"]
        return {
            **plain(self),
            "objectives": [objective.label for objective in self._settings.objectives],
            **{name: getattr(self, name) for name in flags},
            "pareto": [plain(choice) for choice in self.pareto],
            "runners_up": [
                plain(one) | {"chance_better": one.chance_better, "lost_by": one.lost_by}
                for one in self.runners_up
            ],
            "cautions": list(self.cautions),
            "lost": self.lost,
            "start": self._start_record(),
        }

    @cached_property
    def _lines(self) -> list[tuple[str, str]]:
        return lines(self)

    def __repr__(self) -> str:
        return as_text(self._lines)

    def _repr_html_(self) -> str:
        return as_html(self._lines)


def settings_of(result: Result) -> Settings:
    """Those of its study."""
    return result._basis.settings


def lines_of(result: Result) -> list[tuple[str, str]]:
    """The titles and texts that it prints."""
    return result._lines


def basis_of(result: Result) -> Basis:
    """What a result rests on, for the layers that show it."""
    return result._basis


def rivals_record(result: Result) -> dict[str, Any]:
    """What a result knows of the points that were not run, as JSON values."""
    return {"points": result._basis.unrun, "gain": result.possible_gain}


def with_rivals(result: Result, record: dict[str, Any]) -> Result:
    """The result with such a record, which was made while the space's `where` was known."""
    basis = replace(result._basis, unrun=[tuple(x) for x in record["points"] or ()])
    return replace(result, possible_gain=record.get("gain"), _basis=basis)
