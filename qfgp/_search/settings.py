"""All that defines a study, checked, and its form as plain JSON values."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from qfgp._acquisition.goal import Goal
from qfgp._arrays import as_count, as_number
from qfgp._emulator.emulator import as_bounds
from qfgp._emulator.methods import METHODS
from qfgp._errors import InputError, check_choice
from qfgp._gp.kernels import KERNELS
from qfgp._objectives import Constraint, Objective, objective_from_dict, objective_to_dict
from qfgp._spaces.plain import check_space, space_from_dict, space_to_dict
from qfgp._spaces.space import DESIGNS, Space, Where

ADAPTIVE = "adaptive"


@dataclass(frozen=True)
class Options:
    """A study's less common settings.

    Attributes:
        design: The initial design: "space-filling" (scrambled Sobol') or "random".
        n_basis: As for `QuantileEmulator`.
        kernel: As for `QuantileEmulator`.
        bounds: As for `QuantileEmulator`.
        shared_seed: Give every call the same seed. No input is then run twice.
        tolerance: Stop when no point's expected improvement reaches this, in the objective's
            units (for several objectives, as a share of the front's hypervolume).
        patience: Stop when the answer has stayed the same through this many results.
        call_cost: The fixed cost of a call, in draws. It is charged against `max_draws`.
    """

    design: str = "space-filling"
    n_basis: int | None = None
    kernel: str | None = None
    bounds: tuple[float | None, float | None] | None = None
    shared_seed: bool = False
    tolerance: float | None = None
    patience: int | None = None
    call_cost: float = 0.0

    def __post_init__(self) -> None:
        check_choice("design", self.design, DESIGNS)
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)
        checked: dict[str, Any] = {"call_cost": as_number("call_cost", self.call_cost, 0)}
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
        for name, value in (checked | {"shared_seed": bool(self.shared_seed)}).items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class Settings:
    """A study's definition. Make one with `create`."""

    space: Space
    goal: Goal
    method: str
    n_initial: int
    replications: int | str
    max_draws: int | None
    seed: int
    options: Options

    @staticmethod
    def create(
        space: Any,
        objective: Any,
        *,
        direction: Any = "maximize",
        method: str = "auto",
        n_initial: int | None = None,
        replications: int | str = 1000,
        max_draws: int | None = None,
        seed: int = 0,
        constraints: Any = (),
        options: Options | None = None,
    ) -> "Settings":
        space = check_space(space)
        check_choice("method", method, METHODS)
        if not isinstance(options, Options | None):
            raise InputError(f"options is {options!r}; expected qfgp.Options(...).")
        if isinstance(replications, str):
            check_choice("replications", replications, [ADAPTIVE])
        else:
            replications = as_count("replications", replications, 1 if METHODS[method].noisy else 2)
        if n_initial is None:
            nodes = len(space._environment.mass)
            width = len(space.names) + len(space._environment.names)
            n_initial = min(max(10, 5 * width), (space.size or 10**9) * nodes)
        settings = Settings(
            space=space,
            goal=Goal.create(objective, direction, constraints),
            method=method,
            n_initial=as_count("n_initial", n_initial, 0),
            replications=replications,
            max_draws=None if max_draws is None else as_count("max_draws", max_draws),
            seed=as_count("seed", seed, 0),
            options=options or Options(),
        )
        settings._check_together()
        return settings

    def _check_together(self) -> None:
        adaptive = self.replications == ADAPTIVE
        if adaptive and self.max_draws is None:
            raise InputError("replications='adaptive' needs max_draws=, the draws to share out.")
        if adaptive and self.options.shared_seed:
            raise InputError(
                "replications='adaptive' runs inputs again, which tells nothing with "
                "shared_seed=True. Use one or the other."
            )
        beyond = adaptive or len(self.objectives) > 1 or self.space._environment.names
        if beyond and not METHODS[self.method].noisy:
            raise InputError(
                "method='paper' has one objective, a fixed number of replications and no "
                "environment. Use method='auto'."
            )
        runs = (self.space.size or math.inf) * len(self.space._environment.mass)
        if runs < (fewest := METHODS[self.method].fewest_inputs(len(self.names))):
            raise InputError(
                f"space has too few points: {runs}; method={self.method!r} needs {fewest}. "
                "Give its inputs more values."
            )
        least = self.replications if isinstance(self.replications, int) else 2
        needed = max(self.n_initial, 2) * (least + self.options.call_cost)
        if self.max_draws is not None and self.max_draws < needed:
            raise InputError(
                f"max_draws is {self.max_draws:,}, but the initial design alone needs "
                f"{needed:,.0f}. Raise it, or lower n_initial or replications."
            )

    @property
    def objectives(self) -> tuple[Objective, ...]:
        return self.goal.objectives

    @property
    def directions(self) -> tuple[str, ...]:
        return self.goal.directions

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.goal.constraints

    @property
    def names(self) -> tuple[str, ...]:
        """All the simulator's inputs, the environment's last."""
        return self.space.names + self.space._environment.names

    @property
    def integer(self) -> tuple[bool, ...]:
        return self.space.integer + self.space._environment.integer

    def to_dict(self) -> dict[str, Any]:
        bounds = self.options.bounds
        return {
            "space": space_to_dict(self.space),
            "objectives": [objective_to_dict(objective) for objective in self.objectives],
            "directions": list(self.directions),
            "constraints": [
                asdict(constraint) | {"objective": objective_to_dict(constraint.objective)}
                for constraint in self.constraints
            ],
            **{key: getattr(self, key) for key in _PLAIN},
            "options": asdict(self.options) | {"bounds": bounds and list(bounds)},
        }

    @staticmethod
    def from_dict(stored: dict[str, Any], where: Where | None = None) -> "Settings":
        return Settings.create(
            space_from_dict(stored["space"], where),
            [objective_from_dict(objective) for objective in stored["objectives"]],
            direction=stored["directions"],
            constraints=[
                Constraint(**one | {"objective": objective_from_dict(one["objective"])})
                for one in stored["constraints"]
            ],
            options=Options(**stored["options"]),
            **{key: stored[key] for key in _PLAIN},
        )


_PLAIN = ("method", "n_initial", "replications", "max_draws", "seed")
