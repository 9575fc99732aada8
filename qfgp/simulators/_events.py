"""The maintenance event model, for many replications at once.

A *history* is one replication under one strategy. A *generation* counts a unit's components:
0 is the one in place at year 0. A *spare* is known by the year from which it is in stock.

A preventive replacement brings its own part, so it only moves a unit's first failure. What is
left is a queue of failures for spares, served in order: each round of the loop takes the next
failure of every history that still has one before the horizon.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from qfgp.simulators._base import uniform


class Prices(Protocol):
    """The costs that the event model reads; `Maintenance.Costs` explains them."""

    @property
    def part(self) -> float: ...
    @property
    def preventive(self) -> float: ...
    @property
    def corrective(self) -> float: ...
    @property
    def outage(self) -> float: ...


class Rules(NamedTuple):
    """What both strategies have in common, besides the lives."""

    stock: int
    delay: float
    horizon: float
    rate: float
    prices: Prices


class Lives:
    """The Weibull lives of every component of `n` replications.

    Whole generations are drawn, in order and when first needed, so a component's life is the same
    under every strategy. A component's number is (generation × n + replication) × units + unit.
    """

    def __init__(
        self,
        ages: tuple[float, ...],
        shape: float,
        scale: float,
        n: int,
        generator: torch.Generator,
    ) -> None:
        self._shape, self._scale, self._generator = shape, scale, generator
        self.per_generation = n * len(ages)
        self._uniform = uniform(generator, 3 * self.per_generation)
        age = torch.tensor(ages, dtype=torch.float64, device=generator.device)
        # Given survival to its age, a component fails once its hazard has grown by an exponential.
        hazard = (age / scale) ** shape - self._uniform[: self.per_generation].view(n, -1).log()
        self.remaining = (self._age_at(hazard) - age).clamp_(min=0)  # (n, units): generation 0

    def _age_at(self, hazard: Tensor) -> Tensor:
        return hazard.log_().div_(self._shape).exp_().mul_(self._scale)

    def reach(self, component: int) -> None:
        """Draw generations until the component of that number has a life."""
        while component >= len(self._uniform):
            more = uniform(self._generator, 2 * self.per_generation)
            self._uniform = torch.cat([self._uniform, more])

    def of(self, components: Tensor) -> Tensor:
        """Return the lives of new components within reach; generations 1 and 2 always are."""
        return self._age_at(self._uniform.index_select(0, components).log_().neg_())


class Histories(NamedTuple):
    """The state of m histories."""

    failure: Tensor  # (m, units): the year each unit next fails
    successor: Tensor  # (m, units): the number of the component it then gets
    spares: Tensor  # (m, spares), in no order; infinite for one that is never bought


def start(
    rules: Rules, lives: Lives, replacements: list[float], purchases: list[float]
) -> tuple[Histories, Tensor]:
    """Return 2n histories at year 0, the reference's then the plan's, and their planned costs."""
    remaining, prices = lives.remaining, rules.prices
    n, step = len(remaining), lives.per_generation
    years = remaining.new_tensor(replacements)
    second = torch.arange(step, 2 * step, device=remaining.device).view(n, -1)
    replaced = remaining > torch.where(years < rules.horizon, years, math.inf)
    failure = torch.where(replaced, years + lives.of(second.view(-1)).view(n, -1), remaining)
    cost = replaced.double() @ torch.exp(-rules.rate * years) * (prices.part + prices.preventive)
    cost += prices.part * sum(math.exp(-rules.rate * t) for t in purchases if t < rules.horizon)
    in_stock = [0.0] * rules.stock
    spares = remaining.new_tensor(
        [in_stock + [math.inf] * len(purchases), in_stock + [t + rules.delay for t in purchases]]
    )
    histories = Histories(
        torch.cat([remaining, failure]),
        torch.cat([second, second.add(replaced, alpha=step)]),
        spares[:, None].expand(-1, n, -1).flatten(0, 1).contiguous(),
    )
    return histories, torch.cat([torch.zeros_like(cost), cost])


def repair(rules: Rules, lives: Lives, state: Histories, year: Tensor, unit: Tensor) -> Tensor:
    """Repair `unit` (m, 1), failed at `year` (m,), in place; return the discounted costs (m,)."""
    # The failure orders a part. The unit takes the earliest of it and the spares; the rest stay.
    ready = year + rules.delay
    for column in range(state.spares.shape[1]):
        spare = state.spares.select(1, column)
        ready, later = torch.minimum(ready, spare), torch.maximum(ready, spare)
        spare.copy_(later)
    restart = torch.maximum(ready, year)
    component = state.successor.gather(1, unit)
    state.failure.scatter_(1, unit, (restart + lives.of(component.view(-1))).unsqueeze(1))
    state.successor.scatter_(1, unit, component + lives.per_generation)

    outage = restart.clamp_(max=rules.horizon).sub_(year)
    if rules.rate:  # the integral of the discount factor over the outage, seen from its start
        outage = outage.mul_(-rules.rate).expm1_().div_(-rules.rate)
    cost = outage.mul_(rules.prices.outage).add_(rules.prices.part + rules.prices.corrective)
    return cost.mul_(year.mul(-rules.rate).exp_())


def life_cycle_costs(
    rules: Rules, lives: Lives, replacements: list[float], purchases: list[float]
) -> Tensor:
    """Return the discounted costs (2, n) of the reference and of the plan, on the same lives."""
    state, cost = start(rules, lives, replacements, purchases)
    rows = torch.arange(len(cost), device=cost.device)
    while True:
        year, unit = state.failure.min(dim=1, keepdim=True)
        # The number of failures has no bound, so a round must ask the device which histories go
        # on, and how many lives they need.
        going = (year.view(-1) < rules.horizon).nonzero().view(-1)
        if len(going) == 0:
            return cost.view(2, -1)
        if len(going) < len(rows):
            rows, year, unit = (part.index_select(0, going) for part in (rows, year, unit))
            state = Histories(*(part.index_select(0, going) for part in state))
        lives.reach(int(state.successor.gather(1, unit).max()))
        cost.index_add_(0, rows, repair(rules, lives, state, year.view(-1), unit))
