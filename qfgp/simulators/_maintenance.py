"""An open maintenance model with the inputs of the paper's case study. It is not EDF's VME."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch

from qfgp._base.errors import InputError
from qfgp._tensors.arrays import as_count, as_number, as_tensor
from qfgp._tensors.runtime import Device, resolve_device
from qfgp.simulators._base import Simulator
from qfgp.simulators._events import Lives, Rules, Strategy, reference_cost

_MOST_LIVES = 1000  # horizon / scale: the loop runs about this many rounds per unit
_CHUNK = {"cpu": 2**16, "cuda": 2**23}  # lives at a time; fixed, since the draws depend on it
_LARGEST_LOG = 700  # of a cumulative hazard that float64 can hold


def _check_positive(name: str, value: Any) -> float:
    if (number := as_number(name, value)) <= 0:
        raise InputError(f"{name} is {value!r}; expected a number above 0.")
    return number


def _check_years(name: str, value: Any) -> tuple[float, ...]:
    years = as_tensor(name, value)
    if years.ndim != 1 or len(years) == 0 or years.min() < 0:
        raise InputError(f"{name} is {value!r:.80}; expected one or more years, none negative.")
    return tuple(years.tolist())


def _check_axis(name: str, value: Any) -> Any:
    years = _check_years(name, value)
    return value if isinstance(value, range) else years


@dataclass(frozen=True, kw_only=True)
class Maintenance(Simulator):
    """The net present value of a maintenance plan for units that share a stock of spares.

    The inputs are the year of each unit's preventive replacement, then the year each extra spare
    is ordered. A draw is the discounted life-cycle cost of running to failure, less the plan's,
    on the same random lives. Times are in years from now; every default is fictive.

    Attributes:
        ages: The age of each unit's component at year 0, one per unit.
        replacement_years: The years that `inputs` offers for each replacement.
        spare_years: For each extra spare, the years that `inputs` offers for its order.
        shape: The Weibull shape of a component's life.
        scale: Its Weibull scale.
        stock: The spares in stock at year 0, under both strategies.
        delay: The time from ordering a part to its delivery.
        horizon: The year from which nothing is counted.
        discount_rate: The continuous rate: a cost at year t counts exp(-rate t) times.
        costs: A `Maintenance.Costs`.
        device: Where to simulate. By default on a tensor input's device, or else on the CPU.

    Examples:
        >>> from qfgp.simulators import Maintenance
        >>> Maintenance(ages=[5, 12])([45, 43, 14], 1000, seed=0).shape
        (1000,)
    """

    @dataclass(frozen=True, kw_only=True)
    class Costs:
        """Costs in a fictive monetary unit.

        Attributes:
            part: A component, paid when it is ordered.
            preventive: The work of a planned replacement.
            corrective: The damage and work of a failure.
            outage: A year of one unit's forced outage.
        """

        part: float = 100.0
        preventive: float = 30.0
        corrective: float = 275.0
        outage: float = 80.0

        def __post_init__(self) -> None:
            for item in fields(self):
                value = as_number(f"costs.{item.name}", getattr(self, item.name), least=0)
                object.__setattr__(self, item.name, value)

    ages: tuple[float, ...] = (8.0, 9.0, 10.0, 11.0)
    replacement_years: range | tuple[float, ...] = range(41, 51)
    spare_years: tuple[range | tuple[float, ...], ...] = (range(11, 21),)
    shape: float = 7.0
    scale: float = 35.0
    stock: int = 0
    delay: float = 1.0
    horizon: float = 60.0
    discount_rate: float = 0.05
    costs: Costs = field(default_factory=Costs)
    device: Device = None

    def __post_init__(self) -> None:
        if not isinstance(self.spare_years, tuple | list):
            raise InputError(
                f"spare_years is {self.spare_years!r:.80}; expected a list with the years of each "
                "extra spare, such as [range(11, 21)]."
            )
        if not isinstance(self.costs, Maintenance.Costs):
            raise InputError(f"costs is {self.costs!r:.80}; expected a Maintenance.Costs(...).")
        checked: dict[str, Any] = {
            "ages": _check_years("ages", self.ages),
            "replacement_years": _check_axis("replacement_years", self.replacement_years),
            "spare_years": tuple(
                _check_axis(f"spare_years[{i}]", years) for i, years in enumerate(self.spare_years)
            ),
            "stock": as_count("stock", self.stock, 0),
        }
        for name in ("shape", "scale", "horizon"):
            checked[name] = _check_positive(name, getattr(self, name))
        for name in ("delay", "discount_rate"):
            checked[name] = as_number(name, getattr(self, name), least=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.horizon > _MOST_LIVES * self.scale:
            raise InputError(
                f"horizon is {self.horizon:g} and scale is {self.scale:g}; expected a horizon of "
                f"at most {_MOST_LIVES} scales. Give both in years."
            )
        if self.shape * math.log(max(*self.ages, self.scale) / self.scale) > _LARGEST_LOG:
            raise InputError(
                f"ages holds {max(self.ages):g}, which no component of shape {self.shape:g} and "
                f"scale {self.scale:g} lives to. Give ages and scale in years."
            )
        resolve_device(self.device)

    @property
    def inputs(self) -> dict[str, Sequence[float]]:
        """The years of x1, x2, … for `qfgp.Grid`: the replacements, then the spares."""
        axes = [self.replacement_years] * len(self.ages) + list(self.spare_years)
        return {
            f"x{i}": axis if isinstance(axis, range) else list(axis)
            for i, axis in enumerate(axes, start=1)
        }

    def _nonnegative(self) -> tuple[str, ...]:
        return tuple(self.inputs)

    def _device(self, x: Any) -> torch.device:
        return super()._device(x) if self.device is None else resolve_device(self.device)

    @property
    def _rules(self) -> Rules:
        return Rules(
            stock=self.stock,
            delay=self.delay,
            horizon=self.horizon,
            rate=self.discount_rate,
            spare_cost=self.costs.part,
            replacement_cost=self.costs.part + self.costs.preventive,
            failure_cost=self.costs.part + self.costs.corrective,
            outage_cost=self.costs.outage,
        )

    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        units = len(self.ages)
        rows = max(16, _CHUNK[generator.device.type] // units)
        # How many lives a chunk draws depends on the plan, so each chunk has a stream of its own.
        seeds = np.random.SeedSequence(generator.initial_seed()).generate_state(-(-n // rows))
        values = []
        for first, seed in zip(range(0, n, rows), seeds.tolist(), strict=True):
            generator.manual_seed(seed)
            lives = Lives(self.ages, self.shape, self.scale, min(rows, n - first), generator)
            reference = reference_cost(self._rules, lives)
            plan = Strategy(self._rules, lives, x[:units], x[units:]).run()
            values.append(reference - plan)
        return torch.cat(values)


maintenance = Maintenance()
fleet = Maintenance(
    ages=tuple(7 + i / 2 for i in range(10)), spare_years=(range(6, 16), range(16, 26))
)
