"""All that defines a study."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from qfgp._acquisition.maximise import is_exhaustive
from qfgp._base.errors import InputError, check_choice
from qfgp._draws.calls import output_named
from qfgp._emulator.emulator import as_bounds
from qfgp._emulator.methods import Method
from qfgp._goals.goal import Goal
from qfgp._goals.objectives import Constraint, Mean, Objective
from qfgp._gp.stock import KernelChoice, check_kernel
from qfgp._inference.observations import Observations
from qfgp._laws.data import MOST_CURVES
from qfgp._spaces.domain import DESIGNS, Domain
from qfgp._spaces.inputs import Input
from qfgp._storage.records import MOST_DRAWS
from qfgp._tensors.arrays import as_count, as_number

ADAPTIVE = "adaptive"
OPTIMIZE, EMULATE, CALIBRATE = "optimize", "emulate", "calibrate"
_WIDE, _DEAREST_SCAN = 4, 10**9
_BLOCK = 3  # calls in a block, beyond one for each input


@dataclass(frozen=True)
class Options:
    """A study's less common settings.

    Attributes:
        design: The initial design: "space-filling" (scrambled Sobol') or "random".
        n_basis: As for `QuantileEmulator`.
        kernel: As for `QuantileEmulator`.
        bounds: As for `QuantileEmulator`. In a search they are the first objective's.
        shared_seed: Give every call the same seed, so that no input is run twice. With adaptive
            replication it means `common_seeds`.
        tolerance: Stop when no point's expected improvement reaches this, in the objective's
            units (for several objectives, as a share of the front's hypervolume).
        patience: Stop when the answer has stayed the same through this many results.
        call_cost: The fixed cost of a call, in draws. It is charged against `max_draws`.
        max_lost: The share of a call's draws that may be NaN or missing. The rest are used as
            they are, which is fair only if the loss does not depend on the outcome.
        common_seeds: Give short blocks of calls the same seed, and learn how much that helps. By
            default a search does so for a `per_run` simulator, and `emulate` for any.

    Examples:
        >>> import qfgp
        >>> options = qfgp.Options(patience=10, max_lost=0.05)
        >>> study = qfgp.Study(qfgp.Box({"x": (0, 1)}), qfgp.Mean(), options=options)
    """

    design: str = "space-filling"
    n_basis: int | None = None
    kernel: KernelChoice | None = None
    bounds: tuple[float | None, float | None] | None = None
    shared_seed: bool = False
    tolerance: float | None = None
    patience: int | None = None
    call_cost: float = 0.0
    max_lost: float = 0.0
    common_seeds: bool | None = None

    def __post_init__(self) -> None:
        check_choice("design", self.design, DESIGNS)
        check_kernel(self.kernel)
        checked: dict[str, Any] = {"call_cost": as_number("call_cost", self.call_cost, 0)}
        checked["max_lost"] = as_number("max_lost", self.max_lost, 0)
        if checked["max_lost"] >= 1:
            raise InputError(
                f"max_lost is {self.max_lost!r}; expected a share below 1 (5% is 0.05)."
            )
        for name in ("n_basis", "patience"):
            if getattr(self, name) is not None:
                checked[name] = as_count(name, getattr(self, name))
        if self.tolerance is not None:
            checked["tolerance"] = as_number("tolerance", self.tolerance, 1e-300)
        if self.bounds is not None:
            checked["bounds"] = tuple(
                b if math.isfinite(b) else None for b in as_bounds(self.bounds)
            )
        if self.shared_seed not in (True, False):
            raise InputError(f"shared_seed is {self.shared_seed!r}; expected True or False.")
        if self.common_seeds not in (True, False, None):
            raise InputError(f"common_seeds is {self.common_seeds!r}; expected True or False.")
        if self.common_seeds is not None:
            checked["common_seeds"] = bool(self.common_seeds)
        for name, value in (checked | {"shared_seed": bool(self.shared_seed)}).items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class Settings:
    """A study's definition, already checked.

    Attributes:
        start: The points to run first, without the environment's inputs.
        left_out: Which of `n_initial`, `replications` and `common_seeds` the user did not give.
        accuracy: The error at which a study that emulates stops.
        observed: What a study that calibrates is to explain.
        lost_kernel: What a stored study's GPyTorch kernel was, if it has not been given again.
    """

    space: Domain
    goal: Goal
    method: Method
    n_initial: int
    replications: int | str
    max_draws: int | None
    seed: int
    options: Options
    start: tuple[tuple[float, ...], ...] = ()
    left_out: frozenset[str] = frozenset()
    lost_kernel: str | None = None
    purpose: str = OPTIMIZE  # as that of every study before format 3
    accuracy: float | None = None
    observed: Observations = ()

    @property
    def searches(self) -> bool:
        """Whether the study is for the best input. The other purposes plan rounds of calls."""
        return self.purpose == OPTIMIZE

    @property
    def emulates(self) -> bool:
        """Whether the study is for an emulator. Its goal's constraints are then its boundary."""
        return self.purpose == EMULATE

    @property
    def objectives(self) -> tuple[Objective, ...]:
        return self.goal.objectives

    @property
    def summarised(self) -> tuple[Objective, ...]:
        """The statistics of which a trial has `values`."""
        return tuple(dict.fromkeys(self.goal.statistics)) if self.emulates else self.objectives

    @property
    def directions(self) -> tuple[str, ...]:
        return self.goal.directions

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.goal.constraints

    @property
    def names(self) -> tuple[str, ...]:
        """All the simulator's inputs, the environment's last."""
        return self.space.names + self.space.environment.names

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.space.all_inputs

    @property
    def linear(self) -> bool:
        """Whether the goal comes down to linear objectives, which QFEI and the scan serve."""
        return len(self.objectives) == 1 and not self.space.environment.names

    @property
    def repeats(self) -> bool:
        """Whether running an input again can tell more of a random simulator."""
        return self.method.replicates and not self.one_seed

    @property
    def confirms(self) -> bool:
        """Whether the search keeps its last calls for a few finalists."""
        return self.repeats and not self.selects

    @property
    def selects(self) -> bool:
        """Whether the study compares named alternatives, each by its own runs."""
        space = self.space
        covered = len(space.names) == 1 or (space.size or math.inf) <= self.n_initial
        return space.named and covered and self.linear and self.repeats

    @property
    def most_draws(self) -> int:
        """Those of one call, if the simulator has no outputs but the goal's."""
        return MOST_DRAWS // self.fewest_outputs

    @property
    def block(self) -> int:
        """The most calls of the search that share a seed, and the length of its cycle."""
        if self.emulates:
            return 2
        return (self.space.size or 0) if self.selects else len(self.inputs) + _BLOCK

    @property
    def is_wide(self) -> bool:
        """Whether there are so many numeric inputs that most of the space lies near its edges.

        The search then has a quadratic trend. Scanning a point takes about the square of the
        trend's terms in operations, so a list or a grid that would take too long does without.
        """
        count = sum(not one.labels for one in self.inputs)
        scanned = self.space.size if is_exhaustive(self.space, self.linear) else 0
        return count >= _WIDE and (scanned or 0) * math.comb(count + 2, 2) ** 2 <= _DEAREST_SCAN

    @property
    def pairs(self) -> bool:
        """Whether blocks of calls share a seed."""
        options = self.options
        return bool(options.common_seeds or (options.shared_seed and self.replications == ADAPTIVE))

    @property
    def one_seed(self) -> bool:
        """Whether all calls do."""
        return self.options.shared_seed and not self.pairs

    @property
    def has_own_kernel(self) -> bool:
        return bool(self.lost_kernel) or not isinstance(self.options.kernel, str | None)

    @property
    def fewest_inputs(self) -> int:
        """The distinct inputs that its emulator needs."""
        return self.method.fewest_inputs(self.inputs)

    @property
    def most_inputs(self) -> int:
        """The distinct inputs that a study can hold."""
        return min(self.method.most_inputs, MOST_CURVES)

    @property
    def fewest_outputs(self) -> int:
        """The number of outputs that the goal is about."""
        return len(set(self.goal.outputs) - {None}) or 1

    def only_mean(self, name: str, outputs: Collection[str]) -> bool:
        """Whether the goal asks nothing of this output but its mean."""
        asked = (term.objective for term in self.goal.terms)
        return all(isinstance(one, Mean) for one in asked if output_named(one.of, outputs) == name)

    @property
    def ends_by_itself(self) -> bool:
        """Whether a run needs no limit on its iterations."""
        limits = (self.max_draws, self.options.tolerance, self.options.patience)
        return any(limit is not None for limit in limits)

    def bounds(self, name: str, outputs: Collection[str]) -> tuple[float, float]:
        """The known bounds of one of the outputs."""
        if not self.searches:
            own = name in outputs
        else:
            own = name == output_named(self.objectives[0].of, outputs, "the simulator")
        return as_bounds(self.options.bounds if own else None)
