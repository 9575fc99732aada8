"""What a study returns, and how it prints."""

import html
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qfgp._arrays import as_levels
from qfgp._emulator import cautions
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.forecast import Belief
from qfgp._objectives import Objective, check_objective
from qfgp._quantiles import mixture
from qfgp._results.estimate import Estimate, estimate
from qfgp._results.history import History
from qfgp._search.settings import Settings


@dataclass(frozen=True, eq=False)
class Choice:
    """One input and its objective. With several objectives, `value` and `interval` hold one each.

    Attributes:
        x: The (d,) input.
        value: The objective's posterior mean there.
        interval: Its 95% interval, (lower, upper).
        chance_better: For a runner-up, the probability that it is in truth better than the answer.
    """

    x: np.ndarray
    value: Any
    interval: Any
    chance_better: float | None = None


def with_interval(value: float, interval: tuple[float, float]) -> str:
    """A value and its interval, with as many digits as the interval's width warrants."""
    width, size = interval[1] - interval[0], max(map(abs, interval))
    digits = 4 if width <= 0 else min(max(2 + int(math.log10(max(size / width, 1))), 3), 15)
    digits = max(digits, min(int(math.log10(max(size, 1))) + 1, 9))
    return f"{value:.{digits}g} (95% interval {interval[0]:.{digits}g} to {interval[1]:.{digits}g})"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best input that a study has run, judged by the emulator and not by its own draws.

    Attributes:
        x: The (d,) input, without environmental ones. For several objectives, the most balanced
            point of `pareto`. If nothing is feasible, the input that comes nearest.
        value: The objective there; a tuple for several objectives.
        interval: Its 95% interval, (lower, upper); a tuple of them for several objectives.
        history: Every trial; `history.to_frame()` is a data frame.
        emulator: The emulator fitted to all complete trials.
        feasible: Whether `x` is expected to meet the constraints.
        chance_feasible: The probability that it does.
        exhaustive: Whether each step considered every candidate.
        stopped: Why the last run of the study ended; None before one has.
        pareto: For several objectives, the feasible inputs that no other beats in all of them.
        runners_up: For one objective, the next best inputs.
    """

    x: np.ndarray
    value: Any
    interval: Any
    history: History
    emulator: QuantileEmulator
    feasible: bool
    chance_feasible: float
    exhaustive: bool
    stopped: str | None
    pareto: tuple[Choice, ...]
    runners_up: tuple[Choice, ...]
    _settings: Settings
    _outside: int = 0  # inputs that were added, but are no points of the space

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the entries of `x`."""
        return self._settings.space.names

    @property
    def _belief(self) -> Belief:
        surrogate = self.emulator._surrogate
        return Belief(surrogate, surrogate.kriging, self._settings.space._environment)

    @property
    def _point(self) -> torch.Tensor:
        return torch.tensor(self.x, device=self.emulator._device)[None]

    def estimate(self, objective: Objective) -> tuple[float, tuple[float, float]]:
        """Any other objective at `x`, and its 95% interval, with the environment mixed in."""
        found = self._estimate(check_objective("objective", objective), self._point)
        return found.values[0], found.intervals[0]

    def _estimate(self, objective: Objective, X: torch.Tensor) -> Estimate:
        return estimate(self._belief, objective, X, self._settings.method)

    def quantile(self, levels: Any) -> Any:
        """Quantiles of the output at `x`, with the environment mixed in."""
        belief, (p, scalar) = self._belief, as_levels("levels", levels, self.emulator._device)
        surrogate = belief.surrogate
        cautions.check_levels(surrogate, p)
        found = mixture.quantile(belief.curves(self._point), belief.mass, surrogate.grid.dense, p)
        values = surrogate.settle(found)[0].cpu().numpy()
        return float(values[0]) if scalar else values

    def _inputs(self, x: np.ndarray) -> dict[str, float]:
        columns = zip(self.names, x.tolist(), self._settings.space.integer, strict=True)
        return {name: int(v) if integer and v.is_integer() else v for name, v, integer in columns}

    def to_dict(self) -> dict[str, Any]:
        """The answer as plain values, ready for JSON."""

        def plain(choice: "Choice | Result") -> dict[str, Any]:
            value, interval = (np.asarray(v).tolist() for v in (choice.value, choice.interval))
            return {"x": self._inputs(choice.x), "value": value, "interval": interval}

        flags = ("feasible", "chance_feasible", "exhaustive", "stopped")
        return {
            **plain(self),
            "objectives": [objective.label for objective in self._settings.objectives],
            **{name: getattr(self, name) for name in flags},
            "pareto": [plain(choice) for choice in self.pareto],
            "runners_up": [plain(c) | {"chance_better": c.chance_better} for c in self.runners_up],
        }

    def _lines(self) -> list[tuple[str, str]]:
        settings, several = self._settings, len(self._settings.objectives) > 1
        point = ", ".join(f"{name} = {v:.10g}" for name, v in self._inputs(self.x).items())
        title = "Most balanced input" if several else "Best input"
        lines = [(title if self.feasible else "No feasible input; the nearest", point)]
        pairs = (
            zip(self.value, self.interval, strict=True)
            if several
            else [(self.value, self.interval)]
        )
        for objective, (value, interval) in zip(settings.objectives, pairs, strict=True):
            lines.append((objective.label, with_interval(value, interval)))
        for constraint in settings.constraints:
            lines.append((constraint.label, with_interval(*self.estimate(constraint.objective))))
        if settings.constraints:
            lines.append(("Chance that it is feasible", f"{self.chance_feasible:.0%}"))
        if several:
            lines.append(("Pareto set", f"{len(self.pareto)} inputs"))
        done = [trial for trial in self.history if trial.state == "complete"]
        failed = sum(trial.state == "failed" for trial in self.history)
        calls = f"{len(done):,} with {sum(trial.n for trial in done):,} draws"
        lines.append(("Simulator calls", calls + (f"; {failed:,} failed" if failed else "")))
        if self._outside:
            words = f"{self._outside:,} of the inputs run; they inform the answer, but cannot be it"
            lines.append(("Not in the space", words))
        if not self.exhaustive:
            lines.append(("Search", "not exhaustive: the space was sampled, then refined"))
        if self.stopped:
            lines.append(("Stopped", self.stopped))
        return lines

    def __repr__(self) -> str:
        lines = self._lines()
        width = max(len(title) for title, _ in lines)
        return "\n".join(f"{title:{width}}  {text}" for title, text in lines)

    def _repr_html_(self) -> str:
        cell = "<tr><th style='text-align:left'>{}</th><td style='text-align:left'>{}</td></tr>"
        rows = (cell.format(*map(html.escape, line)) for line in self._lines())
        return f"<table>{''.join(rows)}</table>"
